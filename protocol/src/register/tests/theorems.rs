//! The paper's theorems on CASGC, in its own definitions, and the execution that stalls CCOAS.

use super::layout;
use super::sim::{Call, Setup, World, seeds};
use super::steered::{Steered, value_of};
use crate::Algorithm;
use crate::register::{Request, Shortcuts, Tag};

/// The paper's model: reliable channels, and no trimming.
fn as_in_the_paper(seed: u64) -> Setup {
    Setup { loss: 0.0, reliable: true, trimming: false, ..Setup::random(Algorithm::Casgc, seed) }
}

/// The first step at which a quorum of servers that never fail has the tag as finalized, or else
/// the step at which the writer failed.
fn end_point(world: &World, write: &Call) -> u64 {
    let lasting = world.servers.iter().filter(|server| !server.doomed);
    let mut steps: Vec<_> = lasting.filter_map(|server| server.told.get(&write.tag?).copied()).collect();
    steps.sort_unstable();
    steps
        .get(world.setup.layout.quorum() - 1)
        .copied()
        .or(write.ended.filter(|_| write.outcome.is_none()))
        .unwrap_or(u64::MAX)
}

#[test]
fn a_read_with_at_most_delta_concurrent_writes_never_restarts() {
    let (mut at_the_limit, mut restarted) = (0, 0);
    for seed in seeds(1500) {
        let world = World::run(as_in_the_paper(seed), |_| ());
        let delta = world.setup.layout.delta();
        for read in world.calls.iter().filter(|call| call.written.is_none()) {
            let overlaps = |write: &&Call| {
                write.written.is_some()
                    && write.invoked <= read.ended.unwrap()
                    && read.invoked <= end_point(&world, write)
            };
            let concurrent = world.calls.iter().filter(overlaps).count();
            assert!(concurrent > delta || read.restarts == 0, "seed {seed}: {read:?}");
            at_the_limit += u32::from(concurrent == delta && delta > 0);
            restarted += read.restarts;
        }
    }
    assert!(at_the_limit > 0 && restarted > 0, "both sides of the limit should have been met");
}

#[test]
fn no_server_ever_stores_an_element_of_a_superseded_write() {
    let mut superseded = 0;
    for seed in seeds(300) {
        let world = World::run(as_in_the_paper(seed), |world| {
            let up = || world.servers.iter().filter(|server| server.up);
            let tags = || world.calls.iter().filter_map(|call| call.tag);
            let mut delivered: Vec<Tag> =
                tags().filter(|tag| up().all(|server| server.told.contains_key(tag))).collect();
            delivered.sort_unstable();
            let oldest_needed =
                delivered.iter().rev().nth(world.setup.layout.delta()).copied().unwrap_or_default();
            superseded += tags().filter(|&tag| tag < oldest_needed).count();
            // So with w writes that are not superseded, at most w·N/k is stored.
            assert!(
                up().all(|server| server.register.elements().all(|(tag, _)| tag >= oldest_needed)),
                "seed {seed}"
            );
        });
        if world.faults.client_crashes == 0 {
            let most = world.setup.layout.delta() + 1;
            assert!(
                world.servers.iter().all(|server| !server.up || server.register.elements().count() <= most),
                "seed {seed}"
            );
        }
    }
    assert!(superseded > 0);
}

#[test]
fn failed_writes_do_not_block_later_reads() {
    let mut register = Steered::new(layout(Algorithm::Casgc, 6, 1, None, Some(0)), Shortcuts::NONE);
    register.write("kept", |_, _| true).unwrap();
    // Far more than δ writers die, in their pre-write or before their finalize.
    for reached in (1..=6).cycle().take(12) {
        assert_eq!(
            register.write("failed", |slot, request| *request == Request::Query
                || slot < reached && request.element().is_some()),
            None
        );
    }
    let mut read = register.client().read(Default::default());
    assert_eq!(value_of(register.drive(&mut read, |slot, _| slot != 0)), "kept");
    assert_eq!(read.restarts(), 0);
}

#[test]
fn the_death_of_a_writer_and_a_node_stalls_ccoas_and_not_casgc() {
    let read_after_the_deaths = |algorithm| {
        let mut register = Steered::new(layout(algorithm, 6, 1, None, None), Shortcuts::NONE);
        // The write returns, and the writer dies with the element for server 5 still unsent.
        register.write("synced", |slot, _| slot != 5).unwrap();
        register.read(Default::default(), |slot, _| slot != 0)
    };
    assert_eq!(read_after_the_deaths(Algorithm::Ccoas), None);
    assert_eq!(value_of(read_after_the_deaths(Algorithm::Casgc)), "synced");
}
