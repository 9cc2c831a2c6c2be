//! Changes the cluster map: as an administrator asks, as the nodes finish their chores, and as Raft's
//! voters follow the membership.

use std::sync::Arc;
use std::time::Duration;

use casfs_protocol::{ChangeError, ClusterMap, MemberChange};
use tokio::time::{sleep, timeout};

use super::Leader;
use crate::namespace::Command;

const PERIOD: Duration = Duration::from_millis(500);
/// Each revision makes the operations under way start again, so they get this long to finish.
const REVISION_GAP: Duration = Duration::from_millis(100);

impl Leader {
    /// Commits what `change` makes of the current map, and returns the map that then holds.
    async fn remap<E>(
        &self,
        change: impl FnOnce(&ClusterMap) -> Result<ClusterMap, E>,
    ) -> Result<Arc<ClusterMap>, E> {
        let _alone = self.one_remap.lock().await;
        let next = change(&self.map())?;
        if next.revision != self.map().revision {
            self.office.propose(Command::Remap(next.into())).await;
            self.office.share_charter();
            let committed = self.office.consensus.machine.read().header.map.clone();
            committed.into_iter().for_each(|map| _ = self.map.send_replace(map));
        }
        Ok(self.map())
    }

    /// `None` for a change that counts this very node as lost.
    pub(super) async fn change_members(
        &self,
        change: &MemberChange,
    ) -> Option<Result<Arc<ClusterMap>, ChangeError>> {
        let me = self.office.standing.me;
        (change.remove != Some(me) || change.up.contains(&me)).then_some(())?;
        Some(self.remap(|map| map.changed(change)).await)
    }

    pub(super) async fn advance_map(&self) {
        let mut considered = None;
        loop {
            self.work_out_room();
            let facts = (self.map().revision, self.census.lock().tally(self.now()));
            if considered.as_ref() != Some(&facts) {
                let (_, (up, done)) = &facts;
                if self.remap(|map| map.advanced(up, done).ok_or(())).await.is_ok() {
                    sleep(REVISION_GAP).await;
                    continue;
                }
                considered = Some(facts);
            }
            let mut maps = self.map.subscribe();
            tokio::select! {
                _ = timeout(PERIOD, self.news.notified()) => {}
                _ = maps.changed() => {}
            }
        }
    }

    pub(super) async fn choose_voters(&self) {
        let consensus = &self.office.consensus;
        loop {
            sleep(PERIOD).await;
            let wanted = self.map().wanted_voters();
            if consensus.has_just(&wanted) {
                if !self.map().voters().eq(wanted.iter().copied()) {
                    let _ = self.remap(|map| map.with_voters(&wanted).ok_or(())).await;
                }
                continue;
            }
            let (up, _) = self.census.lock().tally(self.now());
            let current = consensus.voters();
            // A group whose majority is not up could not even change back.
            if wanted.difference(&current).all(|node| up.contains_key(node))
                && 2 * wanted.iter().filter(|node| up.contains_key(node)).count() > wanted.len()
            {
                consensus.change_voters(&wanted).await;
            }
        }
    }
}
