//! Settling for mounts that may not write. Such a mount asks a node, which does it as a short-lived
//! mount of its own: under the exclusive lease, and fenced like any other. So asking changes no byte.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use casfs_net::{Clock, Transport};
use casfs_protocol::namespace::Refusal;
use casfs_protocol::wire::{Answer, Call, MAX_SETTLE_BYTES, Settled};
use casfs_protocol::{Inode, SnapshotId};
use futures::future::BoxFuture;
use tokio::time::timeout;

use super::Volume;
use super::read::split;
use crate::session::Intent;
use crate::{Error, VolumeOptions};

const TIMEOUT: Duration = Duration::from_secs(30);
const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// The node's side. `None` if it could not be done just now.
pub fn settle_for_a_reader(
    transport: Arc<dyn Transport>,
    clock: Arc<dyn Clock>,
    (snapshot, inode): (Option<SnapshotId>, Inode),
    bytes: Range<u64>,
) -> BoxFuture<'static, Option<Settled>> {
    Box::pin(async move {
        let options = VolumeOptions {
            cache_bytes: MAX_SETTLE_BYTES,
            label: "a node, for a read-only mount".into(),
            ..Default::default()
        };
        let volume = Volume::connect(transport, clock, options).await.ok()?;
        let settle = async {
            let session = volume.session().await?;
            let (inode, intent) = snapshot
                .map_or((inode, Intent::Write), |snapshot| (volume.number_in(snapshot, inode), Intent::Read));
            let access = Arc::new(session.access(inode, intent).await?);
            let blocks = session.with(Some(&access.lease), |txn| {
                let indices = split(bytes.clone(), session.block_bytes).map(|(index, _)| index);
                indices.filter_map(|index| txn.mapped(inode, index).transpose()).collect()
            });
            session.write_again(&access, blocks.await?).await
        };
        // A write that is cut short has to be fenced, so this mount then ends as if it had crashed.
        let settled = timeout(TIMEOUT, settle).await.ok()?;
        // It has nothing unsynced, so there is nothing to report.
        let _ = timeout(TIMEOUT, volume.shut_down()).await;
        match settled {
            Ok(()) => Some(Settled::Done),
            Err(Error::Damaged) => Some(Settled::Damaged),
            Err(Error::Refused(_)) => Some(Settled::Gone),
            Err(_) => None,
        }
    })
}

impl Volume {
    /// The reader's side, to be called with no lease in use. It goes on until a node has answered.
    pub(super) async fn have_settled(&self, inode: Inode, bytes: Range<u64>) -> Result<(), Error> {
        let transport = &self.0.host.transport;
        let starts = (bytes.start..bytes.end).step_by(MAX_SETTLE_BYTES as usize);
        for part in starts.map(|start| start..bytes.end.min(start.saturating_add(MAX_SETTLE_BYTES))) {
            for attempt in 0.. {
                let nodes = self.session().await?.members();
                let call = match self.0.host.snapshot_numbers.lock().real(inode) {
                    Some((tree, inode)) => {
                        Call::SettleInSnapshot { snapshot: tree.snapshot, inode, bytes: part.clone() }
                    }
                    None => Call::Settle { inode, bytes: part.clone() },
                };
                match transport.call_within(TIMEOUT, nodes[attempt % nodes.len()], call).await {
                    Ok(Answer::Settled(Settled::Done)) => break,
                    Ok(Answer::Settled(Settled::Damaged)) => return Err(Error::Damaged),
                    Ok(Answer::Settled(Settled::Gone)) => return Err(Refusal::Gone.into()),
                    _ => tokio::time::sleep(RETRY_PAUSE).await,
                }
            }
        }
        Ok(())
    }
}
