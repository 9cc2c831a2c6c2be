//! Every algorithm is atomic and live through faults, and the checker notices when one is not.

use super::layout;
use super::sim::{Faults, Flaw, Setup, World, seeds};
use crate::Algorithm;
use crate::register::Shortcuts;

fn survives_faults(algorithm: Algorithm) {
    survives_faults_with(algorithm, Setup::random);
}

fn survives_faults_with(algorithm: Algorithm, choose: fn(Algorithm, u64) -> Setup) {
    let (mut total, seeds) = (Faults::default(), seeds(1500));
    for seed in seeds.clone() {
        let setup = choose(algorithm, seed);
        let world = World::run(setup, |_| ());
        let replay = format!("CASFS_SEED={seed} cargo test -p casfs-protocol {}_is_atomic", algorithm.name());
        assert!(world.is_linearizable(), "not linearizable: {replay}\n{setup:?}");
        assert!(world.all_returned(), "an operation is stuck: {replay}\n{setup:?}");
        total.lost += world.faults.lost;
        total.repeated += world.faults.repeated;
        total.server_crashes += world.faults.server_crashes;
        total.client_crashes += world.faults.client_crashes;
    }
    let losses_as_planned = (total.lost > 0) != (algorithm == Algorithm::Ccoas);
    let all_happened =
        losses_as_planned && total.repeated > 0 && total.server_crashes > 0 && total.client_crashes > 0;
    assert!(all_happened || seeds.count() == 1, "{total:?}");
}

#[test]
fn casgc_is_atomic_and_live() {
    survives_faults(Algorithm::Casgc);
}

#[test]
fn casgc_is_atomic_and_live_with_one_writer_that_leaves_finalizing_to_others() {
    survives_faults_with(Algorithm::Casgc, Setup::rolling);
}

#[test]
fn a_flaw_in_rolling_forward_is_caught() {
    for flaw in [Flaw::QueryHidesPreWrites, Flaw::OverwriteHidesTheLastWrite] {
        let run =
            |seed| World::run(Setup { flaw: Some(flaw), ..Setup::rolling(Algorithm::Casgc, seed) }, |_| ());
        assert!((0..1500).any(|seed| !run(seed).is_linearizable()), "{flaw:?}");
    }
}

#[test]
fn cas_is_atomic_and_live() {
    survives_faults(Algorithm::Cas);
}

#[test]
fn ccoas_is_atomic_and_live_on_reliable_channels() {
    survives_faults(Algorithm::Ccoas);
}

#[test]
fn ccoas_stays_atomic_when_messages_are_lost() {
    let lossy = |seed| {
        World::run(Setup { loss: 0.2, reliable: false, ..Setup::random(Algorithm::Ccoas, seed) }, |_| ())
    };
    let stalled = seeds(300)
        .map(lossy)
        .inspect(|world| assert!(world.is_linearizable(), "{:?}", world.setup))
        .filter(|world| !world.all_returned());
    assert!(stalled.count() > 0, "without reliable channels it should sometimes stall");
}

#[test]
fn abd_is_atomic_and_live() {
    survives_faults(Algorithm::Abd);
}

#[test]
fn ldr_is_atomic_and_live() {
    survives_faults(Algorithm::Ldr);
}

/// Whether some seed gives a world that `fails` with the flaw, and passes all checks without.
fn is_caught(
    flaw: Flaw,
    algorithm: Algorithm,
    (n, k): (u16, Option<u16>),
    fails: impl Fn(&World) -> bool,
) -> bool {
    (0..20_000).any(|seed| {
        let sound = Setup {
            layout: layout(algorithm, n, 1, k, None),
            shortcuts: Shortcuts::NONE,
            ..Setup::random(algorithm, seed)
        };
        fails(&World::run(Setup { flaw: Some(flaw), ..sound }, |_| ())) && {
            let world = World::run(sound, |_| ());
            world.is_linearizable() && world.all_returned()
        }
    })
}

#[test]
fn a_quorum_one_too_small_is_caught() {
    let stale = |world: &World| !world.is_linearizable();
    for algorithm in [Algorithm::Casgc, Algorithm::Cas, Algorithm::Abd, Algorithm::Ldr] {
        assert!(is_caught(Flaw::QuorumOneTooSmall, algorithm, (3, None), stale), "{algorithm:?}");
    }
    // With k = 4 such quorums still meet, but in too few servers for a read to decode.
    assert!(is_caught(Flaw::QuorumOneTooSmall, Algorithm::Casgc, (6, Some(4)), |world| !world.all_returned()));
}

#[test]
fn a_reader_that_skips_its_finalize_wrongly_is_caught() {
    assert!(is_caught(Flaw::ReaderNeverFinalizes, Algorithm::Casgc, (4, Some(2)), |world| !world
        .is_linearizable()));
}

#[test]
fn a_query_that_shows_pre_written_tags_as_finalized_is_caught() {
    assert!(
        is_caught(Flaw::QueryShowsPreWrites, Algorithm::Casgc, (6, Some(4)), |world| !world.all_returned())
    );
}
