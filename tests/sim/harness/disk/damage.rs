//! What can become of a disk's files behind the node's back.

use std::collections::BTreeMap;
use std::sync::Arc;

use casfs_codec::checksum;
use parking_lot::Mutex;
use rand::random_range;

use super::{Content, PAGE_BYTES, SECTOR_BYTES, SimDisk, pages};

/// Which files a fault is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Files {
    ElementLog,
    Index,
    RaftLog,
    Namespace,
    /// Those that only help to notice damage.
    Checks,
}

impl Files {
    pub(crate) const ALL: [Self; 5] =
        [Self::ElementLog, Self::Index, Self::RaftLog, Self::Namespace, Self::Checks];

    fn has(self, name: &str) -> bool {
        match self {
            Self::ElementLog => name.starts_with("elements-") && name.ends_with(".log"),
            Self::Index => name == "elements.redb",
            Self::RaftLog => name.starts_with("raft-") && name.ends_with(".log"),
            Self::Namespace => name == "namespace.redb",
            Self::Checks => name.ends_with(".sums") || name.ends_with(".mark"),
        }
    }
}

/// A copy of all files at one instant.
#[derive(Clone)]
pub(crate) struct Backup(BTreeMap<String, Vec<u8>>);

impl Content {
    fn change(&mut self, change: impl Fn(&mut Vec<u8>)) {
        [&mut self.current, &mut self.durable].into_iter().for_each(change);
    }

    fn stored_len(&self) -> usize {
        self.current.len().min(self.durable.len())
    }

    /// Flips a bit from byte `from` on. Much of a file is zeros that mean nothing, so those are mostly passed over.
    fn flip(&mut self, from: usize) -> bool {
        if from >= self.stored_len() {
            return false;
        }
        let is_near_data =
            |&at: &usize| self.current[at.saturating_sub(8)..=at].iter().any(|&byte| byte != 0);
        let mut places = std::iter::repeat_with(|| random_range(from..self.stored_len()));
        let at = places.by_ref().take(2000).find(is_near_data).or_else(|| places.next()).unwrap();
        let bit = 1 << random_range(0..8);
        self.change(|bytes| bytes[at] ^= bit);
        true
    }
}

impl SimDisk {
    /// Runs `harm` on each of the files, and returns whether it ever said that it had done something.
    fn each(&self, files: Files, mut harm: impl FnMut(&mut Content) -> bool) -> bool {
        let platter = self.0.lock();
        let chosen = platter.files.iter().filter(|(name, _)| files.has(name));
        chosen.filter(|(_, content)| harm(&mut content.lock())).count() > 0
    }

    /// Flips bits in each of the files, and returns whether there was one.
    pub(crate) fn rot(&self, files: Files, bits: usize) -> bool {
        self.each(files, |content| (0..bits).all(|_| content.flip(0)))
    }

    /// Runs `harm` on the last file of a log.
    fn at_the_end(&self, log: Files, harm: impl FnOnce(&mut Content) -> bool) -> bool {
        self.0
            .lock()
            .files
            .iter()
            .rfind(|(name, _)| log.has(name))
            .is_some_and(|(_, content)| harm(&mut content.lock()))
    }

    pub(crate) fn rot_last_commit(&self, log: Files) -> bool {
        self.at_the_end(log, |content| content.flip(content.last_commit))
    }

    /// Makes the last commit look as if it had never been finished, and sets back the marks that show it was.
    pub(crate) fn tear_last_commit(&self, log: Files) {
        assert!(self.at_the_end(log, |content| {
            let from = content.last_commit;
            content.change(|bytes| bytes.iter_mut().skip(from).take(SECTOR_BYTES).for_each(|byte| *byte = 0));
            true
        }));
        self.lose_marks();
    }

    /// As power loss may, where they have just been written.
    pub(crate) fn lose_marks(&self) {
        self.0.lock().files.retain(|name, _| !name.ends_with(".mark"));
    }

    /// Cuts each of the files to half of what is in it.
    pub(crate) fn cut_in_half(&self, files: Files) -> bool {
        self.each(files, |content| {
            let len = content.current.iter().rposition(|&byte| byte != 0).unwrap_or(0) / 2;
            content.change(|bytes| bytes.truncate(len));
            content.unsynced.clear();
            true
        })
    }

    pub(crate) fn delete(&self, files: Files) -> bool {
        self.0.lock().files.extract_if(.., |name, _| files.has(name)).count() > 0
    }

    /// Damages every copy of `bytes`, at `offset` into it. Returns whether there was one.
    pub(crate) fn rot_all_of(&self, files: Files, bytes: &[u8], offset: usize) -> bool {
        self.each(files, |content| {
            let stored = &content.current[..content.stored_len()];
            let found: Vec<_> = (0..)
                .zip(stored.windows(bytes.len()))
                .filter(|(_, at)| *at == bytes)
                .map(|(at, _)| at)
                .collect();
            content.change(|bytes| found.iter().for_each(|at| bytes[at + offset] ^= 0x40));
            !found.is_empty()
        })
    }

    /// A deliberate flaw: a table's checksums say that whatever its pages now hold is right.
    pub(crate) fn make_page_sums_agree(&self, table: &str) {
        let sum = |page: &[u8]| checksum::of(&[page]) ^ checksum::of(&[&[0; PAGE_BYTES]]);
        let files = &self.0.lock().files;
        let sums: Vec<_> =
            files[table].lock().current.chunks(PAGE_BYTES).flat_map(|page| sum(page).to_le_bytes()).collect();
        files[&format!("{table}.sums")].lock().change(|bytes| bytes.clone_from(&sums));
    }

    pub(crate) fn back_up(&self) -> Backup {
        Backup(
            self.0
                .lock()
                .files
                .iter()
                .map(|(name, content)| (name.clone(), content.lock().current.clone()))
                .collect(),
        )
    }

    /// The node must not be running.
    pub(crate) fn restore(&self, backup: &Backup) {
        let file = |bytes: &Vec<u8>| {
            let allocated = pages(0, bytes.len()).collect();
            Arc::new(Mutex::new(Content {
                current: bytes.clone(),
                durable: bytes.clone(),
                allocated,
                ..Content::default()
            }))
        };
        self.0.lock().files = backup.0.iter().map(|(name, bytes)| (name.clone(), file(bytes))).collect();
    }
}

impl Backup {
    pub(crate) fn has_a_file_with(&self, bytes: &[u8]) -> bool {
        self.0.values().any(|content| content.starts_with(bytes))
    }

    /// The content of the files.
    pub(crate) fn of(&self, files: Files) -> Vec<&[u8]> {
        self.0.iter().filter(|(name, _)| files.has(name)).map(|(_, bytes)| &bytes[..]).collect()
    }
}
