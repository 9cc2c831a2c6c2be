//! Changes the cluster map: as an administrator asks, as the nodes finish their backfill tasks, and as Raft's
//! voters follow the membership.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use casfs_protocol::register::Slot;
use casfs_protocol::wire::{Answer, Call};
use casfs_protocol::{BackfillTask, ChangeError, ClusterMap, MemberChange, Stage, Tally};
use tokio::time::{sleep, timeout};

use super::Leader;
use super::heartbeat::FRESH;
use crate::namespace::Command;

const PERIOD: Duration = Duration::from_millis(500);
/// A handover that takes longer is called off. The shard's next one gets twice as long.
const HANDOVER_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_HANDOVER_TIMEOUT: Duration = Duration::from_secs(6 * 3600);
/// Each revision makes the operations under way start again, so they get this long to finish.
const REVISION_GAP: Duration = Duration::from_millis(100);

/// What a change makes of a map, unless it is refused.
pub(super) type ChangeRule = fn(&ClusterMap, &MemberChange) -> Result<ClusterMap, ChangeError>;

impl Leader {
    /// Commits what `change` makes of the current map, and returns the map that then holds.
    pub(super) async fn remap<E>(
        &self,
        change: impl FnOnce(&ClusterMap) -> Result<ClusterMap, E>,
    ) -> Result<Arc<ClusterMap>, E> {
        let _alone = self.remapping.lock().await;
        let next = change(&self.map())?;
        if next.revision != self.map().revision {
            debug_assert_eq!(next.revision, self.map().revision.next(), "the voters would ignore it");
            self.context.propose(Command::Remap(next.into())).await;
            self.context.share_fenced_map();
            let committed = self.context.consensus.machine.read().header.map.clone();
            committed.into_iter().for_each(|map| _ = self.map.send_replace(map));
        }
        Ok(self.map())
    }

    /// The administrator's view of which nodes are up may be minutes old, so the leader checks it again.
    pub(super) async fn change_members(
        &self,
        change: &MemberChange,
        rule: ChangeRule,
    ) -> Result<Arc<ClusterMap>, ChangeError> {
        let mut answers = false;
        if let Some(lost) = change.remove.filter(|node| !change.up.contains(node)) {
            let answer =
                self.context.membership.transport.call_within(PERIOD, lost, Call::Heartbeat(None)).await;
            answers = lost == self.context.membership.me
                || matches!(answer, Ok(Answer::Heartbeat(report)) if self.map().knows(lost, &report.profile));
        }
        let (mut change, up) = (change.clone(), self.heartbeats.lock().tally(self.now()).up);
        change.up.retain(|node| up.contains_key(node) || change.remove == Some(*node));
        let unless_it_answers = |map: &ClusterMap| match (rule(map, &change)?, change.remove) {
            (next, Some(node)) if answers && next.revision != map.revision => Err(ChangeError::Answers(node)),
            (next, _) => Ok(next),
        };
        self.remap(unless_it_answers).await
    }

    pub(super) async fn advance_map(&self) {
        // Before the first reports, every node looks down, and every move would be called off.
        let all_report = async {
            while self.heartbeats.lock().tally(self.now()).up.len() < self.map().members.len() {
                self.update_space();
                self.new_report.notified().await;
            }
        };
        let _ = timeout(FRESH, all_report).await;
        let (mut considered, mut deadlines, mut timeouts) = (None, BTreeMap::new(), BTreeMap::new());
        loop {
            self.update_space();
            let (map, now) = (self.map(), self.now());
            let is_handover = |backfill: &BackfillTask| {
                map.shard_for(*backfill).is_some_and(|shard| matches!(shard.stage, Stage::Handing(_)))
            };
            let recodings = || map.recodings().map(|(_, task)| task);
            let closed = recodings().filter(|_| map.is_closed_for_recoding());
            let handovers = map.backfills().map(|(_, backfill)| backfill).filter(is_handover).chain(closed);
            timeouts.retain(|&(group, slot): &(_, Slot), _| {
                map.shards(group).get(slot.index()).is_some_and(|shard| shard.successor().is_some())
                    || recodings().any(|task| task.group == group)
            });
            let mut begin = |backfill: BackfillTask| {
                let timeout = timeouts.entry((backfill.group, backfill.slot));
                now + *timeout
                    .and_modify(|earlier: &mut Duration| *earlier = MAX_HANDOVER_TIMEOUT.min(2 * *earlier))
                    .or_insert(HANDOVER_TIMEOUT)
            };
            deadlines = handovers
                .map(|backfill| {
                    (backfill, deadlines.get(&backfill).copied().unwrap_or_else(|| begin(backfill)))
                })
                .collect();
            let overdue = deadlines.iter().filter(|(_, deadline)| now > **deadline);
            let tally = Tally {
                overdue: overdue.map(|(backfill, _)| *backfill).collect(),
                in_raft: self.context.consensus.participants(),
                ..self.heartbeats.lock().tally(now)
            };
            let facts = (map.revision, tally);
            if considered.as_ref() != Some(&facts) {
                if self.remap(|map| map.advanced(&facts.1).ok_or(())).await.is_ok() {
                    sleep(REVISION_GAP).await;
                    continue;
                }
                considered = Some(facts);
            }
            let mut maps = self.map.subscribe();
            tokio::select! {
                () = self.next_beat(PERIOD) => {}
                () = self.new_report.notified() => {}
                _ = maps.changed() => {}
            }
        }
    }

    pub(super) async fn choose_voters(&self) {
        let consensus = &self.context.consensus;
        loop {
            self.next_beat(PERIOD).await;
            let wanted = self.map().wanted_voters();
            if consensus.has_just(&wanted) {
                if !self.map().voters().eq(wanted.iter().copied()) {
                    let _ = self.remap(|map| map.with_voters(&wanted).ok_or(())).await;
                }
                continue;
            }
            let up = self.heartbeats.lock().tally(self.now()).up;
            let current = consensus.voters();
            // Raft would stall for good in a new group whose majority is not up.
            if wanted.difference(&current).all(|node| up.contains_key(node))
                && 2 * wanted.iter().filter(|node| up.contains_key(node)).count() > wanted.len()
            {
                consensus.change_voters(&wanted).await;
            }
        }
    }
}
