//! Scans over rows that have been removed.

use std::cell::Cell;

use rand::{Rng, SeedableRng, rngs::SmallRng};

use super::*;
use crate::LocalDisk;

thread_local!(pub(super) static STEPS: Cell<u64> = const { Cell::new(0) });

fn table() -> (tempfile::TempDir, Kv) {
    let folder = tempfile::TempDir::new().unwrap();
    let backing = Backing::open(&LocalDisk::new(folder.path().into()).unwrap(), "table").unwrap();
    (folder, Kv::new(backing.image().unwrap()))
}

fn scan(kv: &Kv, numbers: Range<u64>) -> impl Iterator<Item = u64> {
    kv.scan(&key(0, &[numbers.start]), &key(0, &[numbers.end])).unwrap().map(Result::unwrap)
}

#[tokio::test]
async fn removed_rows_are_stepped_over_only_once() {
    let (_folder, mut kv) = table();
    (0..=10_000).for_each(|number| kv.put(key(0, &[number]), &number));
    (0..10_000).for_each(|number| kv.remove(key(0, &[number])));
    for from in (0..100).rev().map(|step| 100 * step).chain(0..100) {
        assert_eq!(scan(&kv, from..u64::MAX).next(), Some(10_000));
    }
    assert!(STEPS.get() < 11_000, "{} steps", STEPS.get());
}

#[tokio::test]
async fn scans_agree_with_a_set_through_removals_and_checkpoints() {
    let ((_folder, mut kv), mut rng) = (table(), SmallRng::seed_from_u64(1));
    let (mut model, mut under_way) = (std::collections::BTreeSet::new(), None::<Checkpoint>);
    for _ in 0..5000 {
        let start = rng.random_range(0..1000);
        let numbers = start..start + rng.random_range(0..400);
        match rng.random_range(0..100) {
            0 => match under_way.take() {
                Some(checkpoint) => kv.finish_checkpoint(checkpoint.write().unwrap()),
                None => under_way = Some(kv.start_checkpoint()),
            },
            1..30 => numbers.step_by(rng.random_range(1..200)).for_each(|number| {
                model.insert(number);
                kv.put(key(0, &[number]), &number);
            }),
            30..40 => numbers.for_each(|number| {
                model.remove(&number);
                kv.remove(key(0, &[number]));
            }),
            _ => assert!(scan(&kv, numbers.clone()).eq(model.range(numbers).copied())),
        }
    }
}
