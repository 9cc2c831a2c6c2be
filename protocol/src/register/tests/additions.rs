//! One test for each rule that the paper does not have.

use std::time::Duration;

use super::layout;
use super::steered::{Steered, value_of};
use crate::register::*;
use crate::{Algorithm, BlockId, ClientId, Epoch, Moment, NodeId, ObjectId};

const BLOCK: BlockId = BlockId { object: ObjectId { creator: ClientId(1), counter: 1 }, index: 0 };

fn casgc(shortcuts: Shortcuts) -> Steered {
    Steered::new(layout(Algorithm::Casgc, 6, 1, None, None), shortcuts)
}

fn all(_: usize, _: &Request) -> bool {
    true
}

fn is_settled(outcome: &Option<Outcome>) -> bool {
    matches!(outcome, Some(Outcome::Read { tag, highest, .. }) if tag == highest)
}

#[test]
fn an_element_that_comes_after_its_finalize_is_kept() {
    let mut register = casgc(Shortcuts::NONE);
    let tag = register.write("value", |slot, request| slot != 5 || request.element().is_none()).unwrap();
    assert_eq!(register.servers[5].offer(tag), Reply::Missing);
    let element = register.servers[0].element(tag).unwrap().clone();
    assert_eq!(register.serve(5, Request::PreWrite { tag, element }).gossip, Some(tag));
    assert!(register.servers[5].element(tag).is_some());
}

#[test]
fn a_collected_version_is_named_as_such_and_never_comes_back() {
    let mut register = casgc(Shortcuts::ALL);
    let first = register.write("1", all).unwrap();
    let element = register.servers[0].element(first).unwrap().clone();
    let last = (0..50).map(|_| register.write("newer", all).unwrap()).max().unwrap();
    assert!(!register.serve(0, Request::PreWrite { tag: first, element }).changed);
    assert_eq!(
        register.serve(0, Request::FinalizeRead { tag: first }).reply,
        Reply::Collected { finalized: last }
    );
    assert!(casfs_codec::encode(&register.servers[0]).len() < 40, "the metadata is bounded");
    assert_eq!(value_of(register.read(ReadHints { known: Some(first), ..Default::default() }, all)), "newer");
}

#[test]
fn a_client_never_uses_a_tag_twice() {
    let mut register = casgc(Shortcuts::ALL);
    let client = register.client();
    register.drive(&mut client.write("abandoned".into(), Some(Tag::INITIAL)), |slot, _| slot == 0);
    register.drive(&mut client.write("second".into(), Some(Tag::INITIAL)), all);
    assert_eq!(value_of(register.read(Default::default(), all)), "second");
}

#[test]
fn shortcuts_ask_for_no_more_than_is_needed() {
    let mut register = casgc(Shortcuts::ALL);
    let value: Vec<u8> = (0..4096).map(|i| (i / 7) as u8).collect();
    let known = register.write(value.clone(), all);
    let asked = |register: &Steered| {
        register
            .delivered
            .iter()
            .filter(|(_, request)| *request != Request::Query)
            .map(|(slot, _)| *slot)
            .collect::<Vec<_>>()
    };
    assert_eq!(value_of(register.read(Default::default(), all)), value);
    assert_eq!((register.delivered.len(), asked(&register)), (10, vec![0, 1, 2, 3]));

    let part = ReadHints { known, part: Some(Span { offset: 2100, len: 50 }), ..Default::default() };
    assert_eq!(value_of(register.read(part, all)), value[2100..2150]);
    assert_eq!((register.delivered.len(), asked(&register)), (1, vec![2]));
    assert_eq!(
        value_of(register.read(part, |slot, _| slot != 2)),
        value,
        "parity stands in for a late element"
    );
    assert_eq!(
        value_of(register.read(ReadHints { avoid: SlotSet::first(1), known, ..Default::default() }, all)),
        value
    );
    assert_eq!(asked(&register), [1, 2, 3, 4]);

    let around = ReadHints { avoid: SlotSet::from_iter([Slot(2)]), ..part };
    assert_eq!(value_of(register.read(around, all)), value[2100..2150], "the same part of k others");
    assert_eq!(asked(&register), [0, 1, 3, 4]);
    assert_eq!(value_of(register.read(around, |slot, _| slot != 2 && slot != 4)), value);
}

#[test]
fn a_read_takes_one_round_where_the_elements_that_come_with_the_query_will_do() {
    let (mut register, early) =
        (casgc(Shortcuts::ALL), ReadHints { may_fetch_early: true, ..Default::default() });
    register.write("old", all).unwrap();
    assert_eq!(value_of(register.read(early, all)), "old");
    assert!(
        register
            .delivered
            .iter()
            .all(|(_, request)| matches!(request, Request::Query | Request::QueryAndFetch))
    );
    // Server 0 misses the write, and sends an element of the old value.
    register.write("new", |slot, _| slot != 0).unwrap();
    assert_eq!(value_of(register.read(early, all)), "new");
    for late in 0..6 {
        assert_eq!(value_of(register.read(early, |slot, _| slot != late)), "new");
    }
}

fn slots_asked(register: &Steered) -> Vec<usize> {
    register.delivered.iter().map(|(slot, _)| *slot).collect()
}

#[test]
fn a_query_goes_to_only_k_servers_if_they_are_a_large_majority() {
    let early = ReadHints { may_fetch_early: true, ..Default::default() };
    for (n, f, asked) in [(6, 1, 4), (8, 1, 6), (11, 2, 7), (4, 1, 4), (5, 1, 5), (10, 2, 10)] {
        let mut register = Steered::new(layout(Algorithm::Casgc, n, f, None, None), Shortcuts::ALL);
        register.write("value", all).unwrap();
        assert_eq!(value_of(register.read(early, all)), "value");
        assert_eq!(slots_asked(&register), Vec::from_iter(0..asked), "N = {n}");
    }
}

#[test]
fn the_others_are_asked_once_if_one_of_those_k_is_late_or_behind() {
    let early = ReadHints { may_fetch_early: true, ..Default::default() };
    for odd in 0..4 {
        let mut register = casgc(Shortcuts::ALL);
        register.write("old", all).unwrap();
        assert_eq!(value_of(register.read(early, |slot, _| slot != odd)), "old");
        assert_eq!(slots_asked(&register), Vec::from_iter((0..6).filter(|&slot| slot != odd)));

        register.write("new", |slot, _| slot != odd).unwrap();
        assert_eq!(value_of(register.read(early, all)), "new");
        assert_eq!(slots_asked(&register)[..6], [0, 1, 2, 3, 4, 5]);
    }
}

#[test]
fn the_others_are_not_asked_while_all_of_those_k_are_late() {
    let mut register = casgc(Shortcuts::ALL);
    register.write("value", all).unwrap();
    let early = ReadHints { may_fetch_early: true, ..Default::default() };
    assert_eq!(register.read(early, |slot, _| slot >= 4), None);
    assert_eq!(register.delivered, []);
}

#[test]
fn a_read_only_client_reads_past_one_server_that_is_behind_and_one_that_is_down() {
    let layout = layout(Algorithm::Casgc, 6, 1, None, None);
    for (behind, down) in (0..36).map(|pair| (pair / 6, pair % 6)).filter(|(behind, down)| behind != down) {
        let mut register = Steered::new(layout, Shortcuts::ALL);
        register.write("old", all).unwrap();
        let new = register.write("new", |slot, _| slot != behind);
        let read = |register: &mut Steered, may_fetch_early| {
            let hints = ReadHints { may_fetch_early, ..Default::default() };
            register.drive(&mut Client::read_only(ClientId(9), layout).read(hints), |slot, _| slot != down)
        };
        for may_fetch_early in [false, true] {
            assert_eq!(value_of(read(&mut register, may_fetch_early)), "new", "{behind} and {down}");
        }
        let mut dying = register.client().write("half".into(), new);
        register.drive(&mut dying, |slot, _| slot == behind);
        let found = read(&mut register, false);
        assert!(found.is_some() && !is_settled(&found), "{behind} and {down}: {found:?}");
    }
}

/// Each set of servers has the pre-write of a mount that has died, and nobody has its finalize.
#[test]
fn those_k_show_every_write_that_has_finished_or_would_be_kept() {
    let early = ReadHints { may_fetch_early: true, ..Default::default() };
    for holders in 0..64_u32 {
        let mut register = casgc(Shortcuts::ALL);
        let old = register.write("old", all);
        let mut dying = register.client().write("new".into(), old);
        register.drive(&mut dying, |slot, request| holders & 1 << slot != 0 && request.element().is_some());

        let (found, is_hidden) = (register.read(early, all), holders & 0b1111 == 0);
        let shows_only_old = is_settled(&found) && value_of(found.clone()) == "old";
        assert_eq!(shows_only_old, is_hidden, "{holders:06b}");
        assert!(holders.count_ones() < 6 || value_of(found) == "new");
    }
}

#[test]
fn a_fill_takes_one_round_of_a_quorum_and_is_then_read_like_any_write() {
    let mut register = casgc(Shortcuts::ALL);
    let client = register.client();
    assert_eq!(register.drive(&mut client.fill("value".into()), |slot, _| slot < 4), None);
    register.delivered.clear();
    assert!(register.drive(&mut client.fill("value".into()), |slot, _| slot != 0).is_some());
    assert_eq!(register.delivered.len(), 5);
    let found = register.read(Default::default(), |slot, _| slot != 1);
    assert!(is_settled(&found) && value_of(found) == "value");
}

#[test]
fn trimming_waits_for_a_quorum_of_holders_and_for_idleness() {
    let (mut trim_tracker, at) = (TrimTracker::default(), |seconds| Moment(Duration::from_secs(seconds)));
    let [old, new] = [1, 2].map(|counter| Tag { counter, ..Tag::INITIAL });
    (1..=5).for_each(|node| trim_tracker.note(BLOCK, old, NodeId(node), at(0)));
    [1, 2, 3, 4, 4].into_iter().for_each(|node| trim_tracker.note(BLOCK, new, NodeId(node), at(1)));
    trim_tracker.note(BLOCK, old, NodeId(6), at(1));
    let addresses = (1..=6).map(|node| (NodeId(node), String::new())).collect();
    let map =
        crate::ClusterMap::unformed(crate::LayoutChoices::default().resolve(6).unwrap(), &addresses).unwrap();
    trim_tracker.note(BLOCK, new, NodeId(7), at(1));
    assert_eq!(trim_tracker.take_due(&map, at(10)), [], "node7 holds no shard");
    trim_tracker.note(BLOCK, new, NodeId(5), at(1));
    assert_eq!(trim_tracker.take_due(&map, at(2)), []);
    assert_eq!(trim_tracker.take_due(&map, at(10)), [(BLOCK, new)]);
}

/// A mount dies half-way through a write, and the next settles the block as the filesystem does.
#[test]
fn a_half_done_write_takes_effect_before_the_next_read_or_never() {
    for algorithm in Algorithm::ALL {
        let shortcuts = Shortcuts { roll_forward: false, ..Shortcuts::ALL };
        let mut register = Steered::new(layout(algorithm, 6, 1, None, None), shortcuts);
        register.write("old", all).unwrap();
        // Its last phase reaches only server 0, under a counter far above the others.
        let is_last_phase = |request: &Request| match request {
            Request::Put { .. } => algorithm == Algorithm::Abd,
            other => matches!(other, Request::Finalize { .. } | Request::PutMetadata { .. }),
        };
        let mut dying = register.client().write("half".into(), Some(Tag { counter: 1000, ..Tag::INITIAL }));
        assert_eq!(register.drive(&mut dying, |slot, request| slot == 0 || !is_last_phase(request)), None);
        register.epoch = Epoch(1);

        let found = register.read(Default::default(), |slot, _| slot != 0);
        assert!(!is_settled(&found), "{algorithm:?}");
        let Some(Outcome::Read { data, highest, .. }) = found else { panic!() };
        let mut rewrite = register.client().settle(data, highest);
        register.drive(&mut rewrite, |slot, _| slot != 0).unwrap();
        let again = register.read(Default::default(), all);
        assert!(is_settled(&again) && value_of(again) == "old", "{algorithm:?}");
    }
}

#[test]
fn after_an_expulsion_a_replicated_block_needs_no_rewrite_if_all_servers_answer() {
    for algorithm in [Algorithm::Abd, Algorithm::Ldr] {
        let mut register = Steered::new(layout(algorithm, 5, 2, None, None), Shortcuts::ALL);
        register.write("old", all).unwrap();
        assert!(is_settled(&register.read(Default::default(), |slot, _| slot != 0)));
        register.epoch = Epoch(1);
        assert!(is_settled(&register.read(Default::default(), all)));
    }
}

#[test]
fn the_list_of_waiting_readers_is_bounded() {
    let mut waiting = WaitingReaders::default();
    let registered = (0..100_000).filter(|&reader| waiting.register(BLOCK, Tag::INITIAL, reader)).count();
    assert_eq!((registered, waiting.take(BLOCK, Tag::INITIAL, |_| true).len()), (65_536, 65_536));
    assert!(waiting.register(BLOCK, Tag::INITIAL, 0));
}

#[test]
fn a_request_of_another_algorithm_is_an_error_and_changes_nothing() {
    let (old, tag) = (Tag { counter: 1, ..Tag::INITIAL }, Tag { counter: 2, ..Tag::INITIAL });
    let (element, holders) = ((), SlotSet::first(3));
    for algorithm in Algorithm::ALL {
        let layout = layout(algorithm, 6, 1, None, None);
        let mut before = Register::default();
        let restore = Request::Restore { tag: old, finalized: true, holders, element: Some(element) };
        serve(&layout, &mut before, restore).unwrap();
        // A stale request is still one that the algorithm knows.
        for tag in [Tag::INITIAL, old, tag] {
            for request in [
                Request::Query,
                Request::PreWrite { tag, element },
                Request::Finalize { tag },
                Request::FinalizeRead { tag },
                Request::Gossip { tag, held: true },
                Request::Fetch { tag, part: None },
                Request::Trim { tag },
                Request::Delete,
                Request::Get,
                Request::Put { tag, element },
                Request::GetMetadata,
                Request::PutMetadata { tag, holders },
                Request::PutMetadata { tag, holders: SlotSet::default() },
                Request::Restore { tag, finalized: true, holders, element: None },
                Request::Discard { tag },
                Request::Overwrite { tag, element, after: old },
                Request::Abandon { tag },
            ] {
                let mut register = before.clone();
                let is_served = serve(&layout, &mut register, request.clone()).is_ok();
                assert_eq!(is_served, request.is_known_to(algorithm), "{algorithm:?}: {request:?}");
                assert!(is_served || register == before, "{algorithm:?}: {request:?}");
            }
        }
    }
}
