//! The leader's answers to single calls: those of repair, and of an administrator.

use casfs_protocol::keyring::KeyChange;
use casfs_protocol::namespace::Cookie;
use casfs_protocol::repair::{MAX_LISTED_BLOCKS, Verdict};
use casfs_protocol::wire::{Answer, Browsed, Call};
use casfs_protocol::{BlockId, ClusterMap, Inode, MemberChange};

use super::Leader;
use super::rebalancer::ChangeRule;
use crate::NodeError;
use crate::namespace::{Applied, Command};

const ENTRIES_PER_PAGE: usize = 512;
const EXTENTS_PER_ENTRY: usize = 16;
const EXTENTS_PER_PAGE: usize = 4096;

impl Leader {
    /// `None` unless this node still leads.
    pub(crate) async fn answer(&self, call: Call) -> Result<Option<Answer>, NodeError> {
        if !self.context.confirm(self.term).await {
            return Ok(None);
        }
        Ok(match call {
            Call::Judge(blocks) if blocks.len() <= MAX_LISTED_BLOCKS => {
                Some(Answer::Verdicts(self.judge(&blocks)?, self.context.consensus.applied()))
            }
            Call::Browse { dir, from } => Some(Answer::Entries(self.browse(dir, from)?)),
            Call::Extents { inode, from } => {
                let namespace = self.context.consensus.machine.read();
                let extents =
                    namespace.extents(inode, from)?.take(EXTENTS_PER_PAGE).collect::<Result<_, _>>()?;
                Some(Answer::Extents(extents))
            }
            Call::Change(change) => self.answer_change(&change, ClusterMap::changed).await,
            Call::ChangeAcceptingLoss(change) => {
                self.answer_change(&change, ClusterMap::changed_accepting_loss).await
            }
            Call::Keys(change) => tokio::select! {
                keys = self.keys_after(change) => Some(keys),
                () = self.deposed() => None,
            },
            Call::Manage(call) => tokio::select! {
                outcome = self.manage(call) => Some(Answer::Managed(outcome?)),
                () = self.deposed() => None,
            },
            Call::Upgrade(target) => tokio::select! {
                outcome = self.upgrade(target) => Some(Answer::Upgraded(outcome)),
                () = self.deposed() => None,
            },
            _ => None,
        })
    }

    async fn answer_change(&self, change: &MemberChange, rule: ChangeRule) -> Option<Answer> {
        tokio::select! {
            changed = self.change_members(change, rule) => Some(Answer::Changed(changed)),
            () = self.deposed() => None,
        }
    }

    async fn keys_after(&self, change: Option<KeyChange>) -> Answer {
        if let Some(change) = change
            && let Applied::KeyRefused(refusal) = self.context.propose(Command::ChangeKeys(change)).await
        {
            return Answer::Keys(Err(refusal));
        }
        let header = &self.context.consensus.machine.read().header;
        Answer::Keys(Ok((header.keys.clone(), header.epoch)))
    }

    fn judge(&self, blocks: &[BlockId]) -> Result<Vec<Verdict>, NodeError> {
        let server = self.server.lock();
        let namespace = self.context.consensus.machine.read();
        let fence = namespace.fence();
        namespace.judge(blocks, |object| !fence.admits(object.creator) || server.roster.is_sealed(object))
    }

    fn browse(&self, dir: Inode, from: Cookie) -> Result<Vec<Browsed>, NodeError> {
        let namespace = self.context.consensus.machine.read();
        let mut page = Vec::new();
        for listed in namespace.listing(dir, from)?.take(ENTRIES_PER_PAGE) {
            let (name, entry) = listed?;
            let is_found = namespace.entry(dir, &name)? == Some(entry);
            let kind = namespace
                .attr(entry.inode)?
                .filter(|attr| is_found && attr.links > 0)
                .map(|attr| attr.kind());
            let extents: Vec<_> =
                namespace.extents(entry.inode, 0)?.take(EXTENTS_PER_ENTRY).collect::<Result<_, _>>()?;
            page.push(Browsed { name, entry, kind, has_more: extents.len() == EXTENTS_PER_ENTRY, extents });
        }
        Ok(page)
    }
}
