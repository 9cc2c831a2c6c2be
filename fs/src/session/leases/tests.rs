//! The rules for using leases and giving them back, one at a time.

use casfs_protocol::RequestId;
use casfs_protocol::session::MAX_WAITING_REQUESTS;
use casfs_protocol::session::lease::LeaseMode::{Exclusive, Nothing, Pin, Shared};
use casfs_protocol::session::lease::LeaseRequest;

use super::minimum_hold::STREAM_PAUSE;
use super::*;

const FILE: Inode = Inode(7);

fn at(millis: u64) -> Moment {
    Moment(Duration::from_millis(millis))
}

fn holding(mode: LeaseMode) -> Leases {
    let mut leases = Leases::default();
    leases.take(FILE, mode, at(0));
    leases
}

fn use_in(leases: &mut Leases, mode: LeaseMode) -> InUse {
    leases.start_using([(FILE, mode)].into(), Vec::new())
}

/// With everything flushed, and no pin needed.
fn give_up(leases: &mut Leases) -> Vec<(Inode, LeaseMode)> {
    leases.give_up_recalled(|_, _| true, |_, _| true, |_| false)
}

#[test]
fn leases_are_valid_from_when_the_renewal_was_asked_for() {
    let mut leases = Leases::default();
    assert!(!leases.are_valid(at(0)));
    leases.on_renewed(at(1000), 0, at(4000));
    assert_eq!(leases.valid_for(at(4000)), TRUSTED - Duration::from_secs(3));
    assert!(!leases.are_valid(at(1000) + TRUSTED));
    // Neither a late answer nor one from the future changes that.
    leases.on_renewed(at(500), 0, at(4000));
    assert!(leases.are_valid(at(999) + TRUSTED));
    leases.on_renewed(at(60_000), 0, at(4000));
    assert_eq!(leases.valid_for(at(4000)), TRUSTED);
}

#[test]
fn a_recalled_lease_serves_only_those_who_use_it_already() {
    let mut leases = holding(Exclusive);
    leases.recall(FILE, Shared);
    assert!(!leases.try_use(FILE, Exclusive, || false, at(1)));
    assert!(leases.try_use(FILE, Exclusive, || true, at(1)));
    assert!(leases.try_use(FILE, Shared, || false, at(2)));
    assert_eq!(leases.last_used(FILE), at(2));
    leases.recall(FILE, Pin);
    assert!(!leases.try_use(FILE, Shared, || false, at(3)));
}

#[test]
fn a_recall_waits_for_the_users_and_for_the_flush() {
    let mut leases = holding(Exclusive);
    let reader = use_in(&mut leases, Shared);
    leases.recall(FILE, Pin);
    assert_eq!(give_up(&mut leases), []);
    assert!(leases.stop_using(reader, at(0)));
    assert_eq!(leases.give_up_recalled(|_, _| false, |_, _| true, |_| false), []);
    assert_eq!(leases.give_up_recalled(|_, _| true, |_, _| false, |_| false), []);
    assert_eq!(give_up(&mut leases), [(FILE, Nothing)]);
    assert!(leases.claims().is_empty() && !leases.has_recalls());
}

#[test]
fn a_downgrade_waits_for_writers_but_not_for_readers() {
    let mut leases = holding(Exclusive);
    let (reader, writer) = (use_in(&mut leases, Shared), use_in(&mut leases, Exclusive));
    let generation = leases.generation(FILE);
    leases.recall(FILE, Shared);
    assert_eq!(give_up(&mut leases), []);
    assert!(leases.stop_using(writer, at(0)));
    assert_eq!(give_up(&mut leases), [(FILE, Shared)]);
    assert_eq!(leases.generation(FILE), generation, "cached blocks outlast a downgrade");
    assert!(!leases.stop_using(reader, at(0)));
}

#[test]
fn a_lease_that_comes_back_has_a_new_generation_and_replaces_the_pin() {
    let mut leases = holding(Shared);
    let first = leases.generation(FILE);
    leases.recall(FILE, Pin);
    assert_eq!(leases.give_up_recalled(|_, _| true, |_, _| true, |_| true), [(FILE, Pin)]);
    assert_eq!(leases.claims(), [(FILE, Pin)]);
    leases.take(FILE, Shared, at(1));
    leases.take_pin(FILE);
    assert_eq!(leases.claims(), [(FILE, Shared)]);
    assert_ne!(leases.generation(FILE), first);
}

#[test]
fn a_grant_that_crossed_a_release_is_void() {
    let mut leases = Leases::default();
    let released = [Released { inode: FILE, keep: Nothing, name_ttl: Duration::ZERO }];
    assert_eq!(leases.announce(&released), [ToLeader::Release(released.into())]);
    assert!(!leases.grant_stands(FILE, 0));
    assert!(leases.grant_stands(FILE, 1) && leases.grant_stands(Inode(8), 0));
    leases.forget_stream();
    assert!(leases.grant_stands(FILE, 0), "each stream counts from zero");
}

#[test]
fn unlinked_inodes_and_pins_go_back_once_nobody_needs_them() {
    let (mut leases, pinned) = (holding(Exclusive), Inode(8));
    leases.note_links(FILE, 0);
    leases.take_pin(pinned);
    assert_eq!(leases.give_up_unused(Vec::new(), |_| true, at(1)), []);
    assert!(!leases.has_recalls());
    assert_eq!(leases.give_up_unused(vec![pinned], |_| false, at(2)), [pinned]);
    assert_eq!(give_up(&mut leases), [(FILE, Nothing)]);
}

#[test]
fn a_file_that_is_linked_again_keeps_its_lease() {
    let mut leases = holding(Exclusive);
    leases.note_links(FILE, 0);
    leases.note_links(FILE, 1);
    leases.give_up_unused(Vec::new(), |_| false, at(1));
    assert!(!leases.has_recalls());
}

#[test]
fn only_a_stream_that_has_the_lease_delays_another_writer() {
    let mut leases = holding(Shared);
    leases.begin_large_write(FILE);
    assert!(!leases.delays_recall(FILE, Pin, JUST_NOW, at(100)));
    leases.take(FILE, Exclusive, at(100));
    assert!(leases.delays_recall(FILE, Pin, JUST_NOW, at(160)));
    assert!(!leases.delays_recall(FILE, Shared, JUST_NOW, at(160)));
    leases.end_large_write(FILE, at(200));
    assert!(leases.delays_recall(FILE, Pin, JUST_NOW, at(201)));
    assert!(!leases.delays_recall(FILE, Pin, JUST_NOW, at(200) + STREAM_PAUSE));
}

#[test]
fn a_busy_reader_gets_a_turn_that_outlasts_one_slow_call() {
    let mut leases = Leases::default();
    leases.take(FILE, Shared, at(100));
    assert_eq!([100, 102].map(|now| leases.delays_recall(FILE, Pin, CALL_PAUSE, at(now))), [true, false]);
    let slow = use_in(&mut leases, Shared);
    leases.stop_using(slow, at(120));
    for (now, is_delayed) in [(125, true), (135, false)] {
        assert!(leases.try_use(FILE, Shared, || false, at(now)));
        assert_eq!(leases.delays_recall(FILE, Pin, CALL_PAUSE, at(now)), is_delayed);
    }
}

#[test]
fn a_writer_that_was_interrupted_asks_for_the_exclusive_lease_and_a_turn_that_is_worth_the_handover() {
    let mut leases = holding(Exclusive);
    leases.note_change(FILE, at(10));
    leases.end_turn(FILE, at(10));
    leases.recall(FILE, Pin);
    assert_eq!(leases.mode_to_ask_for(FILE, Shared, at(11)), Exclusive);
    give_up(&mut leases);
    leases.note_handed_over(FILE, at(18));
    assert_eq!([20, 2000].map(|now| leases.mode_to_ask_for(FILE, Shared, at(now))), [Exclusive, Shared]);

    leases.take(FILE, Exclusive, at(100));
    assert!(leases.is_within_turn(&[(FILE, Shared), (Inode(8), Shared)].into()));
    for (now, is_delayed) in [(125, true), (151, false)] {
        assert!(leases.try_use(FILE, Shared, || false, at(now)));
        assert_eq!(leases.delays_recall(FILE, Pin, CALL_PAUSE, at(now)), is_delayed);
    }
    leases.end_turn(FILE, at(151));
    leases.recall(FILE, Pin);
    assert!(!leases.is_within_turn(&[(FILE, Shared)].into()));
    assert_eq!(leases.mode_to_ask_for(FILE, Shared, at(152)), Shared, "this turn has changed nothing");
}

#[test]
fn a_writer_counts_as_interrupted_also_when_its_lease_goes_in_two_steps() {
    let mut leases = holding(Exclusive);
    leases.note_change(FILE, at(10));
    for (keep, now) in [(Shared, 10), (Pin, 15)] {
        leases.end_turn(FILE, at(now));
        leases.recall(FILE, keep);
        if keep == Shared {
            leases.mode_to_ask_for(FILE, Exclusive, at(now));
        }
        assert_eq!(give_up(&mut leases).len(), 1);
        leases.note_handed_over(FILE, at(now + 4));
    }
    assert_eq!(leases.mode_to_ask_for(FILE, Shared, at(20)), Exclusive);
}

#[test]
fn a_writer_that_has_waited_in_a_crowd_loses_neither_its_turn_nor_its_mode_to_a_short_pause() {
    for (waited, is_crowd) in [(60, false), (400, true)] {
        let mut leases = Leases::default();
        leases.note_wait(FILE, Duration::from_millis(waited), at(500));
        leases.take(FILE, Shared, at(500));
        assert!(!leases.delays_recall(FILE, Pin, CALL_PAUSE, at(505)), "a reader would hold up the writers");
        leases.take(FILE, Exclusive, at(510));
        leases.note_change(FILE, at(510));
        assert_eq!(leases.delays_recall(FILE, Pin, CALL_PAUSE, at(515)), is_crowd);
        assert!(!leases.delays_recall(FILE, Pin, CALL_PAUSE, at(521)));
        leases.end_turn(FILE, at(521));
        leases.recall(FILE, Pin);
        give_up(&mut leases);
        leases.note_handed_over(FILE, at(525));
        assert_eq!(leases.mode_to_ask_for(FILE, Shared, at(526)), if is_crowd { Exclusive } else { Shared });
    }
}

#[test]
fn a_turn_in_a_crowd_lasts_until_its_first_change_and_is_shorter_after_a_longer_wait() {
    let turn_millis = |waited: u64, changes_from: u64| {
        let mut leases = Leases::default();
        leases.note_wait(FILE, Duration::from_millis(waited), at(0));
        leases.take(FILE, Exclusive, at(0));
        (0..).find(|&now| {
            if now >= changes_from {
                assert!(leases.try_use(FILE, Exclusive, || false, at(now)));
                leases.note_change(FILE, at(now));
            }
            !leases.delays_recall(FILE, Pin, CALL_PAUSE, at(now))
        })
    };
    assert_eq!([500, 1000, 9000].map(|waited| turn_millis(waited, 0)), [50, 25, 10].map(Some));
    assert_eq!([30, 99].map(|first_change| turn_millis(1000, first_change)), [30, 50].map(Some));
}

#[test]
fn a_wait_that_is_long_because_handovers_are_slow_does_not_shorten_the_turn() {
    let mut leases = holding(Exclusive);
    leases.note_change(FILE, at(10));
    leases.end_turn(FILE, at(10));
    leases.recall(FILE, Pin);
    leases.mode_to_ask_for(FILE, Exclusive, at(10));
    give_up(&mut leases);
    leases.note_handed_over(FILE, at(400));
    leases.note_wait(FILE, Duration::from_millis(890), at(900));
    leases.take(FILE, Exclusive, at(900));
    leases.note_change(FILE, at(900));
    let is_delayed = [949, 950].map(|now| leases.delays_recall(FILE, Pin, Duration::MAX, at(now)));
    assert_eq!(is_delayed, [true, false]);
}

#[test]
fn a_shared_lease_is_kept_for_its_upgrade_only_in_a_crowd_and_only_for_a_turn() {
    for (waited, is_crowd) in [(60, false), (400, true)] {
        let mut leases = Leases::default();
        leases.note_wait(FILE, Duration::from_millis(waited), at(500));
        leases.take(FILE, Shared, at(500));
        assert_eq!([549, 550].map(|now| leases.is_kept_for_upgrade(FILE, Pin, at(now))), [is_crowd, false]);
    }
}

#[test]
fn requests_are_bounded_and_repeated_until_they_are_granted() {
    let mut requests = Requests::default();
    let ids = (0..MAX_WAITING_REQUESTS as u64).map(RequestId);
    let sent: Vec<_> = ids.collect();
    sent.iter().for_each(|&id| requests.add(id, LeaseRequest::default(), Some(id.0), at(0)));
    assert!(requests.is_full() && !requests.has_room_to_speculate());
    assert_eq!(requests.remove(RequestId(0)), Some(0));
    assert_eq!(requests.remove(RequestId(0)), None);
    assert!(!requests.is_full());
    assert_eq!(requests.all().map(|(id, _)| id).collect::<Vec<_>>(), sent[1..]);
}
