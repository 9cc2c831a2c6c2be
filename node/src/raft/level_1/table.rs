//! At level 1, every Raft entry yields exactly the rows that it yields in release 0.1.

use casfs_protocol::Inode;
use casfs_protocol::namespace::{Attr, Entry, Extent, Name};
use openraft::RaftSnapshotBuilder;
use tempfile::TempDir;

use super::script::{Step, script};
use crate::level_1::pins::Pins;
use crate::level_1::{RowKind, digest, disk, pin_rows, read_as, rows};
use crate::namespace::{GarbageNumber, Header};
use crate::raft::StateMachine;
use crate::raft::stored::{Payload, Progress};
use crate::storage::kv::Row;

const KINDS: [RowKind; 9] = [
    (b'g', read_as::<(GarbageNumber, Extent)>),
    (b'h', read_as::<Header>),
    (b'i', read_as::<Attr>),
    (b'l', read_as::<(Name, Entry)>),
    (b'm', read_as::<Extent>),
    (b'n', read_as::<Entry>),
    (b'o', read_as::<Inode>),
    (b'p', read_as::<Progress>),
    (b'x', read_as::<Extent>),
];

/// Opens the namespace in `folder`, applies the steps, and returns the rows of a snapshot.
async fn apply(folder: &TempDir, steps: &[Step]) -> Vec<Row> {
    let mut machine = StateMachine::open(disk(folder), Default::default()).unwrap();
    for Step { name, entry, outcome } in steps {
        assert_eq!(machine.apply_entry(entry.clone()).unwrap(), *outcome, "{name}");
    }
    rows(&machine.build_snapshot().await.unwrap().snapshot)
}

#[tokio::test]
async fn every_entry_yields_the_pinned_rows() {
    let (mut pins, steps) = (Pins::default(), script());
    let (folder, mut table) = (TempDir::new().unwrap(), Vec::new());
    // Each entry meets a namespace that has just been read from the disk.
    for step in &steps {
        pins.cover(read_as::<Payload>(&casfs_codec::encode(&step.entry.payload)));
        table = apply(&folder, std::slice::from_ref(step)).await;
        pins.line(&format!("{}/{}", step.entry.id.index, step.name), &digest(&table));
    }
    pin_rows(&mut pins, "row", &table, &KINDS);
    pins.check("namespace.txt");
    assert_eq!(apply(&TempDir::new().unwrap(), &steps).await, table, "without checkpoints in between");
}
