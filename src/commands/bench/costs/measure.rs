//! One run of `casfs bench costs`: writes, reads, and counts.

use std::time::Duration;

use anyhow::{Context, ensure};
use bytes::Bytes;
use casfs_net::Task;
use casfs_protocol::register::{Outcome, Tag};
use casfs_protocol::{Algorithm, BlockId, ClientId, Layout, ObjectId};
use rand::RngCore;

use super::temp_cluster::{Counters, TempCluster};
use super::{Costs, Measured};

const OPERATIONS_AT_ONCE: usize = 16;
const STEP_TIMEOUT: Duration = Duration::from_secs(60);
/// Longer than a node holds back gossip to batch it.
const GOSSIP_TIME: Duration = Duration::from_millis(700);
/// Longer than an idle node waits before it compacts its log.
const COMPACTION_TIME: Duration = Duration::from_millis(2500);
/// Longer than a node waits before it trims the old versions of an idle block.
const TRIM_TIME: Duration = Duration::from_secs(5);

pub(super) async fn run(
    layout: Layout,
    shortcuts: bool,
    blocks: u32,
    versions: usize,
) -> anyhow::Result<Measured> {
    let cluster = TempCluster::start(layout, shortcuts).await?;
    // Separate objects, so that the blocks spread over the placement groups.
    let block = |counter| BlockId { object: ObjectId { creator: ClientId(1), counter }, index: 0 };
    let blocks: Vec<_> = (0..blocks.into()).map(block).collect();
    let mut random = vec![0; layout.block_bytes() as usize + blocks.len() + versions];
    rand::rng().fill_bytes(&mut random);
    let random = Bytes::from(random);
    let value =
        |block: usize, version: usize| random.slice(block + version..).slice(..layout.block_bytes() as usize);

    let empty = cluster.counters().await?;
    let mut tags = vec![Tag::INITIAL; blocks.len()];
    for version in 0..versions {
        let writes = (0..blocks.len())
            .map(|i| (blocks[i], Task::Write { value: value(i, version), known: Some(tags[i]) }));
        for (i, outcome) in perform(&cluster, writes.collect()).await?.into_iter().enumerate() {
            if let Outcome::Written(tag) = outcome {
                tags[i] = tag;
            }
        }
    }
    let written = cluster.counters().await?;
    let reads = blocks.iter().map(|&block| (block, Task::Read { known: None, part: None }));
    for (i, outcome) in perform(&cluster, reads.collect()).await?.into_iter().enumerate() {
        ensure!(
            matches!(outcome, Outcome::Read { data, .. } if data == value(i, versions - 1)),
            "block {i} was read back wrong"
        );
    }
    let read = cluster.counters().await?;
    let at_rest = await_idle(&cluster, shortcuts && layout.algorithm() == Algorithm::Casgc).await?;

    let value_bytes = (blocks.len() as u64 * layout.block_bytes()) as f64;
    let kept = if layout.algorithm().keeps_every_version() { versions } else { 1 };
    let costs = |moved: fn(&Counters) -> u64, stored: fn(&Counters) -> u64| Costs {
        write: moved(&written).saturating_sub(moved(&empty)) as f64 / value_bytes / versions as f64,
        read: moved(&read).saturating_sub(moved(&written)) as f64 / value_bytes,
        stored: stored(&at_rest).saturating_sub(stored(&empty)) as f64 / value_bytes / kept as f64,
    };
    Ok(Measured {
        payload: costs(|c| c.elements_moved, |c| c.elements_stored),
        total: costs(|c| c.on_wire, |c| c.on_disk),
    })
}

/// Runs the tasks a few at a time, and waits until all of their messages have arrived.
async fn perform(cluster: &TempCluster, tasks: Vec<(BlockId, Task)>) -> anyhow::Result<Vec<Outcome>> {
    let mut outcomes = Vec::new();
    for some in tasks.chunks(OPERATIONS_AT_ONCE) {
        let step = async {
            let outcomes = cluster.registers.run(some.to_vec()).await;
            cluster.registers.flush().await;
            outcomes
        };
        outcomes.extend(
            tokio::time::timeout(STEP_TIMEOUT, step)
                .await
                .context("the temporary cluster has stopped answering")??,
        );
    }
    tokio::time::sleep(GOSSIP_TIME).await;
    Ok(outcomes)
}

/// Waits until what the nodes store has stopped changing.
async fn await_idle(cluster: &TempCluster, will_trim: bool) -> anyhow::Result<Counters> {
    if will_trim {
        tokio::time::sleep(TRIM_TIME).await;
    }
    let mut before = cluster.counters().await?;
    loop {
        tokio::time::sleep(COMPACTION_TIME).await;
        let now = cluster.counters().await?;
        if (now.elements_stored, now.on_disk) == (before.elements_stored, before.on_disk) {
            return Ok(now);
        }
        before = now;
    }
}
