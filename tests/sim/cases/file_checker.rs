//! The check of the shared file accepts what a crash may leave, and refuses the rest.

use crate::common::change::Change::{self, Append, Punch, Truncate, Write};
use crate::common::file_history::FileHistory;

fn change(history: &mut FileHistory, mount: u32, change: Change) {
    history.begin_change(mount, change);
    history.end_change(mount, true);
}

/// Mount 1 syncs `[1, 2, 3]` and makes `unsynced` changes. Returns whether `reader` may then see `reads`.
fn allows(unsynced: &[Change], reader: u32, reads: &[&[u32]]) -> bool {
    let mut history = FileHistory::default();
    change(&mut history, 1, Append(vec![1, 2, 3]));
    history.note_sync(1);
    unsynced.iter().for_each(|next| change(&mut history, 1, next.clone()));
    for found in reads {
        history.begin_read(reader);
        history.end_read(reader, found.to_vec());
    }
    history.check().is_ok()
}

#[test]
fn a_crash_keeps_a_prefix_of_whole_appends_and_all_that_was_synced() {
    let after_a_crash = |found: &[u32]| allows(&[Append(vec![4, 5]), Append(vec![6])], 2, &[found]);
    assert_eq!([&[1, 2, 3][..], &[1, 2, 3, 4, 5], &[1, 2, 3, 4, 5, 6]].map(after_a_crash), [true; 3]);
    assert_eq!([&[][..], &[1, 2, 3, 4], &[1, 2, 3, 6], &[1, 2, 3, 0, 0]].map(after_a_crash), [false; 4]);
}

#[test]
fn a_truncate_happens_wholly_or_not_at_all() {
    let after_a_crash = |found: &[u32]| allows(&[Truncate(1), Append(vec![4]), Truncate(4)], 2, &[found]);
    assert_eq!([&[1, 2, 3][..], &[1], &[1, 4], &[1, 4, 0, 0]].map(after_a_crash), [true; 4]);
    assert_eq!([&[1, 4, 0][..], &[1, 4, 3], &[1, 4, 3, 0]].map(after_a_crash), [false; 3]);
}

#[test]
fn a_block_is_old_or_new_and_keeps_what_is_read_first() {
    let changes = [Punch(0..2), Write { at: 0, cells: vec![7] }];
    assert!(allows(&changes, 2, &[&[0, 0, 3], &[0, 0, 3]]));
    assert!(!allows(&changes, 2, &[&[7, 2, 3]]) && !allows(&changes, 2, &[&[1, 2, 3], &[7, 0, 3]]));
    assert!(
        allows(&changes, 1, &[&[7, 0, 3]]) && !allows(&changes, 1, &[&[1, 2, 3]]),
        "the writer's own read"
    );
}

#[test]
fn concurrent_appends_go_in_either_order_but_do_not_mix() {
    let is_allowed = |found: &[u32]| {
        let mut history = FileHistory::default();
        history.begin_change(1, Append(vec![1, 2]));
        change(&mut history, 2, Append(vec![3]));
        history.end_change(1, true);
        [1, 2].into_iter().for_each(|mount| history.note_sync(mount));
        history.begin_read(3);
        history.end_read(3, found.to_vec());
        history.check().is_ok()
    };
    assert_eq!([&[1, 2, 3][..], &[3, 1, 2], &[1, 3, 2], &[3, 2]].map(is_allowed), [true, true, false, false]);
}
