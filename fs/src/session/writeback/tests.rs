//! What is sent when, and what has to wait for what.

use casfs_protocol::namespace::{Op, Timestamp};
use casfs_protocol::{ClientId, ObjectId};

use super::dirty::{MAX_AGE_TICKS, MAX_DIRTY_BYTES};
use super::space::REPORT_LAG;
use super::*;

const FILE: Inode = Inode(7);
const OTHER: Inode = Inode(8);

impl Writeback {
    fn append<const R: usize, const C: usize>(
        &mut self,
        change: Change,
        relied_on: [Inode; R],
        changed: [Inode; C],
    ) -> Seq {
        self.append_in(Order::After, change, relied_on, changed)
    }
}

fn block(index: u64) -> BlockId {
    BlockId { object: ObjectId { creator: ClientId(1), counter: 1 }, index }
}

/// A change that is never merged with its neighbour.
fn change(inode: Inode) -> Change {
    Change { now: Timestamp::default(), op: Op::Punch { inode, blocks: 0..0 } }
}

fn dirty(writeback: &mut Writeback, index: u64, bytes: usize, finishes: bool) {
    let key = (FILE, LeaseGeneration::default(), block(index));
    writeback.change_block(
        key,
        finishes,
        || (Bytes::new(), Basis::Hole),
        |value| value.bytes = vec![1; bytes].into(),
    );
}

/// A change to `FILE` that exposes one block.
fn write(writeback: &mut Writeback, index: u64) -> Seq {
    let seq = writeback.append(change(FILE), [], [FILE]);
    dirty(writeback, index, 100, false);
    seq
}

/// Returns how many blocks that leaves clean.
fn land(writeback: &mut Writeback, flush: &Flush) -> usize {
    let (written, mut cleaned) = (flush.writes.iter().flatten().map(|(block, _)| (*block, Tag::INITIAL)), 0);
    writeback.on_written(written, 0, |_, _, _| cleaned += 1);
    cleaned
}

fn commit(writeback: &mut Writeback) -> Vec<Change> {
    let batch = writeback.flush(Due::Tick).batch.expect("a batch is due");
    writeback.on_committed(batch.number);
    batch.changes
}

#[test]
fn a_change_and_all_after_it_wait_for_its_data() {
    let mut writeback = Writeback::default();
    let earliest = writeback.append(change(OTHER), [], [OTHER]);
    write(&mut writeback, 0);
    let last = writeback.append(change(OTHER), [], [OTHER]);
    assert!(writeback.request(Goal::all_of(last)) && !writeback.request(Goal::all_of(last)));

    let flush = writeback.flush(Due::Requested);
    assert!(flush.batch.is_none(), "one batch will do for this wait");
    assert!(writeback.request(Goal::all_of(earliest)));
    let first = writeback.flush(Due::Requested).batch.expect("the first change needs no data");
    assert_eq!(first.changes, [change(OTHER)]);
    writeback.on_committed(first.number);
    assert!(writeback.flush(Due::Tick).batch.is_none());

    assert_eq!(land(&mut writeback, &flush), 1);
    assert!(!writeback.has_reached(Goal::all_of(last)));
    assert_eq!(commit(&mut writeback), [change(FILE), change(OTHER)]);
    assert!(writeback.has_reached(Goal::all_of(last)));
}

#[test]
fn one_batch_is_in_flight_until_its_own_answer_comes() {
    let mut writeback = Writeback::default();
    let seq = writeback.append(change(FILE), [OTHER], [FILE]);
    let batch = writeback.flush(Due::Tick).batch.expect("a tick sends the journal");
    writeback.append(change(FILE), [], []);
    writeback.on_committed(batch.number.next());
    assert!(writeback.flush(Due::Tick).batch.is_none());
    assert_eq!(writeback.batch_in_flight(), Some(&batch));
    assert_eq!(writeback.uncommitted_inodes().collect::<Vec<_>>(), [FILE]);
    assert_eq!((writeback.last_relied_on(OTHER), writeback.last_changed(OTHER)), (seq, Seq::default()));
    writeback.on_committed(batch.number);
    assert_eq!(writeback.committed(), seq);
}

#[test]
fn a_block_that_changes_during_its_write_goes_again_afterwards() {
    let mut writeback = Writeback::default();
    let first = write(&mut writeback, 0);
    writeback.request(Goal::all_of(first));
    let flush = writeback.flush(Due::Requested);
    assert!(matches!(flush.writes[0][..], [(_, Task::Fill { .. })]));

    let second = write(&mut writeback, 0);
    writeback.request(Goal::all_of(second));
    assert!(writeback.flush(Due::Requested).writes.is_empty());
    assert_eq!(land(&mut writeback, &flush), 0);
    let again = writeback.flush(Due::Requested);
    assert!(
        matches!(again.writes[0][..], [(_, Task::Write { known: Some(_), .. })]),
        "a block is filled once"
    );
    assert_eq!(again.batch.map(|batch| batch.changes.len()), Some(1));
}

#[test]
fn a_block_goes_when_it_has_rested_for_a_tick_or_is_old() {
    let mut writeback = Writeback::default();
    write(&mut writeback, 0);
    let mut tick = |index| {
        write(&mut writeback, index);
        writeback
            .flush(Due::Tick)
            .writes
            .concat()
            .into_iter()
            .map(|(block, _)| block.index)
            .collect::<Vec<_>>()
    };
    assert_eq!([tick(1), tick(1)], [vec![], vec![0]]);
    assert!((3..MAX_AGE_TICKS).all(|_| tick(1).is_empty()));
    assert_eq!(tick(1), [1]);
}

#[test]
fn finished_blocks_go_in_groups() {
    let mut writeback = Writeback::default();
    writeback.append(change(FILE), [], [FILE]);
    dirty(&mut writeback, 0, GROUP_BYTES / 2, true);
    assert!(!writeback.has_finished_group());
    (1..4).for_each(|index| dirty(&mut writeback, index, GROUP_BYTES / 2, index < 3));
    assert!(writeback.has_finished_group());
    assert_eq!(writeback.flush(Due::Finished).writes.iter().map(Vec::len).collect::<Vec<_>>(), [2, 1]);
}

#[test]
fn fdatasync_of_an_overwrite_does_not_wait_for_its_timestamps() {
    let mut writeback = Writeback::default();
    writeback.append(change(FILE), [], [FILE]);
    commit(&mut writeback);
    writeback.append_overwrite(FILE, Some(change(FILE)));
    dirty(&mut writeback, 0, 100, false);
    let [data, all] = [Durability::Data, Durability::All].map(|durability| writeback.goal(FILE, durability));
    writeback.request(data);
    let flush = writeback.flush(Due::Requested);
    assert!(flush.batch.is_none() && !writeback.has_reached(data));
    land(&mut writeback, &flush);
    assert!(writeback.has_reached(data) && !writeback.has_reached(all));
    commit(&mut writeback);
    assert!(writeback.has_reached(all));
}

#[test]
fn an_overwrite_without_timestamps_needs_no_batch() {
    let mut writeback = Writeback::default();
    let seq = writeback.append_overwrite(FILE, None);
    dirty(&mut writeback, 0, 100, false);
    writeback.request(Goal::all_of(seq));
    let flush = writeback.flush(Due::Requested);
    land(&mut writeback, &flush);
    assert!(flush.batch.is_none() && writeback.has_reached(Goal::all_of(seq)));
}

#[test]
fn a_block_is_being_cut_until_the_truncate_has_committed() {
    let mut writeback = Writeback::default();
    let cut = writeback.append(change(FILE), [], [FILE]);
    writeback.note_cut(block(3));
    writeback.append(change(FILE), [], [FILE]);
    assert_eq!([3, 2].map(|index| writeback.pending_cut(block(index))), [Some(Goal::all_of(cut)), None]);
    commit(&mut writeback);
    assert_eq!(writeback.pending_cut(block(3)), None);
}

#[test]
fn a_change_waits_for_the_data_of_one_that_goes_along_with_it() {
    let mut writeback = Writeback::default();
    writeback.append(change(FILE), [], [FILE]);
    let both = writeback.append_in(Order::Along, change(FILE), [], [FILE]);
    dirty(&mut writeback, 0, 100, false);
    writeback.request(Goal::all_of(both));
    let flush = writeback.flush(Due::Requested);
    assert!(flush.batch.is_none());
    land(&mut writeback, &flush);
    assert_eq!(commit(&mut writeback).len(), 2);
}

#[test]
fn dirty_data_and_the_journal_are_bounded() {
    let mut writeback = Writeback::default();
    let oldest = writeback.append(change(FILE), [], [FILE]);
    dirty(&mut writeback, 0, MAX_DIRTY_BYTES, false);
    assert_eq!(writeback.wait_before_write(OTHER, Moment::default()).map(|goal| goal.data), Some(oldest));
    let appended = (0..1_000_000).take_while(|_| {
        writeback.append(change(FILE), [], []);
        writeback.wait_before_change().is_none()
    });
    assert!(appended.count() < 1_000_000);
}

#[test]
fn writes_count_against_the_share_until_a_report_can_show_them() {
    let (mut writeback, start) = (Writeback::default(), Moment::default());
    let space = Space { share_bytes: 1000, ..Space::default() };
    writeback.on_space_reported(space, start);
    assert_eq!([1000, 1001].map(|bytes| writeback.room_for(bytes)), [Room::Enough, Room::Full]);
    writeback.on_written([], 600, |_, _, _| {});
    writeback.on_space_reported(space, start);
    assert_eq!([400, 401].map(|bytes| writeback.room_for(bytes)), [Room::Enough, Room::Unsure]);
    writeback.on_space_reported(space, start + REPORT_LAG);
    assert_eq!(writeback.room_for(1000), Room::Enough);
}

#[test]
fn a_new_block_that_is_cut_and_changed_is_mapped_only_together_with_the_truncate() {
    let mut writeback = Writeback::default();
    let mapped = writeback.append(change(FILE), [], [FILE]);
    dirty(&mut writeback, 0, 100, true);
    write(&mut writeback, 1);
    writeback.append(change(FILE), [], [FILE]);
    writeback.note_cut(block(0));
    assert!(writeback.lift_cut(block(0)) && writeback.pending_cut(block(0)).is_none());

    let first = writeback.flush(Due::Finished);
    assert_eq!(land(&mut writeback, &first), 1);
    assert!(writeback.flush(Due::Tick).batch.is_none(), "the truncate waits for the other block");
    writeback.request(Goal::all_of(mapped));
    let second = writeback.flush(Due::Requested);
    assert_eq!(land(&mut writeback, &second), 1, "a wait for the first change needs the data of all");
    assert_eq!(writeback.flush(Due::Requested).batch.map(|batch| batch.changes.len()), Some(3));
}

#[test]
fn a_cut_stays_on_a_block_that_has_been_sent_or_was_mapped_too_long_ago() {
    for (is_sent, changes_between) in [(true, 0), (false, 2000)] {
        let mut writeback = Writeback::default();
        let mapped = write(&mut writeback, 0);
        if is_sent {
            writeback.request(Goal::all_of(mapped));
            assert_eq!(writeback.flush(Due::Requested).writes.len(), 1);
        }
        (0..=changes_between).for_each(|_| _ = writeback.append(change(FILE), [], [FILE]));
        writeback.note_cut(block(0));
        assert!(!writeback.lift_cut(block(0)) && writeback.pending_cut(block(0)).is_some());
    }
}

#[test]
fn a_full_batch_does_not_end_among_changes_that_commit_together() {
    let mut writeback = Writeback::default();
    writeback.append(change(OTHER), [], [OTHER]);
    let in_flight = writeback.flush(Due::Tick).batch.expect("a tick sends the journal");
    let filling = casfs_protocol::session::MAX_BATCH_BYTES / change(OTHER).weight_bytes();
    (0..filling).for_each(|_| _ = writeback.append(change(OTHER), [], [OTHER]));
    write(&mut writeback, 0);
    (0..10).for_each(|_| _ = writeback.append(change(FILE), [], [FILE]));
    writeback.note_cut(block(0));
    assert!(writeback.lift_cut(block(0)));
    let last = writeback.append(change(OTHER), [], [OTHER]);
    writeback.request(Goal::all_of(last));
    let flush = writeback.flush(Due::Requested);
    land(&mut writeback, &flush);
    writeback.on_committed(in_flight.number);
    assert_eq!(commit(&mut writeback).len(), filling + 11);
}

#[test]
fn changes_that_commit_together_take_no_more_in_once_their_first_data_has_landed() {
    let mut writeback = Writeback::default();
    writeback.append(change(FILE), [], [FILE]);
    dirty(&mut writeback, 0, 100, true);
    write(&mut writeback, 1);
    let cut = |writeback: &mut Writeback, index| {
        writeback.append(change(FILE), [], [FILE]);
        writeback.note_cut(block(index));
        writeback.lift_cut(block(index))
    };
    assert!(cut(&mut writeback, 0) && cut(&mut writeback, 1));
    let flush = writeback.flush(Due::Finished);
    assert_eq!(land(&mut writeback, &flush), 1);
    assert!(!cut(&mut writeback, 1), "two files could take turns to hold the journal back");
}
