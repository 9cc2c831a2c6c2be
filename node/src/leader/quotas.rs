//! Sets quotas, and answers what mounts ask about them.

use std::time::Duration;

use casfs_protocol::manage::{ManageError, Managed};
use casfs_protocol::namespace::{Kind, Name};
use casfs_protocol::quota::{self, Limits, QuotaAnswer, QuotaQuestion};
use casfs_protocol::session::Policy;
use casfs_protocol::session::lease::LeaseMode;
use casfs_protocol::wire::DiskUsage;
use casfs_protocol::{ClientId, Inode, Moment};
use tokio::time::{sleep, timeout};

use super::Leader;
use super::lease_server::LeaseServer;
use crate::NodeError;
use crate::namespace::{Applied, Command, Namespace};

/// A mount that does not answer for this long learns of a quota when it is back.
const OBEY_TIMEOUT: Duration = Duration::from_secs(2);
const OBEY_POLL: Duration = Duration::from_millis(5);
const QUOTAS_PER_PAGE: usize = 128;

impl LeaseServer {
    pub(super) fn answer_about_quota(
        &mut self,
        client: ClientId,
        question: QuotaQuestion,
        namespace: &Namespace,
        now: Moment,
    ) -> Result<QuotaAnswer, NodeError> {
        Ok(match question {
            QuotaQuestion::Innermost(inode) => {
                QuotaAnswer::Innermost(namespace.limits_on(inode)?.first().map(|quota| quota.dir))
            }
            QuotaQuestion::Room(dir) => quota::room(&namespace.limits_on(dir)?),
            // Some mount may not have said yet what it had reserved with the last leader.
            QuotaQuestion::Reserve { .. } if !self.roster.is_complete() => QuotaAnswer::Contended,
            QuotaQuestion::Reserve { quota, need, wish } => {
                self.reservations.reserve(client, &namespace.limits_on(quota)?, (need, wish), now)
            }
        })
    }
}

impl Leader {
    pub(super) fn policy(&self) -> Policy {
        let (quotas, has_snapshots) = {
            let namespace = self.namespace();
            (namespace.quota_version(), !namespace.snapshots.live.is_empty())
        };
        let is_low = |disk: &DiskUsage| disk.free_bytes < disk.reserve_bytes() / 2;
        let is_history_full =
            has_snapshots && self.heartbeats.lock().are_most_voters(is_low, &self.map(), self.now());
        Policy { quotas, is_history_full }
    }

    pub(super) fn announce_policy(&self) {
        let policy = self.policy();
        self.server.lock().announce_policy(policy);
    }

    /// Returns when the connected mounts go by the quotas that have committed.
    async fn spread_policy(&self) {
        self.announce_policy();
        let all_obey = async {
            while !self.server.lock().do_all_obey() {
                sleep(OBEY_POLL).await;
            }
        };
        let _ = timeout(OBEY_TIMEOUT, all_obey).await;
    }

    pub(super) async fn find_directory(
        &self,
        path: &[Name],
    ) -> Result<Result<Managed, ManageError>, NodeError> {
        let mut dir = Inode::ROOT;
        for name in path {
            // The mount that has just made the directory may not have sent that yet.
            let _lease = self.hold(dir, LeaseMode::Shared).await;
            match self.namespace().entry(dir, name)? {
                Some(entry) if entry.kind == Kind::Directory => dir = entry.inode,
                Some(_) => return Ok(Err(ManageError::NotDirectory)),
                None => return Ok(Err(ManageError::NotFound)),
            }
        }
        Ok(Ok(Managed::Found(dir, self.namespace().quota(dir)?.filter(|quota| quota.limits.are_set()))))
    }

    pub(super) async fn set_quota(&self, dir: Inode, limits: Limits) -> Result<(), ManageError> {
        if let Applied::Refused(refusal) = self.context.propose(Command::SetQuota(dir, limits)).await {
            return Err(refusal);
        }
        self.new_chores.notify_one();
        self.spread_policy().await;
        Ok(())
    }

    pub(super) fn list_quotas(&self, from: Inode) -> Result<Managed, NodeError> {
        let namespace = self.namespace();
        let mut paths = namespace.tree(None).paths();
        let page = namespace.quotas(from)?.take(QUOTAS_PER_PAGE).map(|quota| {
            let quota = quota?;
            Ok((paths.of(quota.dir)?, quota))
        });
        page.collect::<Result<_, NodeError>>().map(Managed::Quotas)
    }
}
