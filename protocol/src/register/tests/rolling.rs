//! A write that ends with its pre-write, and what readers and repair make of one.

use super::layout;
use super::steered::{Steered, value_of};
use crate::register::*;
use crate::repair::Comparison;
use crate::{Algorithm, ClientId, Fence, NodeId};

/// "old" is finalized, and "new" is pre-written on the first `reached` of six servers. Returns how
/// that write ended.
fn pre_written(reached: usize) -> (Steered, Option<Outcome>) {
    let mut register = Steered::new(layout(Algorithm::Casgc, 6, 1, None, None), Shortcuts::ALL);
    let known = register.write("old", |_, _| true);
    let mut write = register.client().write("new".into(), known);
    let outcome = register.drive(&mut write, |slot, request| slot < reached && request.element().is_some());
    (register, outcome)
}

#[test]
fn a_write_ends_early_only_if_all_have_it_and_every_quorum_then_reads_it() {
    assert_eq!(pre_written(5).1, None);
    for absent in 0..6 {
        let (mut register, outcome) = pre_written(6);
        assert!(matches!(outcome, Some(Outcome::PreWritten(_))));
        assert_eq!(value_of(register.read(Default::default(), |slot, _| slot != absent)), "new");
    }
}

#[test]
fn a_server_with_a_higher_tag_makes_the_writer_finalize() {
    let (mut register, _) = pre_written(0);
    let old = register.servers[0].highest_finalized();
    let mut abandoned = register.client().settle("junk".into(), Tag { counter: 1000, ..old });
    register.drive(&mut abandoned, |slot, _| slot == 5);
    let mut write = register.client().write("new".into(), Some(old));
    assert!(matches!(register.drive(&mut write, |_, _| true), Some(Outcome::Written(_))));
}

#[test]
fn settling_does_not_finalize_the_write_that_it_buries() {
    let (mut register, _) = pre_written(2);
    let Some(Outcome::Read { data, highest, .. }) = register.read(Default::default(), |_, _| true) else {
        panic!()
    };
    let mut dying = register.client().settle(data, highest);
    register.drive(&mut dying, |slot, _| slot == 0);
    assert_eq!(value_of(register.read(Default::default(), |_, _| true)), "old");
}

#[test]
fn repair_finalizes_what_a_quorum_has() {
    let layout = layout(Algorithm::Casgc, 6, 1, None, None);
    let rolls = |reached| {
        let digests: Vec<_> = pre_written(reached).0.servers.iter().map(Register::digest).collect();
        let others = (1..).map(NodeId).zip(&digests[1..]).collect();
        Comparison::new(&layout, Slot(0), &digests[0], others).for_healing().is_behind()
    };
    assert_eq!([4, 5, 6].map(rolls), [false, true, true]);
}

#[test]
fn a_new_shard_learns_a_pre_written_tag_as_finalized_or_not_at_all() {
    let layout = layout(Algorithm::Casgc, 6, 1, None, None);
    let learns_new = |reached, answering, silent| {
        let digests: Vec<_> = pre_written(reached).0.servers.iter().map(Register::digest).collect();
        let (empty, others) = (Digest::default(), (1..).map(NodeId).zip(&digests[..answering]).collect());
        let comparison = Comparison::new(&layout, Slot(5), &empty, others).for_learning(silent)?;
        let tags = Vec::from_iter(comparison.tags_to_learn());
        assert!(
            tags.len() == 1
                && matches!(comparison.restore(tags[0], None), Request::Restore { finalized: true, .. })
        );
        let is_new = tags[0] == digests[0].highest();
        assert_eq!(comparison.sources_to_learn(tags[0]).len(), if is_new { answering } else { 0 });
        Some(is_new)
    };
    assert_eq!([learns_new(6, 5, 0), learns_new(6, 4, 1), learns_new(6, 4, 0)], [Some(true); 3]);
    assert_eq!([learns_new(4, 5, 0), learns_new(1, 2, 3)], [Some(false); 2]);
    // These cannot tell a synced write from one that has too few elements.
    assert_eq!([learns_new(3, 3, 2), learns_new(3, 3, 1)], [None; 2]);
}

#[test]
fn a_pre_write_is_abandoned_only_once_nobody_can_finish_it() {
    let layout = layout(Algorithm::Casgc, 6, 1, None, None);
    let abandons = |reached, answering, newest| {
        let digests: Vec<_> = pre_written(reached).0.servers.iter().map(Register::digest).collect();
        let others = (1..).map(NodeId).zip(&digests[1..answering]).collect();
        let fence = Fence { newest: ClientId(newest), ..Fence::default() };
        Comparison::new(&layout, Slot(0), &digests[0], others).abandon(&fence).count()
    };
    assert_eq!([abandons(4, 6, 9), abandons(5, 6, 9), abandons(4, 5, 9), abandons(4, 6, 0)], [1, 0, 0, 0]);
}

#[test]
fn a_node_that_changes_shards_keeps_no_vote_of_the_other_shard() {
    let layout = layout(Algorithm::Casgc, 6, 1, None, None);
    let (mut register, _) = pre_written(3);
    let digest = register.servers[0].digest();
    for request in Comparison::new(&layout, Slot(5), &digest, Vec::new()).discard_foreign() {
        register.serve(0, request);
    }
    let left = [VersionDigest { tag: digest.finalized(), finalized: true, element: None }];
    assert_eq!(register.servers[0].digest().versions, left);
}
