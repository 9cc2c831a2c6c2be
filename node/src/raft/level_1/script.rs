//! A fixed run of Raft entries that takes the namespace through all its rules of level 1.

use std::ops::Range;

use bytes::Bytes;
use casfs_protocol::keyring::{KeyChange, KeyId, KeyRefusal};
use casfs_protocol::namespace::RenameMode::{self, Exchange, NoReplace, Replace};
use casfs_protocol::namespace::XattrMode::{self, Any, MustBeNew, MustExist};
use casfs_protocol::namespace::{Change, Content, Extent, NewInode, Op, SetAttr};
use casfs_protocol::session::{Batch, BatchNumber};
use casfs_protocol::{Algorithm, ClientId, Inode, ObjectId, Term};

use super::{log_id, membership};
use crate::level_1::values::{ALGORITHMS, BLOCK_BYTES, contents, issue, map, name, set_attr, time};
use crate::namespace::{Applied, Command, GarbageNumber};
use crate::raft::stored::{Entry, Payload};

const TERM: u64 = 300;
/// The client that makes all changes which are accepted.
const WRITER: ClientId = ClientId(1);
const ACCESS: &str = "system.posix_acl_access";
const DEFAULT: &str = "system.posix_acl_default";

const ROOT: Inode = Inode::ROOT;
const FILE: Inode = Inode(10);
const DIR: Inode = Inode(11);
const SYMLINK: Inode = Inode(12);
const SUBDIR: Inode = Inode(20);
const SHARED: Inode = Inode(30);
const DATA: Inode = Inode(1 << 36);
const UNNAMED: Inode = Inode((1 << 36) + 1);
const ABSENT: Inode = Inode(999);

pub(super) struct Step {
    pub(super) name: String,
    pub(super) entry: Entry,
    pub(super) outcome: Applied,
}

#[derive(Default)]
struct Script {
    steps: Vec<Step>,
    newest_client: ClientId,
    last_batch: u64,
}

impl Script {
    fn entry(&mut self, name: &str, payload: Payload, outcome: Applied) {
        let entry = Entry { id: log_id(TERM, self.steps.len() as u64), payload };
        self.steps.push(Step { name: name.into(), entry, outcome });
    }

    fn command(&mut self, name: &str, command: Command, outcome: Applied) {
        self.entry(name, Payload::Command(command), outcome);
    }

    fn done(&mut self, name: &str, command: Command) {
        self.command(name, command, Applied::Done);
    }

    fn register(&mut self, key: Option<KeyId>) -> ClientId {
        self.newest_client = self.newest_client.next();
        self.command("register", Command::Register(key), Applied::Registered(self.newest_client));
        self.newest_client
    }

    /// Every change has a time of its own.
    fn commit(&mut self, name: &str, client: ClientId, number: u64, ops: Vec<Op>, outcome: Applied) {
        let changes = (100 * self.steps.len() as u32..).zip(ops).map(|(n, op)| Change { now: time(n), op });
        let batch = Batch { number: BatchNumber(number), changes: changes.collect() };
        self.command(name, Command::Commit(client, batch), outcome);
    }

    fn accept(&mut self, name: &str, ops: impl Into<Vec<Op>>) {
        self.last_batch += 1;
        self.commit(name, WRITER, self.last_batch, ops.into(), Applied::Done);
    }

    /// A refusal expels its client, so each has a new one.
    fn refuse(&mut self, name: &str, ops: impl Into<Vec<Op>>) {
        let client = self.register(None);
        self.commit(&format!("refused/{name}"), client, 1, ops.into(), Applied::NotRegistered);
    }
}

fn create_as(parent: Inode, text: Option<&str>, inode: Inode, content: Content) -> Op {
    let new = NewInode { content, mode: 0o100_776, umask: 0o027, uid: 1000, gid: 100 };
    Op::Create { parent, name: text.map(name), inode, new }
}

fn file(parent: Inode, text: &str, inode: Inode) -> Op {
    create_as(parent, Some(text), inode, Content::EMPTY_FILE)
}

fn mkdir(parent: Inode, text: &str, inode: Inode) -> Op {
    create_as(parent, Some(text), inode, Content::empty_directory(ABSENT))
}

fn symlink(parent: Inode, inode: Inode, target_bytes: usize) -> Op {
    create_as(parent, Some("to"), inode, Content::Symlink { target: vec![b't'; target_bytes].into() })
}

fn link(parent: Inode, text: &str, inode: Inode) -> Op {
    Op::Link { parent, name: name(text), inode }
}

fn remove(parent: Inode, text: &str, directory: bool) -> Op {
    Op::Remove { parent, name: name(text), directory }
}

fn rename(from: Inode, from_name: &str, to: Inode, to_name: &str, mode: RenameMode) -> Op {
    Op::Rename { from, from_name: name(from_name), to, to_name: name(to_name), mode }
}

fn chmod(inode: Inode, mode: u16) -> Op {
    Op::SetAttr { inode, set: SetAttr { mode: Some(mode), ..SetAttr::default() } }
}

fn truncate(inode: Inode, size: u64) -> Op {
    Op::SetAttr { inode, set: SetAttr { size: Some(size), ..SetAttr::default() } }
}

fn xattr(inode: Inode, name: &str, value: Option<&[u8]>, mode: XattrMode) -> Op {
    let (name, value) = (name.to_owned().into(), value.map(Bytes::copy_from_slice));
    Op::SetXattr { inode, name, value, mode, drop_setgid: false }
}

/// Each extent is an object's counter, a start and an end.
fn write(inode: Inode, size_blocks: u64, extents: &[(u64, u64, u64)], drop_setid: bool) -> Op {
    let extent =
        |&(counter, start, end): &_| Extent::own(start..end, ObjectId { creator: ClientId(258), counter });
    Op::Write {
        inode,
        min_size: size_blocks * BLOCK_BYTES - 1,
        filled: extents.iter().map(extent).collect(),
        drop_setid,
    }
}

fn punch(inode: Inode, blocks: Range<u64>) -> Op {
    Op::Punch { inode, blocks }
}

/// Each entry is a tag and its permissions.
fn acl(entries: &[(u8, u8)]) -> Vec<u8> {
    let entry = |&(tag, permissions): &(u8, u8)| [tag, 0, permissions, 0, 0xe9, 3, 0, 0];
    [2, 0, 0, 0].into_iter().chain(entries.iter().flat_map(entry)).collect()
}

pub(super) fn script() -> Vec<Step> {
    let mut script = Script::default();
    for part in [founding, names, renames, attributes, acls, extents, garbage, clients, keys] {
        part(&mut script);
    }
    script.steps
}

fn founding(s: &mut Script) {
    s.entry("membership", Payload::Membership(membership()), Applied::Done);
    s.entry("blank", Payload::Blank, Applied::Done);
    s.done("remap/unfounded", Command::Remap(map(Algorithm::Casgc, 1)));
    // Only the first one counts.
    for (uid, (kind, algorithm)) in (500..).zip(ALGORITHMS) {
        s.done(
            &format!("found/{kind}"),
            Command::Found { map: map(algorithm, 10), owner: (uid, 50), now: time(uid) },
        );
    }
    for (name, revision) in [("remap/too-far", 12), ("remap", 11), ("remap/earlier", 10)] {
        s.done(name, Command::Remap(map(Algorithm::Casgc, revision)));
    }
    assert_eq!(s.register(Some(KeyId(0))), WRITER);
}

fn names(s: &mut Script) {
    for (inode, (kind, content)) in (FILE.0..).zip(contents()) {
        s.accept(&format!("create/{kind}"), [create_as(ROOT, Some(kind), Inode(inode), content)]);
    }
    s.accept("create/nested", [mkdir(DIR, "sub", SUBDIR), file(SUBDIR, "größe", Inode(21))]);
    s.accept("create/longest", [file(DIR, &"n".repeat(255), Inode(22)), symlink(DIR, Inode(23), 4095)]);
    s.accept("remove", [remove(DIR, &"n".repeat(255), false), remove(DIR, "to", false)]);
    s.accept(
        "create/unnamed",
        [UNNAMED, Inode(24)].map(|inode| create_as(DIR, None, inode, Content::EMPTY_FILE)),
    );
    s.accept("link", [link(DIR, "second", FILE), link(DIR, "third", FILE)]);
    s.accept("link/orphan", [link(DIR, "named", Inode(24))]);
    s.accept("remove/one-link", [remove(DIR, "third", false)]);
    s.accept("remove/directory", [mkdir(DIR, "gone", Inode(25)), remove(DIR, "gone", true)]);
    for (name, op) in [
        ("name-exists", file(ROOT, "file", ABSENT)),
        ("inode-exists", file(ROOT, "new", FILE)),
        ("no-parent", file(ABSENT, "new", Inode(998))),
        ("parent-is-a-file", file(FILE, "new", ABSENT)),
        ("parent-removed", file(Inode(25), "new", ABSENT)),
        ("unnamed-fifo", create_as(ROOT, None, ABSENT, Content::Fifo)),
        ("empty-target", symlink(ROOT, ABSENT, 0)),
        ("long-target", symlink(ROOT, ABSENT, 4096)),
        ("link-directory", link(ROOT, "new", SUBDIR)),
        ("link-exists", link(ROOT, "fifo", FILE)),
        ("remove-absent", remove(ROOT, "new", false)),
        ("remove-not-empty", remove(ROOT, "directory", true)),
        ("unlink-directory", remove(ROOT, "directory", false)),
        ("rmdir-file", remove(ROOT, "file", true)),
    ] {
        s.refuse(name, [op]);
    }
}

fn renames(s: &mut Script) {
    let files = [("a", 40), ("b", 41), ("c", 42)].map(|(text, inode)| file(ROOT, text, Inode(inode)));
    let dirs = [("p", 43), ("q", 44)].map(|(text, inode)| mkdir(ROOT, text, Inode(inode)));
    s.accept("create/to-rename", [&files[..], &dirs].concat());
    for (name, op) in [
        ("rename/in-place", rename(ROOT, "a", ROOT, "a2", Replace)),
        ("rename/no-replace", rename(ROOT, "a2", DIR, "a3", NoReplace)),
        ("rename/over-file", rename(DIR, "a3", ROOT, "b", Replace)),
        ("rename/same-inode", rename(ROOT, "file", DIR, "second", Replace)),
        ("rename/directory", rename(ROOT, "p", SUBDIR, "p", Replace)),
        ("rename/over-directory", rename(ROOT, "q", SUBDIR, "p", Replace)),
        ("rename/exchange-files", rename(ROOT, "b", ROOT, "c", Exchange)),
        ("rename/exchange-kinds", rename(ROOT, "c", SUBDIR, "p", Exchange)),
    ] {
        s.accept(name, [op]);
    }
    for (name, op) in [
        ("rename-absent", rename(ROOT, "a", ROOT, "z", Replace)),
        ("rename-exists", rename(ROOT, "b", ROOT, "file", NoReplace)),
        ("exchange-absent", rename(ROOT, "b", ROOT, "z", Exchange)),
        ("rename-into-itself", rename(ROOT, "directory", SUBDIR, "z", Replace)),
        ("exchange-with-ancestor", rename(SUBDIR, "p", ROOT, "directory", Exchange)),
        ("rename-over-parent", rename(SUBDIR, "p", DIR, "sub", Replace)),
        ("rename-over-not-empty", rename(ROOT, "c", ROOT, "directory", Replace)),
        ("file-over-directory", rename(ROOT, "b", ROOT, "c", Replace)),
        ("directory-over-file", rename(ROOT, "c", ROOT, "b", Replace)),
    ] {
        s.refuse(name, [op]);
    }
}

fn attributes(s: &mut Script) {
    let (most, too_much) = (vec![7; 64 << 10], vec![7; (64 << 10) + 1]);
    s.accept("set-attr", [Op::SetAttr { inode: FILE, set: set_attr() }]);
    s.accept("set-attr/nothing", [Op::SetAttr { inode: SYMLINK, set: SetAttr::default() }]);
    s.accept(
        "xattr/new",
        [xattr(FILE, "user.a", Some(b"1"), MustBeNew), xattr(FILE, "trusted.b", Some(b""), Any)],
    );
    s.accept("xattr/replace", [xattr(FILE, "user.a", Some(b"22"), MustExist)]);
    s.accept("xattr/largest", [xattr(FILE, "user.big", Some(&most), Any)]);
    s.refuse("xattrs-full", [xattr(FILE, "user.more", Some(&most), Any)]);
    s.accept("xattr/remove", [xattr(FILE, "user.big", None, Any)]);
    for (name, op) in [
        ("set-attr-absent", chmod(ABSENT, 0)),
        ("xattr-exists", xattr(FILE, "user.a", Some(b"3"), MustBeNew)),
        ("xattr-absent", xattr(FILE, "user.z", Some(b"3"), MustExist)),
        ("xattr-remove-absent", xattr(FILE, "user.z", None, Any)),
        ("xattr-namespace", xattr(FILE, "other.a", Some(b"3"), Any)),
        ("xattr-empty-name", xattr(FILE, "user.", Some(b"3"), Any)),
        ("xattr-long-name", xattr(FILE, &format!("user.{}", "n".repeat(251)), Some(b"3"), Any)),
        ("xattr-large", xattr(FILE, "user.z", Some(&too_much), Any)),
    ] {
        s.refuse(name, [op]);
    }
}

fn acls(s: &mut Script) {
    let (plain, full) =
        (acl(&[(1, 6), (4, 4), (0x20, 1)]), acl(&[(1, 7), (2, 6), (4, 4), (0x10, 5), (0x20, 3)]));
    let owned = SetAttr { mode: Some(0o2775), gid: Some(4242), ..SetAttr::default() };
    s.accept("setgid", [mkdir(ROOT, "shared", SHARED), Op::SetAttr { inode: SHARED, set: owned }]);
    s.accept("setgid/inherit", [file(SHARED, "f", Inode(31)), mkdir(SHARED, "d", Inode(32))]);
    s.accept("acl/default", [xattr(SHARED, DEFAULT, Some(&full), Any)]);
    s.accept("acl/inherit-file", [file(SHARED, "g", Inode(33))]);
    s.accept("acl/inherit-directory", [mkdir(SHARED, "e", Inode(34))]);
    s.accept("acl/inherit-symlink", [symlink(SHARED, Inode(35), 3)]);
    s.accept("acl/inherit-unnamed", [create_as(SHARED, None, Inode(36), Content::EMPTY_FILE)]);
    s.accept(
        "acl/inherit-plain",
        [xattr(Inode(32), DEFAULT, Some(&plain), Any), file(Inode(32), "h", Inode(37))],
    );
    s.accept("acl/chmod", [chmod(Inode(33), 0o102_614)]);
    s.accept("acl/access", [xattr(Inode(31), ACCESS, Some(&full), Any)]);
    s.accept("acl/access-plain", [xattr(Inode(31), ACCESS, Some(&plain), Any)]);
    let (name, value) = (ACCESS.into(), Some(full.clone().into()));
    s.accept(
        "acl/drop-setgid",
        [Op::SetXattr { inode: Inode(33), name, value, mode: Any, drop_setgid: true }],
    );
    s.accept(
        "acl/remove",
        [xattr(Inode(34), ACCESS, None, Any), xattr(Inode(34), DEFAULT, Some(&acl(&[])), Any)],
    );
    s.refuse("acl-malformed", [xattr(FILE, ACCESS, Some(&full[..9]), Any)]);
    s.refuse("acl-incomplete", [xattr(FILE, ACCESS, Some(&acl(&[(1, 7)])), Any)]);
    s.refuse("acl-default-on-file", [xattr(FILE, DEFAULT, Some(&full), Any)]);
}

fn extents(s: &mut Script) {
    let capability = xattr(DATA, "security.capability", Some(b"c"), Any);
    s.accept("create/data", [file(ROOT, "data", DATA), chmod(DATA, 0o6755), capability]);
    for (name, op) in [
        ("write", write(DATA, 40, &[(7, 2, 5), (7, 8, 10), (9, 10, 20)], false)),
        ("write/join", write(DATA, 9, &[(7, 5, 6), (7, 6, 8)], true)),
        ("write/size-only", write(DATA, 50, &[], false)),
        ("write/large", write(DATA, 10_000, &[(300, 100, 9000)], false)),
        ("write/orphan", write(UNNAMED, 9, &[(11, 0, 3), (12, 4, 9)], false)),
        ("punch/middle", punch(DATA, 4..6)),
        ("punch/across", punch(DATA, 9..12)),
        ("punch/hole", punch(DATA, 30..40)),
        ("punch/nothing", punch(DATA, 15..15)),
        ("write/refill", write(DATA, 9, &[(13, 4, 6)], false)),
        ("truncate/shrink", truncate(DATA, 200 * BLOCK_BYTES + 1)),
        ("truncate/to-a-block", truncate(DATA, 150 * BLOCK_BYTES)),
        ("truncate/grow", truncate(DATA, i64::MAX as u64)),
    ] {
        s.accept(name, [op]);
    }
    s.accept("write/keep-setgid", [chmod(FILE, 0o6744), write(FILE, 2, &[(14, 0, 2)], true)]);
    s.accept("truncate/to-nothing", [truncate(FILE, 0)]);
    for (name, op) in [
        ("write-overlap", write(DATA, 9, &[(15, 3, 5)], false)),
        ("write-beyond-the-end", write(FILE, 2, &[(15, 1, 3)], false)),
        ("write-empty-extent", write(FILE, 2, &[(15, 1, 1)], false)),
        ("write-directory", write(DIR, 1, &[], false)),
        ("punch-symlink", punch(SYMLINK, 0..1)),
        ("truncate-too-large", truncate(DATA, 1 << 63)),
    ] {
        s.refuse(name, [op]);
    }
}

fn garbage(s: &mut Script) {
    let inodes = vec![UNNAMED, FILE, ABSENT, Inode(23), Inode(25), UNNAMED];
    s.done("reap/other-term", Command::Reap { term: Term(TERM - 1), inodes: inodes.clone() });
    s.done("reap", Command::Reap { term: Term(TERM), inodes });
    for (name, before) in [("collected", 2), ("collected/earlier", 1), ("collected/too-far", 1000)] {
        s.done(name, Command::Collected(GarbageNumber(before)));
    }
    s.accept("punch/after-collection", [punch(DATA, 13..14), punch(DATA, 120..u64::MAX)]);
}

fn clients(s: &mut Script) {
    let ops = || vec![file(ROOT, "never", ABSENT)];
    s.commit("batch/repeated", WRITER, s.last_batch, ops(), Applied::Done);
    s.commit("batch/old", WRITER, 1, ops(), Applied::Done);
    s.accept("batch/empty", []);
    s.commit("batch/stranger", ClientId(9999), 1, ops(), Applied::NotRegistered);
    // The changes before the refused one stay.
    s.refuse(
        "mid-batch",
        [file(ROOT, "kept", Inode(50)), file(ROOT, "kept", Inode(51)), file(ROOT, "not", Inode(52))],
    );
    let [skips, leaves, expelled, _stays] = [(); 4].map(|()| s.register(None));
    s.commit("batch/skipped", skips, 2, ops(), Applied::NotRegistered);
    s.done("leave", Command::Leave(leaves));
    s.done("leave/again", Command::Leave(leaves));
    s.done("expel", Command::Expel(expelled));
    s.done("expel/again", Command::Expel(expelled));
    s.commit("batch/expelled", expelled, 1, ops(), Applied::NotRegistered);
}

fn keys(s: &mut Script) {
    let (key, revoke) = (KeyId(1 << 56), |key| Command::ChangeKeys(KeyChange::Revoke(key)));
    let issuing = |id, name: &str, read_only| Command::ChangeKeys(issue(id, name, read_only));
    s.done("issue", issuing(key.0, "lap-top_1.a", false));
    s.done("issue/again", issuing(key.0, "other", true));
    for (name, text, refusal) in [
        ("issue/taken", "client".to_owned(), KeyRefusal::Taken as fn(_) -> _),
        ("issue/bad-name", "a b".to_owned(), KeyRefusal::BadName),
        ("issue/long-name", "n".repeat(65), KeyRefusal::BadName),
    ] {
        s.command(name, issuing(5, &text, false), Applied::KeyRefused(refusal(text)));
    }
    s.register(Some(key));
    s.done("revoke", revoke(key));
    s.done("revoke/again", revoke(key));
    s.command("revoke/unknown", revoke(KeyId(5)), Applied::KeyRefused(KeyRefusal::Unknown));
    s.command("register/revoked", Command::Register(Some(key)), Applied::NotRegistered);
    s.command("register/unknown", Command::Register(Some(KeyId(5))), Applied::NotRegistered);
    s.done("issue/freed-name", issuing(6, "lap-top_1.a", true));
    s.register(Some(KeyId(6)));
}
