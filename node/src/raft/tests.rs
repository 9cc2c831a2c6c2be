//! openraft's own conformance suite, run on our log and state machine.

use std::sync::Arc;

use openraft::StorageError;
use openraft::testing::log::{StoreBuilder, Suite};
use tempfile::TempDir;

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
