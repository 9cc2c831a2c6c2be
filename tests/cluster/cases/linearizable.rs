//! Concurrent reads and writes of one file, through three mounts, checked by porcupine.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::thread;
use std::time::Instant;

use porcupine_rs::{Model, Operation, check_operations};
use rand::{Rng, SeedableRng, rngs::SmallRng};

use crate::harness::Cluster;

/// The file is a row of cells, which straddle block boundaries. A call covers a range of them.
const CELLS: usize = 6;
const CELL_BYTES: usize = 46_000;

#[derive(Debug, Clone)]
enum Call {
    Write { cells: std::ops::Range<usize>, stamp: u32 },
    Read { first: usize, stamps: Vec<u32> },
}

#[derive(Debug, Clone)]
struct Row;

impl Model for Row {
    type State = [u32; CELLS];
    type Op = Call;
    type Metadata = ();

    fn init() -> Self::State {
        [0; CELLS]
    }

    fn step(state: &Self::State, call: &Call) -> (bool, Self::State) {
        let mut next = *state;
        match call {
            Call::Write { cells, stamp } => next[cells.clone()].fill(*stamp),
            Call::Read { first, stamps } => return (state[*first..].starts_with(stamps), next),
        }
        (true, next)
    }
}

fn work(path: &Path, worker: u32, seed: u64, start: Instant) -> Vec<Operation<Row>> {
    let file = File::options().read(true).write(true).open(path).unwrap();
    let mut random = SmallRng::seed_from_u64(seed << 8 | u64::from(worker));
    let stamp_of = |cell: &[u8]| {
        assert!(cell.chunks(4).all(|word| *word == cell[..4]), "a cell is torn");
        u32::from_le_bytes(*cell.first_chunk().unwrap())
    };
    let call = |turn: u32| {
        thread::sleep(std::time::Duration::from_micros(random.random_range(0..3000)));
        let first = random.random_range(0..CELLS);
        let (cells, stamp) = (first..random.random_range(first + 1..=CELLS), turn << 8 | worker);
        let (mut buffer, offset) =
            (stamp.to_le_bytes().repeat(cells.len() * CELL_BYTES / 4), (first * CELL_BYTES) as u64);
        let is_write = random.random_bool(0.4);
        let call_time = start.elapsed().as_nanos() as i64;
        let moved = if is_write { file.write_at(&buffer, offset) } else { file.read_at(&mut buffer, offset) };
        let return_time = start.elapsed().as_nanos() as i64;
        assert_eq!(moved.unwrap(), buffer.len());
        let op = if is_write {
            Call::Write { cells, stamp }
        } else {
            Call::Read { first, stamps: buffer.chunks(CELL_BYTES).map(stamp_of).collect() }
        };
        Operation { client_id: Some(worker), call_time, return_time, op, metadata: None }
    };
    (1..=100).map(call).collect()
}

#[test]
fn three_mounts_share_one_linearizable_file() {
    let mut cluster = Cluster::start();
    let mounts = ["a", "b", "d"].map(|name| cluster.mount(name));
    for seed in 0..3 {
        let name = format!("f{seed}");
        File::create(mounts[0].join(&name)).unwrap().set_len((CELLS * CELL_BYTES) as u64).unwrap();
        let (start, victim) = (Instant::now(), (seed == 2).then(|| cluster.leader()));
        let mut history: Vec<_> = thread::scope(|scope| {
            let paths = (0..6).map(|worker| (worker, mounts[worker as usize % 3].join(&name)));
            let workers: Vec<_> =
                paths.map(|(worker, path)| scope.spawn(move || work(&path, worker, seed, start))).collect();
            if let Some(leader) = victim {
                thread::sleep(std::time::Duration::from_millis(150));
                cluster.kill(&[leader]);
                assert!(workers.iter().any(|worker| !worker.is_finished()), "the leader died too late");
            }
            workers.into_iter().flat_map(|worker| worker.join().unwrap()).collect()
        });
        assert!(check_operations(&history), "seed {seed}");

        // The checker can fail: here a read sees the file as it was before everything.
        let end = start.elapsed().as_nanos() as i64;
        let op = Call::Read { first: 0, stamps: vec![0; CELLS] };
        history.push(Operation { client_id: None, call_time: end, return_time: end + 1, op, metadata: None });
        assert!(!check_operations(&history));
    }
}
