//! openraft's own conformance suite, run on our log and state machine, and a log that has lost its start.

use std::sync::Arc;

use casfs_protocol::{NodeId, Term};
use openraft::StorageError;
use openraft::storage::{RaftLogStorage, RaftLogStorageExt};
use openraft::testing::log::{StoreBuilder, Suite};
use tempfile::TempDir;

use super::stored::{Entry, LogId, Payload, Vote};
use super::{LogStore, StateMachine, Types};
use crate::{Disk, LocalDisk};

struct Builder;

impl StoreBuilder<Types, LogStore, StateMachine, TempDir> for Builder {
    async fn build(&self) -> Result<(TempDir, LogStore, StateMachine), StorageError<Types>> {
        let folder = TempDir::new().unwrap();
        let disk: Arc<dyn Disk> = Arc::new(LocalDisk::new(folder.path().into()).unwrap());
        Ok((
            folder,
            LogStore::open(disk.clone(), Default::default()).unwrap(),
            StateMachine::open(disk, Default::default()).unwrap(),
        ))
    }
}

#[tokio::test]
async fn the_storage_suite_passes() {
    Suite::test_all(Builder).await.unwrap();
}

#[tokio::test]
async fn a_lost_segment_is_forgiven_only_if_the_vote_was_not_in_it() {
    for votes_again in [false, true] {
        let (folder, mut store, _) = Builder.build().await.unwrap();
        let id = |index| LogId { term: Term(1), index };
        for index in 0..2 {
            if index == 0 || votes_again {
                store.save_vote(&Vote::for_itself(NodeId(1), Term(1)).theirs()).await.unwrap();
            }
            store.blocking_append([Entry { id: id(index), payload: Payload::Blank }.theirs()]).await.unwrap();
            store.log().roll();
        }
        std::fs::remove_file(folder.path().join("raft-0000000001.log")).unwrap();
        let disk = Arc::new(LocalDisk::new(folder.path().into()).unwrap());
        assert_eq!(LogStore::open(disk, Default::default()).unwrap().check(Some(id(0))).is_ok(), votes_again);
    }
}
