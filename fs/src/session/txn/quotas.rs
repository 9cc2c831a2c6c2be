//! Checks a change against the quotas, and takes in what the leader says of them.

use casfs_protocol::namespace::{Edit, Op};
use casfs_protocol::quota::{QuotaAnswer, QuotaQuestion, Usage};
use casfs_protocol::session::{Policy, ToLeader};
use casfs_protocol::{Inode, RequestId};
use tokio::sync::oneshot;

use super::{State, Stop, Txn};
use crate::Error;
use crate::session::effects::Followup;
use crate::session::quotas::QuotaNeed;

impl Txn<'_> {
    /// The directory of the innermost quota on a file, or on what is put into a directory.
    pub(crate) fn quota_of(&self, inode: Inode) -> Result<Option<Inode>, Stop> {
        self.state.quotas.innermost(inode).ok_or(Stop::Quota(QuotaNeed::Innermost(inode)))
    }

    /// Stops the attempt until there is room for `growth` under the quota of `inode`. Returns that quota.
    pub(crate) fn need_quota_room(&self, inode: Inode, growth: Usage) -> Result<Option<Inode>, Stop> {
        match if growth == Usage::NONE { None } else { self.quota_of(inode)? } {
            Some(quota) if !self.state.quotas.has_room(quota, growth, self.now) => {
                Err(Stop::Quota(QuotaNeed::Room(quota, growth)))
            }
            quota => Ok(quota),
        }
    }

    /// Stops the attempt unless the policy allows the change. Returns what it adds, and under which quota.
    pub(super) fn check_quotas(&self, op: &Op, edits: &[Edit]) -> Result<Option<(Inode, Usage)>, Stop> {
        let Policy { quotas, is_history_full } = self.state.quotas.policy();
        if is_history_full {
            return Err(Error::Full.into());
        } else if quotas.is_none() {
            return Ok(None);
        }
        let (inode, growth) = match (op, edits.first()) {
            (&Op::Create { parent, .. }, _) => (parent, Usage { bytes: 0, files: 1 }),
            (&Op::Link { parent: to, inode: from, .. } | &Op::Rename { from, to, .. }, _) => {
                let crosses = from != to && self.quota_of(from)? != self.quota_of(to)?;
                return if crosses { Err(Error::CrossesQuota.into()) } else { Ok(None) };
            }
            (_, Some(Edit::PutInode(inode, new))) => {
                let usage = |attr| Usage::of(attr, self.session.block_bytes);
                (*inode, usage(new) - usage(self.state.metadata.get(*inode).map_or(new, |old| old.attr())))
            }
            _ => return Ok(None),
        };
        Ok(self.need_quota_room(inode, growth)?.map(|quota| (quota, growth)))
    }
}

impl State {
    pub(in crate::session) fn on_policy(&mut self, policy: Policy) {
        self.quotas.obey(policy);
        self.effects.send(ToLeader::Obeys(policy));
    }

    /// Takes the waiter, unless there is no stream to ask on.
    pub(in crate::session) fn ask_about_quota(
        &mut self,
        question: QuotaQuestion,
        waiter: &mut Option<oneshot::Sender<QuotaAnswer>>,
    ) -> Option<()> {
        let (waiter, id) = (waiter.take_if(|_| self.link.is_open())?, self.link.new_request());
        self.quotas.add_question(id, question, waiter);
        self.effects.send(ToLeader::Quota { id, question });
        Some(())
    }

    pub(in crate::session) fn on_quota_answer(&mut self, id: RequestId, answer: QuotaAnswer) {
        let waiter = self.quotas.on_answer(id, answer, self.now());
        self.effects.followups.extend(waiter.map(|waiter| Followup::AnswerQuota(waiter, answer)));
    }

    /// Returns how much to wish for, unless another call has got enough room meanwhile.
    pub(in crate::session) fn begin_reserving(&mut self, quota: Inode, need: Usage) -> Option<Usage> {
        (!self.quotas.has_room(quota, need, self.now())).then(|| self.quotas.close(quota))
    }

    /// Whether it is no use to wait for these removed files. It is not, once some call `has_waited` long enough.
    pub(in crate::session) fn stays_unlinked(&mut self, held: Usage, has_waited: bool) -> bool {
        let was_in_vain = self.quotas.still_unlinked.take().is_some_and(|earlier| earlier == held);
        self.quotas.still_unlinked = has_waited.then_some(held);
        has_waited || was_in_vain
    }
}
