//! The lease table, the roster and the locks, each against its rules.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::time::Duration;

use casfs_protocol::namespace::Name;
use casfs_protocol::session::lease::{
    Barred, Catalog, Existence, LEASE, LeaseMode, LeaseRequest, LeaseTable,
};
use casfs_protocol::session::lock::{Lock, LockKind, LockOwner, LockTable, MAX_LOCKS_PER_CLIENT};
use casfs_protocol::session::lock_queue::LockQueue;
use casfs_protocol::session::roster::{Admission, Roster};
use casfs_protocol::session::{LockAnswer, LockMode, LockRequest};
use casfs_protocol::{ClientId, Inode, Moment, RequestId};
use rand::{Rng, SeedableRng, rngs::SmallRng};

const A: ClientId = ClientId(1);
const B: ClientId = ClientId(2);
const ORPHAN: Inode = Inode(99);

/// Every name in directory `n` leads to inode `n + 1`.
struct Chain;

impl Catalog for Chain {
    type Error = Infallible;

    fn child(&self, dir: Inode, _: &Name) -> Result<Option<Inode>, Infallible> {
        Ok(Some(dir.next()))
    }

    fn existence(&self, inode: Inode) -> Result<Existence, Infallible> {
        Ok(if inode == ORPHAN { Existence::Orphan } else { Existence::Linked })
    }
}

#[test]
fn leases_never_conflict_and_no_request_starves() {
    for seed in 0..200 {
        let (mut random, mut table) = (SmallRng::seed_from_u64(seed), LeaseTable::default());
        let (mut held, mut recalled, mut waiting) =
            (BTreeMap::<(Inode, ClientId), LeaseMode>::new(), Vec::new(), BTreeMap::new());
        for step in 0..1000 {
            let client = ClientId(random.random_range(1..=4));
            if let std::collections::btree_map::Entry::Vacant(idle) = waiting.entry(client) {
                let mut want = || {
                    (
                        Inode(random.random_range(1..5)),
                        if random.random() { LeaseMode::Shared } else { LeaseMode::Exclusive },
                    )
                };
                let ((dir, mode), other) = (want(), want());
                let names = vec![(dir, Name::new(b"x").unwrap(), want().1)];
                table.request(
                    client,
                    RequestId(step),
                    LeaseRequest { inodes: [other, (dir, mode)].into(), names, ..LeaseRequest::default() },
                );
                idle.insert(step);
            }
            if !recalled.is_empty() {
                let (client, inode, keep) = recalled.swap_remove(random.random_range(0..recalled.len()));
                held.entry((inode, client)).and_modify(|mode| *mode = (*mode).min(keep));
                table.release(client, inode, keep);
            }
            let Ok(decisions) = table.decide(&Chain);
            for granted in decisions.granted {
                waiting.remove(&granted.client);
                assert!(granted.modes[&granted.request.names[0].0.next()] >= granted.request.names[0].2);
                for (inode, mode) in granted.modes {
                    held.entry((inode, granted.client))
                        .and_modify(|had| *had = mode.max(*had))
                        .or_insert(mode);
                }
            }
            recalled.extend(
                decisions.recalls.into_iter().flat_map(|(client, all)| {
                    all.into_iter().map(move |(inode, keep)| (client, inode, keep))
                }),
            );
            for (&(inode, writer), _) in held.iter().filter(|(_, mode)| **mode == LeaseMode::Exclusive) {
                assert!(
                    held.iter().all(|(&(other, holder), &mode)| other != inode
                        || holder == writer
                        || mode <= LeaseMode::Pin),
                    "seed {seed}"
                );
            }
            assert!(waiting.values().all(|since| step - since < 60), "seed {seed}: a request starves");
        }
    }
}

#[test]
fn an_orphan_can_be_had_only_while_somebody_holds_it() {
    let ask = |table: &mut LeaseTable| {
        table.request(
            B,
            RequestId(1),
            LeaseRequest { inodes: [(ORPHAN, LeaseMode::Exclusive)].into(), ..LeaseRequest::default() },
        );
        let Ok(decisions) = table.decide(&Chain);
        assert!(decisions.recalls.is_empty(), "a pin is never recalled");
        decisions.granted[0].modes[&ORPHAN]
    };
    let mut table = LeaseTable::default();
    assert_eq!(ask(&mut table), LeaseMode::Nothing);
    table.record(A, ORPHAN, LeaseMode::Pin);
    assert_eq!(ask(&mut table), LeaseMode::Exclusive);
}

fn at(seconds: u64) -> Moment {
    Moment(Duration::from_secs(seconds))
}

#[test]
fn a_silent_client_goes_after_exactly_one_lease_if_it_is_in_the_way_and_else_after_ten_minutes() {
    let (mut roster, none, only_a) = (Roster::default(), BTreeSet::new(), BTreeSet::from([A]));
    [A, B].into_iter().for_each(|client| roster.add(client, true, at(0)));
    assert_eq!(roster.condemn(&only_a, &none, true, Moment(LEASE - Duration::from_nanos(1))), []);
    assert_eq!(roster.condemn(&only_a, &none, true, Moment(LEASE)), [A]);
    assert!(!roster.renew(A, 0, Moment(LEASE)) && roster.admit(A, 9) != Admission::Admitted);
    assert_eq!(roster.condemn(&none, &none, true, at(599)), []);
    assert_eq!(roster.condemn(&none, &none, true, at(600)), [B]);
}

#[test]
fn a_new_leader_waits_for_every_client_to_reclaim_or_run_out() {
    let (mut roster, none) = (Roster::default(), BTreeSet::new());
    [A, B].into_iter().for_each(|client| roster.add(client, false, at(0)));
    assert_eq!([2, 1].map(|attempt| roster.admit(A, attempt)), [Admission::Admitted, Admission::Outdated]);
    roster.mark_reclaimed(A);
    assert_eq!(roster.condemn(&none, &none, true, at(10)), [B]);
    assert!(!roster.is_complete(), "not before the expulsion has committed");
    roster.remove(B);
    assert!(roster.is_complete());
}

#[test]
fn a_client_that_sits_on_a_recall_goes_unless_it_progresses_or_cannot() {
    let expelled_at = |progresses: bool, can_flush| {
        let mut roster = Roster::default();
        roster.add(A, true, at(0));
        (0..100).find(|&second| {
            roster.renew(A, if progresses { second } else { 0 }, at(second));
            !roster.condemn(&[A].into(), &BTreeSet::new(), can_flush, at(second)).is_empty()
        })
    };
    assert_eq!(
        [expelled_at(false, true), expelled_at(true, true), expelled_at(false, false)],
        [Some(40), None, None]
    );
}

fn lock(kind: LockKind, first: u64, last: u64) -> Lock {
    Lock { owner: LockOwner(1), kind, first, last, pid: 1 }
}

#[test]
fn lock_ranges_split_and_join_like_single_bytes() {
    let (mut random, mut table, mut bytes) =
        (SmallRng::seed_from_u64(1), LockTable::default(), [LockKind::Unlock; 24]);
    for _ in 0..20_000 {
        let (kind, first) = (
            [LockKind::Unlock, LockKind::Read, LockKind::Write][random.random_range(0..3)],
            random.random_range(0..24),
        );
        let last = random.random_range(first..24.min(first + 8));
        table.set(Inode::ROOT, A, lock(kind, first as u64, last as u64));
        bytes[first..=last].fill(kind);
        for (byte, &kind) in (0..).zip(&bytes) {
            assert_eq!(
                table
                    .conflicts(Inode::ROOT, B, lock(LockKind::Write, byte, byte))
                    .map(|(_, held)| held.kind)
                    .max()
                    .unwrap_or(LockKind::Unlock),
                kind
            );
        }
        assert_eq!(
            table.count(A),
            bytes.chunk_by(|a, b| a == b).filter(|run| run[0] != LockKind::Unlock).count()
        );
    }
}

#[test]
fn unlocking_cannot_split_ranges_past_the_limit() {
    let mut queue = LockQueue::default();
    (0..MAX_LOCKS_PER_CLIENT as u64)
        .for_each(|inode| queue.record(A, Inode(inode), lock(LockKind::Write, 0, 9)));
    let mut answer = |wanted| {
        queue.request(
            A,
            RequestId(1),
            LockRequest { inode: Inode(0), lock: wanted, mode: LockMode::Try, wants_delegation: false },
        );
        queue.decide(|_| false)[0].2
    };
    assert_eq!(answer(lock(LockKind::Unlock, 5, 5)), LockAnswer::TooMany);
    assert_eq!(answer(lock(LockKind::Unlock, 5, 9)), LockAnswer::Clear);
}

#[test]
fn a_request_within_a_turn_passes_the_queue_only_for_what_its_client_holds() {
    let (mut table, [dir, other]) = (LeaseTable::default(), [1, 5].map(Inode));
    let exclusive = |inodes: &[Inode]| LeaseRequest {
        inodes: inodes.iter().map(|&inode| (inode, LeaseMode::Exclusive)).collect(),
        ..LeaseRequest::default()
    };
    let granted = |table: &mut LeaseTable| {
        let Ok(decisions) = table.decide(&Chain);
        Vec::from_iter(decisions.granted.iter().map(|granted| granted.id.0))
    };
    table.record(A, dir, LeaseMode::Exclusive);
    table.request(B, RequestId(1), exclusive(&[dir, other]));
    table.request(A, RequestId(2), exclusive(&[dir]));
    table.request_within_turn(A, RequestId(3), exclusive(&[dir]));
    table.request_within_turn(A, RequestId(4), exclusive(&[dir, other]));
    assert_eq!(granted(&mut table), [3]);
    table.release(A, dir, LeaseMode::Nothing);
    table.request_within_turn(A, RequestId(5), exclusive(&[dir]));
    assert_eq!(granted(&mut table), [1]);
}

/// Client 1 waits for a shared lease, and two writers queue behind it. Then it asks for each of `modes` in turn, `ticks`
/// after its last grant. Returns who is granted the lease, in order.
fn grants_after_a_look(modes: &[LeaseMode], ticks: usize) -> Vec<u32> {
    let (mut table, mut modes, mut order) = (LeaseTable::default(), modes.iter(), Vec::new());
    let ask = |table: &mut LeaseTable, client, mode| {
        let request = LeaseRequest { inodes: [(Inode(5), mode)].into(), ..LeaseRequest::default() };
        table.request(ClientId(client), RequestId(0), request);
    };
    let mut holder = ClientId(9);
    table.record(holder, Inode(5), LeaseMode::Exclusive);
    ask(&mut table, 1, LeaseMode::Shared);
    (2..=3).for_each(|writer| ask(&mut table, writer, LeaseMode::Exclusive));
    assert_eq!(table.decide(&Chain).unwrap().granted, []);
    loop {
        table.release(holder, Inode(5), LeaseMode::Nothing);
        let Some(granted) = table.decide(&Chain).unwrap().granted.pop() else { return order };
        holder = granted.client;
        order.push(holder.0);
        if let Some(&mode) = (holder == A).then(|| modes.next()).flatten() {
            (0..ticks).for_each(|_| table.tick());
            ask(&mut table, 1, mode);
        }
    }
}

#[test]
fn who_has_waited_to_look_and_goes_on_to_change_keeps_its_place_once() {
    use LeaseMode::{Exclusive, Shared};
    assert_eq!(grants_after_a_look(&[Exclusive, Exclusive], 0), [1, 1, 2, 3, 1]);
    assert_eq!(grants_after_a_look(&[Exclusive], 1), [1, 1, 2, 3]);
    assert_eq!(grants_after_a_look(&[Exclusive], 2), [1, 2, 3, 1]);
    assert_eq!(grants_after_a_look(&[Shared], 0), [1, 2, 3, 1]);
}

#[test]
fn a_lease_that_a_cut_has_recalled_is_not_granted_again_before_it_is_back() {
    let (mut table, [busy, other]) = (LeaseTable::default(), [Inode(5), Inode(6)]);
    table.record(A, busy, LeaseMode::Exclusive);
    table.begin_cut(Barred::Nobody);
    for (id, inode) in [(RequestId(1), busy), (RequestId(2), other)] {
        table.request(
            A,
            id,
            LeaseRequest { inodes: [(inode, LeaseMode::Exclusive)].into(), ..Default::default() },
        );
    }
    let granted = |table: &mut LeaseTable| {
        Vec::from_iter(table.decide(&Chain).unwrap().granted.iter().map(|grant| grant.id))
    };
    assert_eq!((granted(&mut table), table.has_reached_cut()), (vec![RequestId(2)], false));
    table.release(A, busy, LeaseMode::Shared);
    assert_eq!((granted(&mut table), table.has_reached_cut()), (vec![RequestId(1)], true));
}
