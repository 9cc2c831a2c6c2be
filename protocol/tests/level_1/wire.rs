//! A frame for every call, every answer and every message of a session.

use std::sync::Arc;
use std::time::Duration;

use casfs_protocol::keyring::{KeyChange, KeyId, KeyRefusal, Keyring};
use casfs_protocol::level::{Level, NodeLevels, Program, VersionReport};
use casfs_protocol::manage::{Manage, Managed};
use casfs_protocol::namespace::{Attr, Content, Cookie, Entry, Kind};
use casfs_protocol::quota::{QuotaAnswer, QuotaQuestion};
use casfs_protocol::register::{Digest, Reply, Request, Slot, VersionDigest};
use casfs_protocol::repair::{Finding, Inquiry, RepairReport, ScrubReport, Summary, Verdict};
use casfs_protocol::session::lease::{LeaseMode, LeaseRequest};
use casfs_protocol::session::lock::{Lock, LockKind, LockOwner};
use casfs_protocol::session::{BatchNumber, ExtentPage, Grant, Lease, Listing, LockAnswer, LockMode};
use casfs_protocol::session::{LockRequest, Released, Space, ToClient, ToLeader};
use casfs_protocol::wire::{Answer, Browsed, Call, DiskUsage, Leading, MountReport, NodeReport};
use casfs_protocol::wire::{NodeStatus, Rejoin, Settled, Traffic};
use casfs_protocol::{Algorithm, BackfillTask, Bucket, ChangeError, ClientId, Epoch, GroupId, Inode};
use casfs_protocol::{MemberChange, Moment, NodeId, RequestId, Revision, SnapshotId, Term};

use super::pins::Pins;
use super::values::*;

const CLIENT: ClientId = ClientId(66_000);
const EPOCH: Epoch = Epoch(261);
const REVISION: Revision = Revision(262);
const INODE: Inode = Inode(1 << 37);
const ID: RequestId = RequestId(263);
const BUCKET: Bucket = Bucket { group: GroupId(264), part: 253 };
const ASKED: Moment = Moment(Duration::new(265, 266));
const TTL: Duration = Duration::new(2, 500_000_000);
const SPACE: Space = Space { total_bytes: 1 << 42, free_bytes: 1 << 41, share_bytes: 1 << 39, inodes: 267 };
const DISK: DiskUsage = DiskUsage {
    element_bytes: 31,
    stored_bytes: 32,
    free_bytes: 33,
    total_bytes: 1 << 43,
    filesystem: u64::MAX,
};

fn entry(kind: Kind) -> Entry {
    Entry { inode: Inode(41), kind, cookie: Cookie(42) }
}

fn lock(kind: LockKind) -> Lock {
    Lock { owner: LockOwner(u64::MAX - 2), kind, first: 43, last: i64::MAX as u64, pid: 44_000 }
}

fn lease_modes() -> Vec<(Inode, LeaseMode)> {
    let modes = [LeaseMode::Nothing, LeaseMode::Pin, LeaseMode::Shared, LeaseMode::Exclusive];
    (50..).map(Inode).zip(modes).collect()
}

#[test]
fn calls_are_pinned() {
    let mut pins = Pins::default();
    let registers = |requests| Call::Registers { client: CLIENT, epoch: EPOCH, revision: REVISION, requests };
    for (kind, request) in requests() {
        pins.frame(&format!("registers/{kind}"), registers(vec![(block(8), request)]));
    }
    let all: Vec<_> = (0..).map(block).zip(requests().into_iter().map(|(_, request)| request)).collect();
    for (kind, algorithm) in ALGORITHMS {
        pins.frame(&format!("heartbeat/{kind}"), Call::Heartbeat(Some(fenced_map(algorithm))));
    }
    let inquire = |inquiry| Call::Inquire { revision: REVISION, inquiry };
    let change = MemberChange {
        add: Some((NodeId(302), "[::1]:7".into())),
        remove: Some(NodeId(2)),
        up: [NodeId(1), NodeId(3)].into(),
    };
    for (name, call) in [
        ("registers/all", registers(all.clone())),
        ("upkeep", Call::Upkeep { requests: all }),
        ("session", Call::Session),
        ("raft", Call::Raft),
        ("fenced-map", Call::FencedMap),
        ("heartbeat/bare", Call::Heartbeat(None)),
        ("status", Call::Status),
        ("leader", Call::Leader),
        ("inquire/groups", inquire(Inquiry::Groups)),
        ("inquire/buckets", inquire(Inquiry::Buckets(vec![GroupId(1), GroupId(255)]))),
        ("inquire/list", inquire(Inquiry::List { epoch: EPOCH, bucket: BUCKET, after: Some(block(9)) })),
        ("inquire/verify", inquire(Inquiry::Verify(vec![block(1), block(2)]))),
        ("judge", Call::Judge(vec![block(3), block(4)])),
        ("second-opinion", Call::SecondOpinion { blocks: vec![block(5)], applied: 268 }),
        ("change", Call::Change(change)),
        ("browse", Call::Browse { dir: INODE, from: Cookie(269) }),
        ("extents", Call::Extents { inode: INODE, from: 270 }),
        ("scrub", Call::Scrub { start: true }),
        ("keys/list", Call::Keys(None)),
        ("keys/issue", Call::Keys(Some(issue(1 << 51, "laptop", true)))),
        ("keys/revoke", Call::Keys(Some(KeyChange::Revoke(KeyId(1 << 52))))),
        ("settle", Call::Settle { inode: INODE, bytes: 271..1 << 20 }),
    ] {
        pins.frame(name, call);
    }

    pins.later_frame("Call::SessionOf", Call::SessionOf(Program::this()));
    pins.later_frame("Request::QueryAndFetch", registers(vec![(block(8), Request::QueryAndFetch)]));
    pins.later_frame("Call::CallBack", Call::CallBack);
    let change = casfs_protocol::MemberChange { add: None, remove: Some(NodeId(1)), up: [].into() };
    pins.later_frame("Call::ChangeAcceptingLoss", Call::ChangeAcceptingLoss(change));
    pins.later_frame("Call::Witness", Call::Witness(None));
    pins.later_frame("Call::Rejoin", Call::Rejoin(None));
    pins.later_frame("Call::Paths", Call::Paths);
    pins.later_frame("Call::ReachLeader", Call::ReachLeader);
    pins.later_frame(
        "Call::RelaySession",
        Call::RelaySession { leader: NodeId(1), program: Program::this() },
    );
    pins.later_frame("Call::RelayedSession", Call::RelayedSession { key: None, program: Program::this() });
    pins.later_frame("Call::Versions", Call::Versions);
    pins.later_frame("Call::SetLevels", Call::SetLevels(NodeLevels::default()));
    pins.later_frame("Call::Upgrade", Call::Upgrade(Level::TWO));
    pins.later_frame("Call::Manage", Call::Manage(Manage::Summary));
    pins.later_frame(
        "Call::SettleInSnapshot",
        Call::SettleInSnapshot { snapshot: SnapshotId(1), inode: Inode::ROOT, bytes: 0..1 },
    );
    pins.later_frame("Call::Pulse", Call::Pulse);
    let task = BackfillTask { group: GroupId(1), slot: Slot(0), since: Revision(2) };
    pins.later_frame("Call::Recoded", Call::Recoded { task, requests: Vec::new() });
    let closed = casfs_protocol::FencedMap {
        map: crate::values::map_with(Algorithm::Casgc, 1, casfs_protocol::Stage::Recoding),
        fence: Default::default(),
    };
    pins.later_frame("Stage::Recoding", Call::Heartbeat(Some(closed)));
    pins.check("calls.txt");
}

fn replies() -> Vec<Reply> {
    vec![
        Reply::Ack,
        Reply::Tags { finalized: tag(1), highest: tag(2) },
        Reply::Element { tag: tag(3), element: element("first") },
        Reply::Missing,
        Reply::Collected { finalized: tag(4) },
        Reply::Waiting,
        Reply::Located { tag: tag(5), holders: slots(&[1, 9]) },
        Reply::Element { tag: tag(6), element: element("second") },
    ]
}

fn status() -> NodeStatus {
    let mount = MountReport { client: CLIENT, key: Some("laptop".into()), label: Some("h:/m".into()) };
    NodeStatus {
        version: "0.1.0".into(),
        epoch: EPOCH,
        map: map(Algorithm::Casgc, 11),
        profile: profile(),
        disk: DISK,
        traffic: Traffic { element_bytes_in: 34, element_bytes_out: 35 },
        repair: RepairReport {
            is_fresh: true,
            missing_blocks: 36,
            lost_blocks: 37,
            behind: [GroupId(38), GroupId(339)].into(),
            unheard: [NodeId(40)].into(),
            restored_blocks: 41,
        },
        follows: Some(NodeId(2)),
        leading: Some(Leading { epoch: Epoch(272), clients: 273, mounts: vec![mount], space: SPACE }),
    }
}

fn keyring() -> Keyring {
    let mut keys = Keyring::first(time(4));
    for change in [issue(7, "reader", true), issue(1 << 53, "gone", false), KeyChange::Revoke(KeyId(1 << 53))]
    {
        keys.change(&change).unwrap();
    }
    keys
}

#[test]
fn answers_are_pinned() {
    let mut pins = Pins::default();
    for (kind, algorithm) in ALGORITHMS {
        pins.frame(&format!("outdated/{kind}"), Answer::Outdated(map(algorithm, 12)));
    }
    let report = NodeReport {
        profile: profile(),
        disk: DISK,
        epoch: EPOCH,
        revision: REVISION,
        done: [BackfillTask { group: GroupId(274), slot: Slot(254), since: Revision(275) }].into(),
    };
    let summary = Summary {
        registers: 61,
        finalized: u64::MAX - 3,
        exact: u64::MAX - 4,
        lacking_element: 62,
        with_older: 63,
        with_pre_writes: 64,
    };
    let versions = vec![
        VersionDigest { tag: tag(1), finalized: true, element: None },
        VersionDigest { tag: tag(2), finalized: false, element: Some(Slot(251)) },
    ];
    let digest = Digest { versions, has_older: true, holders: slots(&[3, 4]) };
    let kinds = [
        Kind::File,
        Kind::Directory,
        Kind::Symlink,
        Kind::Fifo,
        Kind::Socket,
        Kind::CharDevice,
        Kind::BlockDevice,
    ];
    let browsed = |kind| Browsed {
        name: name("n"),
        entry: entry(kind),
        kind: (kind != Kind::Fifo).then_some(Kind::Socket),
        extents: vec![extent(1, 2)],
        has_more: kind == Kind::File,
    };
    let scrub = ScrubReport {
        is_urgent: true,
        has_ended: false,
        checked_blocks: 65,
        total_blocks: 66,
        damaged_elements: 67,
        swept_blocks: 68,
    };
    let (unchanged, refused) = (|error| Answer::Changed(Err(error)), |refusal| Answer::Keys(Err(refusal)));
    for (name, answer) in [
        ("replies", Answer::Replies(replies())),
        ("fenced", Answer::Fenced),
        ("denied", Answer::Denied),
        ("full", Answer::Full),
        ("fenced-map", Answer::FencedMap(fenced_map(Algorithm::Casgc), profile())),
        ("heartbeat", Answer::Heartbeat(report)),
        ("status", Answer::Status(status().into())),
        ("leads", Answer::Leads { term: Some(Term(276)), voters: vec![(NODE, "h:1".into())] }),
        ("finding/groups", Answer::Finding(Finding::Groups([(GroupId(277), summary)].into()))),
        ("finding/buckets", Answer::Finding(Finding::Buckets([(BUCKET, summary)].into()))),
        ("finding/digests", Answer::Finding(Finding::Digests([(block(7), digest)].into()))),
        ("verdicts", Answer::Verdicts(vec![Verdict::Mapped, Verdict::Pending, Verdict::Dead], 278)),
        ("changed", Answer::Changed(Ok(map(Algorithm::Casgc, 13)))),
        ("changed/unknown", unchanged(ChangeError::Unknown(NODE))),
        ("changed/address-taken", unchanged(ChangeError::AddressTaken(NODE))),
        ("changed/answers", unchanged(ChangeError::Answers(NODE))),
        ("changed/needed-voter", unchanged(ChangeError::NeededVoter(NODE))),
        ("changed/long-address", unchanged(ChangeError::LongAddress)),
        ("changed/overtaken", unchanged(ChangeError::Overtaken)),
        ("changed/too-many", unchanged(ChangeError::TooMany)),
        ("changed/too-few", unchanged(ChangeError::TooFew { width: 5, left: 4 })),
        ("changed/irreplaceable", unchanged(ChangeError::Irreplaceable { node: NODE, needed: 3 })),
        ("entries", Answer::Entries(kinds.map(browsed).into())),
        ("extents", Answer::Extents(vec![extent(1, 2), extent(279, 1 << 40)])),
        ("scrub", Answer::Scrub(scrub)),
        ("keys", Answer::Keys(Ok((keyring(), EPOCH)))),
        ("keys/bad-name", refused(KeyRefusal::BadName("a b".into()))),
        ("keys/taken", refused(KeyRefusal::Taken("laptop".into()))),
        ("keys/too-many", refused(KeyRefusal::TooMany)),
        ("keys/unknown", refused(KeyRefusal::Unknown)),
        ("settled/done", Answer::Settled(Settled::Done)),
        ("settled/damaged", Answer::Settled(Settled::Damaged)),
        ("settled/gone", Answer::Settled(Settled::Gone)),
        ("revoked", Answer::Revoked),
    ] {
        pins.frame(name, answer);
    }

    let versions = VersionReport { program: Program::this(), levels: NodeLevels::default(), mounts: None };
    pins.later_frame("Answer::Versions", Answer::Versions(versions));
    pins.later_frame("Answer::Upgraded", Answer::Upgraded(Ok(Level::TWO)));
    pins.later_frame("Answer::CalledBack", Answer::CalledBack(true));
    pins.later_frame("Answer::ReachedLeader", Answer::ReachedLeader(None));
    let paths = casfs_protocol::wire::PathReport { callers: [NodeId(1)].into(), mounts: Vec::new() };
    pins.later_frame("Answer::Paths", Answer::Paths(paths));
    pins.later_frame("Answer::Witnessed", Answer::Witnessed(None));
    pins.later_frame("Answer::Rejoin", Answer::Rejoin(Rejoin { term: Term(1), index: 2, takes_part: true }));
    pins.later_frame("Answer::TooOld", Answer::TooOld(Level::TWO));
    pins.later_frame("Answer::Managed", Answer::Managed(Ok(Managed::Done)));
    pins.later_frame("Answer::Pulse", Answer::Pulse(Default::default()));
    pins.later_frame(
        "Stage::Recoding",
        Answer::Outdated(crate::values::map_with(Algorithm::Casgc, 1, casfs_protocol::Stage::Recoding)),
    );
    pins.check("answers.txt");
}

#[test]
fn messages_to_the_leader_are_pinned() {
    let mut pins = Pins::default();
    for (kind, batch) in batches() {
        pins.frame(&format!("commit/{kind}"), ToLeader::Commit(batch));
    }
    let request = LeaseRequest {
        inodes: lease_modes().into_iter().collect(),
        names: vec![(Inode(71), name("n"), LeaseMode::Shared)],
        listing: Some((Inode(72), Cookie(73))),
        extents: Some((Inode(74), 75)),
        speculative: true,
    };
    let locks = vec![(INODE, lock(LockKind::Read))];
    let locking = |kind, mode, wants_delegation| ToLeader::Lock {
        id: ID,
        request: LockRequest { inode: INODE, lock: lock(kind), mode, wants_delegation },
    };
    for (name, message) in [
        ("hello", ToLeader::Hello { client: Some(CLIENT), attempt: 280, label: "h:/m".into() }),
        ("hello/new", ToLeader::Hello { client: None, attempt: 1, label: String::new() }),
        ("reclaim", ToLeader::Reclaim { modes: lease_modes(), locks, last: true }),
        ("renew", ToLeader::Renew { asked: ASKED, progress: 281, sealed: 282 }),
        ("acquire", ToLeader::Acquire { id: ID, request }),
        ("release", ToLeader::Release(vec![Released { inode: INODE, keep: LeaseMode::Pin, name_ttl: TTL }])),
        ("lock/test", locking(LockKind::Write, LockMode::Test, true)),
        ("lock/try", locking(LockKind::Unlock, LockMode::Try, false)),
        ("lock/wait", locking(LockKind::Read, LockMode::Wait, true)),
        ("cancel-lock", ToLeader::CancelLock { id: ID }),
        ("goodbye", ToLeader::Goodbye),
        ("return-locks", ToLeader::ReturnLocks(INODE, vec![lock(LockKind::Write)])),
    ] {
        pins.frame(name, message);
    }
    pins.later_frame(
        "ToLeader::Continue",
        ToLeader::Continue { id: RequestId(1), request: Default::default() },
    );
    pins.later_frame("ToLeader::Unreachable", ToLeader::Unreachable([NodeId(1)].into()));
    let (id, inode) = (RequestId(1), Inode::ROOT);
    pins.later_frame(
        "ToLeader::AcquireIn",
        ToLeader::AcquireIn { snapshot: SnapshotId(1), id, request: Default::default() },
    );
    pins.later_frame("ToLeader::Quota", ToLeader::Quota { id, question: QuotaQuestion::Room(inode) });
    pins.later_frame("ToLeader::Reserved", ToLeader::Reserved(inode, Default::default()));
    pins.later_frame("ToLeader::Obeys", ToLeader::Obeys(Default::default()));
    pins.later_frame("Op::Replace", ToLeader::Commit(later_batch()));
    pins.check("to-leader.txt");
}

fn grant(content: Content, kind: Kind) -> Grant {
    let attr = Attr {
        content,
        mode: 0o1644,
        uid: 1000,
        gid: 100,
        links: 3,
        atime: time(5),
        mtime: time(6),
        ctime: time(7),
        birth: time(8),
        xattrs: Arc::new([("user.a".into(), "1".into()), ("user.b".into(), "".into())].into()),
    };
    let extents = ExtentPage { from: 81, to: u64::MAX, extents: vec![extent(82, 83)] };
    let entries = vec![(name("e"), entry(kind))];
    Grant {
        id: ID,
        epoch: EPOCH,
        releases_seen: 283,
        leases: vec![Lease { inode: INODE, mode: LeaseMode::Exclusive, attr, extents, name_ttl: TTL }],
        pins: vec![Inode(84), Inode(85)],
        gone: vec![Inode(86)],
        names: vec![(Inode(87), name("yes"), Some(entry(kind))), (Inode(88), name("no"), None)],
        listing: Some(Listing { dir: Inode(89), from: Cookie(90), to: Cookie(91), entries }),
    }
}

#[test]
fn messages_to_a_client_are_pinned() {
    let mut pins = Pins::default();
    for (kind, algorithm) in ALGORITHMS {
        pins.frame(&format!("map/{kind}"), ToClient::Map(map(algorithm, 14)));
    }
    for (name, content) in contents() {
        let kind = content.kind();
        pins.frame(&format!("grant/{name}"), ToClient::Grant(grant(content, kind).into()));
    }
    let (map, answer) = (map(Algorithm::Casgc, 15), |answer| ToClient::Lock { id: ID, answer });
    for (name, message) in [
        ("welcome", ToClient::Welcome { term: Term(284), client: CLIENT, epoch: EPOCH, map }),
        ("not-leader", ToClient::NotLeader),
        ("expelled", ToClient::Expelled),
        ("renewed", ToClient::Renewed { asked: ASKED, releases_seen: 285, space: SPACE }),
        ("recall", ToClient::Recall(lease_modes())),
        ("committed", ToClient::Committed(BatchNumber(286))),
        ("lock/clear", answer(LockAnswer::Clear)),
        ("lock/conflict-unlock", answer(LockAnswer::Conflict(lock(LockKind::Unlock)))),
        ("lock/conflict-read", answer(LockAnswer::Conflict(lock(LockKind::Read)))),
        ("lock/conflict-write", answer(LockAnswer::Conflict(lock(LockKind::Write)))),
        ("lock/cancelled", answer(LockAnswer::Cancelled)),
        ("lock/too-many", answer(LockAnswer::TooMany)),
        ("lock/deadlock", answer(LockAnswer::Deadlock)),
        ("lock/delegated", answer(LockAnswer::Delegated)),
        ("recall-locks", ToClient::RecallLocks(INODE)),
    ] {
        pins.frame(name, message);
    }
    pins.later_frame(
        "Stage::Recoding",
        ToClient::Map(crate::values::map_with(Algorithm::Casgc, 1, casfs_protocol::Stage::Recoding)),
    );
    pins.later_frame("ToClient::Levels", ToClient::Levels(Default::default()));
    pins.later_frame("ToClient::Unlinked", ToClient::Unlinked(vec![Inode::ROOT]));
    pins.later_frame("ToClient::Moved", ToClient::Moved(Vec::new()));
    pins.later_frame("ToClient::Policy", ToClient::Policy(Default::default()));
    pins.later_frame("ToClient::Quota", ToClient::Quota { id: RequestId(1), answer: QuotaAnswer::Exceeded });
    pins.check("to-client.txt");
}
