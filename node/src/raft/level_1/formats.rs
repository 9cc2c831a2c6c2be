//! A frame for every message between voters, and a record for everything in Raft's log.

use casfs_protocol::keyring::{KeyChange, KeyId};
use casfs_protocol::level::Level;
use casfs_protocol::snapshot::{Snapshot, Taker};
use casfs_protocol::{Algorithm, ClientId, Inode, Term};
use openraft::RaftLogReader;
use openraft::impls::leader_id_std::LeaderId;
use openraft::storage::{IOFlushed, RaftLogStorage};
use tempfile::TempDir;

use super::{log_id, membership};
use crate::level_1::pins::{Pins, hex};
use crate::level_1::values::{ALGORITHMS, batches, issue, later_batch, map, map_with, time};
use crate::level_1::{disk, pin_segment, read_as};
use crate::namespace::{Command, GarbageNumber};
use crate::raft::log_store::{Event, LogStore};
use crate::raft::network::{Ask, Tell};
use crate::raft::stored::{Entry, Payload, Vote};

fn vote(committed: bool) -> Vote {
    Vote::of(&openraft::Vote { leader_id: LeaderId { term: 400, voted_for: 300 }, committed })
}

/// Every kind of payload, from index 1000 on.
fn entries() -> Vec<(String, Entry)> {
    let client = ClientId(66_000);
    let commands = [
        ("found", Command::Found { map: map(Algorithm::Casgc, 1), owner: (1000, 100), now: time(9) }),
        ("register", Command::Register(Some(KeyId(1 << 54)))),
        ("register/admin", Command::Register(None)),
        ("leave", Command::Leave(client)),
        ("expel", Command::Expel(client)),
        ("reap", Command::Reap { term: Term(398), inodes: vec![Inode(7), Inode(1 << 38)] }),
        ("collected", Command::Collected(GarbageNumber(401))),
        ("keys/issue", Command::ChangeKeys(issue(1 << 55, "laptop", true))),
        ("keys/revoke", Command::ChangeKeys(KeyChange::Revoke(KeyId(402)))),
    ];
    let remaps =
        ALGORITHMS.map(|(kind, algorithm)| (format!("remap/{kind}"), Command::Remap(map(algorithm, 2))));
    let commits =
        batches().into_iter().map(|(kind, batch)| (format!("commit/{kind}"), Command::Commit(client, batch)));
    let commands =
        commands.map(|(name, command)| (name.into(), command)).into_iter().chain(remaps).chain(commits);
    let others = [("blank".into(), Payload::Blank), ("membership".into(), Payload::Membership(membership()))];
    let payloads =
        others.into_iter().chain(commands.map(|(name, command)| (name, Payload::Command(command))));
    (1000..)
        .zip(payloads)
        .map(|(index, (name, payload))| (name, Entry { id: log_id(399, index), payload }))
        .collect()
}

fn append(entries: Vec<Entry>) -> Ask {
    Ask::Append {
        vote: vote(true),
        previous: Some(log_id(397, 999)),
        entries,
        committed: Some(log_id(396, 998)),
    }
}

#[test]
fn messages_between_voters_are_pinned() {
    let mut pins = Pins::default();
    for (name, entry) in entries() {
        pins.frame(&format!("ask/append/{name}"), append(vec![entry]));
    }
    let (last, rows) =
        (Some(log_id(395, 1 << 33)), vec![(vec![b'i', 251], vec![1, 255, 0]), (vec![b'p'], vec![])]);
    for (name, ask) in [
        (
            "ask/append/nothing",
            Ask::Append { vote: vote(true), previous: None, entries: vec![], committed: None },
        ),
        ("ask/vote", Ask::Vote { vote: vote(false), last, is_pre_vote: true }),
        ("ask/snapshot", Ask::Snapshot { vote: vote(true), rows }),
    ] {
        pins.frame(name, ask);
    }
    for (name, tell) in [
        ("tell/appended", Tell::Appended(last)),
        ("tell/conflict", Tell::Conflict(log_id(394, 997))),
        ("tell/higher-vote", Tell::HigherVote(vote(false))),
        ("tell/voted", Tell::Voted { vote: vote(false), last, granted: true }),
        ("tell/installed", Tell::Installed(vote(true))),
    ] {
        pins.frame(name, tell);
    }

    let later = |command| append(vec![Entry { id: log_id(399, 1000), payload: Payload::Command(command) }]);
    let raise = Command::RaiseLevel { level: Level::TWO, members: [].into(), clients: [].into() };
    pins.later_frame("Command::RaiseLevel", later(raise));
    let (term, name) = (Term(1), "s".to_owned().try_into().unwrap());
    let snapshot = Snapshot { name, time: Default::default(), taker: Taker::Admin(1) };
    for (variant, command) in [
        ("Command::TakeSnapshot", Command::TakeSnapshot { term, snapshot }),
        ("Command::DeleteSnapshot", Command::DeleteSnapshot { term, snapshot: Default::default() }),
        ("Command::SetSchedule", Command::SetSchedule(Default::default())),
        ("Command::SetQuota", Command::SetQuota(Default::default(), Default::default())),
        ("Command::Tidy", Command::Tidy),
        ("Stage::Recoding", Command::Remap(map_with(Algorithm::Casgc, 1, casfs_protocol::Stage::Recoding))),
        ("Op::Replace", Command::Commit(Default::default(), later_batch())),
    ] {
        pins.later_frame(variant, later(command));
    }
    pins.check("raft-messages.txt");
}

#[tokio::test]
async fn the_log_is_pinned() {
    let mut pins = Pins::default();
    let (id, other) = (log_id(399, 1001), log_id(399, 1002));
    for (name, event) in [
        ("entry", Event::Entry(id)),
        ("vote", Event::Vote(vote(true))),
        ("committed", Event::Committed(Some(id))),
        ("truncate-after", Event::TruncateAfter(Some(id))),
        ("purge", Event::Purge(id)),
    ] {
        let bytes = casfs_codec::encode(&event);
        let types = pins.cover(read_as::<Event>(&bytes));
        pins.line(&format!("event/{name}"), &format!("{} {types}", hex(&bytes)));
    }

    let folder = TempDir::new().unwrap();
    let entries: Vec<_> = entries().into_iter().map(|(_, entry)| entry).collect();
    let mut store = LogStore::open(disk(&folder), Default::default()).unwrap();
    store.save_vote(&vote(true).theirs()).await.unwrap();
    store.truncate_after(None).await.unwrap();
    store.append(entries.iter().cloned().map(Entry::theirs), IOFlushed::noop()).await.unwrap();
    store.save_committed(Some(other.theirs())).await.unwrap();
    store.truncate_after(Some(entries.last().unwrap().id.theirs())).await.unwrap();
    store.purge(log_id(397, 999).theirs()).await.unwrap();
    pin_segment::<Event>(&mut pins, "log", &folder, "raft-0000000001.log");
    pins.check("raft-log.txt");

    drop(store);
    let mut store = LogStore::open(disk(&folder), Default::default()).unwrap();
    let read = store.try_get_log_entries(..).await.unwrap();
    assert_eq!(read.into_iter().map(Entry::of).collect::<Vec<_>>(), entries);
    assert_eq!(store.read_vote().await.unwrap(), Some(vote(true).theirs()));
    assert_eq!(store.read_committed().await.unwrap(), Some(other.theirs()));
    assert_eq!(store.get_log_state().await.unwrap().last_purged_log_id, Some(log_id(397, 999).theirs()));
}
