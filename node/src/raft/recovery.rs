//! Opens Raft's files, and decides what becomes of them if they are damaged.

use std::sync::Arc;

use casfs_protocol::NodeId;

use super::log_store::{self, LogStore};
use super::rejoin::FORGETFUL;
use super::{DRAFT_FILE, INCOMING_FILE, StateMachine};
use crate::error::Alarm;
use crate::storage::kv::Backing;
use crate::storage::log::Log;
use crate::{Disk, NodeError, namespace};

/// What the rest of the node knows as Raft starts.
#[derive(Clone, Copy)]
pub(crate) struct Circumstances {
    pub(crate) me: NodeId,
    /// Whether the folder was empty. Otherwise Raft's log has to be there.
    pub(crate) is_new: bool,
    pub(crate) is_only_voter: bool,
    pub(crate) accept_loss: bool,
}

type Files = (StateMachine, LogStore);

pub(super) async fn open(
    disk: &Arc<dyn Disk>,
    alarm: &Alarm,
    node: Circumstances,
) -> Result<Files, NodeError> {
    [INCOMING_FILE, DRAFT_FILE].into_iter().try_for_each(|file| Backing::remove(&**disk, file))?;
    let is_forgetful = FORGETFUL.is_raised(&**disk)?;
    let opened = if is_forgetful && node.is_only_voter && !node.accept_loss {
        Err(NodeError::damaged(log_store::FILES, "it is older than it once was"))
    } else if node.is_new || is_forgetful || Log::exists(&**disk, log_store::NAME)? {
        open_intact(disk, alarm)
    } else {
        Err(NodeError::damaged(log_store::FILES, "it is missing"))
    };
    let Err(damage @ NodeError::Damaged { .. }) = opened else { return opened };
    if !node.is_only_voter {
        tracing::warn!(%damage, "setting the namespace aside, to fetch it from the other voters");
        FORGETFUL.raise(&**disk)?;
        Log::set_aside(&**disk, log_store::NAME)?;
        Backing::set_aside(&**disk, namespace::FILE)?;
        open_intact(disk, alarm)
    } else if node.accept_loss && !damage.is_damage_to(namespace::FILE) {
        let machine = StateMachine::open(disk.clone(), alarm.clone())?;
        let salvaged = LogStore::salvage(disk.clone(), alarm.clone(), machine.applied(), node.me)?;
        let Some(log) = salvaged else { return Err(NodeError::NothingLeft(damage.into())) };
        tracing::warn!(%damage, "going on with the changes to names that are left");
        FORGETFUL.raise(&**disk)?;
        log.rewrite().await.map(|()| (machine, log))
    } else {
        Err(NodeError::OnlyCopyOfNames(damage.into()))
    }
}

fn open_intact(disk: &Arc<dyn Disk>, alarm: &Alarm) -> Result<Files, NodeError> {
    let log = LogStore::open(disk.clone(), alarm.clone())?;
    let open_machine = || StateMachine::open(disk.clone(), alarm.clone());
    let machine = match open_machine() {
        // The fault may be in the checksums of the pages, which a second try computes afresh.
        Err(NodeError::Damaged { .. }) => open_machine(),
        opened => opened,
    };
    let machine = match machine {
        Err(damage @ NodeError::Damaged { .. }) if log.is_complete() => {
            tracing::warn!(%damage, "rebuilding the namespace from the log, which still has every entry");
            Backing::set_aside(&**disk, namespace::FILE)?;
            open_machine()?
        }
        opened => opened?,
    };
    log.check(machine.applied()).map(|()| (machine, log))
}
