//! Snapshots and clones under the faults: an administrator takes and deletes the first, and the mounts make the second.
//!
//! What one of them holds is found out by whoever reads it first, and enters the history as a read at the time when it was
//! made. Every later read has to give the same.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use casfs_fs::{Error, Handle, Volume, WriteAt};
use casfs_net::Transport;
use casfs_net::admin::{Failure, Leader};
use casfs_protocol::Inode;
use casfs_protocol::manage::ManageError;
use casfs_protocol::namespace::{Content, Refusal};
use casfs_protocol::quota::Limits;
use casfs_protocol::snapshot::SnapshotName;
use rand::seq::IteratorRandom;
use rand::{random_bool, random_range};

use super::history::{Cell, History, Stamp};
use super::shared_file;
use super::workload::{BLOCK_BYTES, CELL_BYTES, CELLS, FILES, NAMES, SHARED, Worker, stamps_in};
use crate::harness::admin::claimant;
use crate::harness::mount::{content, name, new, resolve};

pub(crate) const COPY_DAMAGED: &str = "a snapshot or a clone has lost its data";
/// In the history, snapshots are mounts with numbers from this on.
const FIRST_READER: u32 = 1_000_000;
const MOST_AT_ONCE: usize = 4;

/// The files of cells and the shared file, and then what each name leads to.
type Picture = Vec<Option<Bytes>>;

struct Snapshot {
    span: (i64, i64),
    /// The number of its read in the history of the shared file.
    shared_read: usize,
    picture: Option<Picture>,
    /// From when its deletion has been asked for.
    is_doomed: bool,
}

#[derive(Default)]
pub(super) struct Copies {
    snapshots: BTreeMap<u32, Snapshot>,
    /// Those that have been synced, and that nobody has begun to remove.
    clones: BTreeMap<u32, Bytes>,
    last_clone: u32,
    pub(super) counts: BTreeMap<&'static str, u32>,
}

impl Copies {
    fn count(&mut self, what: &'static str) {
        *self.counts.entry(what).or_default() += 1;
    }

    fn readable(&self) -> impl Iterator<Item = u32> {
        self.snapshots.iter().filter(|(_, snapshot)| !snapshot.is_doomed).map(|(&number, _)| number)
    }
}

/// Tries until a leader has answered.
async fn insist<T>(
    transport: &Arc<dyn Transport>,
    call: impl AsyncFn(Leader) -> Result<T, Failure>,
) -> Result<T, ManageError> {
    loop {
        match call(Leader::new(transport.clone(), claimant(transport).await)).await {
            Err(Failure::Net(_)) => tokio::time::sleep(Duration::from_millis(200)).await,
            Err(Failure::Refused(refusal)) => return Err(refusal),
            Ok(value) => return Ok(value),
        }
    }
}

async fn delete(transport: &Arc<dyn Transport>, name: Option<String>) -> Result<(), ManageError> {
    let snapshots = insist(transport, async |mut leader| leader.snapshots().await).await?.0;
    for (id, _) in snapshots
        .live
        .into_iter()
        .filter(|(_, one)| name.as_ref().is_none_or(|name| name == one.name.as_str()))
    {
        insist(transport, async move |mut leader| leader.delete_snapshot(id).await).await?;
    }
    Ok(())
}

/// Deletes all snapshots, and the quota.
pub(super) async fn clear_up(transport: Arc<dyn Transport>) {
    let _ = delete(&transport, None).await;
    let _ =
        insist(&transport, async |mut leader| leader.set_quota(Inode::ROOT, Limits::default()).await).await;
}

/// The administrator's part. The quota is far too large to refuse anything, but has to be counted and reserved from.
pub(super) async fn administer(transport: Arc<dyn Transport>, history: History, stop: Arc<AtomicBool>) {
    let longest_pause_ms = [300, 3000][random_range(0..2)];
    for number in (FIRST_READER..).take_while(|_| !stop.load(Relaxed)) {
        tokio::time::sleep(Duration::from_millis(random_range(0..longest_pause_ms))).await;
        let (count, victim) = {
            let copies = history.copies.lock();
            (copies.readable().count(), copies.readable().choose(&mut rand::rng()))
        };
        if let Some(victim) = victim.filter(|_| count >= MOST_AT_ONCE || random_bool(0.25)) {
            history.copies.lock().snapshots.entry(victim).and_modify(|snapshot| snapshot.is_doomed = true);
            delete(&transport, Some(victim.to_string())).await.unwrap();
            history.copies.lock().count("snapshots deleted");
        } else if random_bool(0.1) {
            let limits = Limits { bytes: random_bool(0.7).then_some(1 << 40), files: None };
            if insist(&transport, async move |mut leader| leader.set_quota(Inode::ROOT, limits).await)
                .await
                .is_ok()
            {
                history.copies.lock().count("quotas changed");
            }
        } else {
            take(&transport, &history, number).await;
        }
    }
}

async fn take(transport: &Arc<dyn Transport>, history: &History, number: u32) {
    let (name, called) = (SnapshotName::try_from(number.to_string()).unwrap(), history.now());
    history.shared_file.lock().begin_read(number);
    let taken = insist(transport, async move |mut leader| leader.take_snapshot(name.clone(), 0).await).await;
    let (span, shared_read) = ((called, history.now()), history.shared_file.lock().end_blind_read(number));
    match taken {
        Ok(()) => {
            let mut copies = history.copies.lock();
            copies.snapshots.insert(number, Snapshot { span, shared_read, picture: None, is_doomed: false });
            copies.count("snapshots taken");
        }
        Err(refusal) => assert!(matches!(refusal, ManageError::Level(_)), "{refusal}"),
    }
}

async fn picture_of(fs: &Volume, dir: Inode) -> Result<Picture, Error> {
    let mut picture = Vec::new();
    for text in
        (0..=SHARED).map(|file| format!("file{file}")).chain((0..NAMES).map(|index| index.to_string()))
    {
        picture.push(match fs.lookup(dir, &name(text)).await {
            Err(Error::Refused(Refusal::NotFound)) => None,
            found => match found? {
                casfs_fs::Found {
                    attr: casfs_protocol::namespace::Attr { content: Content::Symlink { target }, .. },
                    ..
                } => Some(target),
                found => Some(content(fs, found.inode).await?),
            },
        });
    }
    Ok(picture)
}

fn cells_of(picture: &Picture) -> Vec<(Cell, Stamp)> {
    let of_file = |file: usize| {
        let stamps = stamps_in(picture[file].as_ref().expect("a snapshot lacks a file"), CELLS);
        stamps.into_iter().enumerate().map(move |(index, stamp)| (Cell::Bytes { file, index }, stamp))
    };
    let of_name = |index: usize| {
        let stamp = |text: &Bytes| {
            str::from_utf8(text).unwrap().parse().unwrap_or_else(|_| panic!("name {index} leads to {text:?}"))
        };
        (Cell::Name(index), Stamp(picture[SHARED + 1 + index].as_ref().map_or(0, stamp)))
    };
    (0..FILES).flat_map(of_file).chain((0..NAMES).map(of_name)).collect()
}

fn is_missing<T>(result: &Result<T, Error>) -> bool {
    assert!(!matches!(result, Err(Error::Damaged)), "{COPY_DAMAGED}");
    matches!(result, Err(Error::Refused(Refusal::NotFound | Refusal::Gone)))
}

impl Worker {
    pub(super) async fn use_a_copy(&mut self, read_only: bool) -> Result<(), Error> {
        let (snapshot, clone, clones) = {
            let (copies, rng) = (self.history.copies.lock(), &mut rand::rng());
            (copies.readable().choose(rng), copies.clones.keys().copied().choose(rng), copies.clones.len())
        };
        match (random_range(0..10), snapshot, clone) {
            (0..5, Some(snapshot), _) => self.read_snapshot(snapshot).await,
            (0..7, _, Some(clone)) => self.read_clone(clone).await,
            _ if read_only => Ok(()),
            (_, _, Some(clone)) if clones >= MOST_AT_ONCE => {
                let is_mine = self.history.copies.lock().clones.remove(&clone).is_some();
                if is_mine {
                    self.volume.remove(Inode::ROOT, &name(format!("clone{clone}")), false).await
                } else {
                    Ok(())
                }
            }
            _ => self.make_clone(snapshot.filter(|_| random_bool(0.4))).await,
        }
    }

    pub(super) async fn read_all_copies(&self) {
        let (snapshots, clones) = {
            let copies = self.history.copies.lock();
            (Vec::from_iter(copies.readable()), Vec::from_iter(copies.clones.keys().copied()))
        };
        for snapshot in snapshots {
            self.read_snapshot(snapshot).await.unwrap();
        }
        for clone in clones {
            self.read_clone(clone).await.unwrap();
        }
    }

    /// `None` if it is being deleted, or this mount has yet to hear of the level.
    async fn snapshot_directory(&self, number: u32) -> Result<Option<Inode>, Error> {
        if !self.knows_level_two().await {
            return Ok(None);
        }
        let dir = resolve(&self.volume, &format!(".snapshot/{number}")).await;
        if self.history.copies.lock().snapshots[&number].is_doomed { Ok(None) } else { dir.map(Some) }
    }

    async fn knows_level_two(&self) -> bool {
        self.volume.space().await.is_ok() && self.volume.levels().current >= casfs_protocol::level::Level::TWO
    }

    async fn read_snapshot(&self, number: u32) -> Result<(), Error> {
        let Some(dir) = self.snapshot_directory(number).await? else { return Ok(()) };
        let (picture, mut copies) = (picture_of(&self.volume, dir).await, self.history.copies.lock());
        let snapshot = copies.snapshots.get_mut(&number).unwrap();
        if is_missing(&picture) && snapshot.is_doomed {
            return Ok(());
        }
        let picture = picture?;
        if let Some(first) = &snapshot.picture {
            let changed = first.iter().zip(&picture).find(|(first, now)| first != now);
            assert!(
                changed.is_none(),
                "{}: snapshot {number} has changed: {changed:?}",
                super::history::NO_INSTANT
            );
        } else {
            self.history.read_at_once(number, cells_of(&picture), snapshot.span);
            let shared = shared_file::cells_in(picture[SHARED].as_ref().unwrap());
            self.history.shared_file.lock().reveal(snapshot.shared_read, shared);
            snapshot.picture = Some(picture);
        }
        copies.count("snapshots read");
        Ok(())
    }

    async fn read_clone(&self, number: u32) -> Result<(), Error> {
        let read = async {
            let inode = resolve(&self.volume, &format!("clone{number}")).await?;
            let read = content(&self.volume, inode).await;
            self.volume.forget(inode, 1);
            read
        };
        let expected = self.history.copies.lock().clones.get(&number).cloned();
        let (read, mut copies) = (read.await, self.history.copies.lock());
        if let Some(expected) = expected.filter(|_| !is_missing(&read) || copies.clones.contains_key(&number))
        {
            assert!(read? == expected, "{COPY_DAMAGED}: clone {number} has changed");
            copies.count("clones read");
        }
        Ok(())
    }

    /// Clones a file of cells, from a snapshot or as it is, to some block of a new file.
    async fn make_clone(&mut self, snapshot: Option<u32>) -> Result<(), Error> {
        let (file, number) = (random_range(0..FILES), {
            let mut copies = self.history.copies.lock();
            copies.last_clone += 1;
            copies.last_clone
        });
        let dir = match snapshot {
            Some(snapshot) => self.snapshot_directory(snapshot).await?,
            None => self.knows_level_two().await.then_some(Inode::ROOT),
        };
        let (Some(dir), fs) = (dir, self.volume.clone()) else { return Ok(()) };
        let mut handles = Vec::new();
        let made = async {
            handles.push(fs.open(fs.lookup(dir, &name(format!("file{file}"))).await?.inode).await?);
            let (found, handle) = fs
                .create_open(Inode::ROOT, Some(&name(format!("clone{number}"))), new(Content::EMPTY_FILE))
                .await?;
            fs.forget(found.inode, 1);
            handles.push(handle);
            let expected = self.fill_clone((handles[0], handle), file, snapshot).await?;
            // This also shows that the mount has not been expelled since it made the file.
            fs.sync(handle, casfs_fs::Durability::All).await.map(|()| expected)
        };
        let made = made.await;
        for handle in handles {
            fs.release(handle).await.unwrap();
        }
        let is_doomed =
            snapshot.is_some_and(|snapshot| self.history.copies.lock().snapshots[&snapshot].is_doomed);
        if !(is_missing(&made) && is_doomed) {
            let (expected, mut copies) = (made?, self.history.copies.lock());
            copies.clones.insert(number, expected);
            copies.count(if snapshot.is_some() { "clones from snapshots" } else { "clones" });
        }
        Ok(())
    }

    /// Returns what the clone then holds.
    async fn fill_clone(
        &self,
        (source, clone): (Handle, Handle),
        file: usize,
        snapshot: Option<u32>,
    ) -> Result<Bytes, Error> {
        let (fs, shift, called) = (&self.volume, random_range(0..3) * BLOCK_BYTES, self.history.now());
        let mut done = 0;
        while let copied @ 1.. = fs.copy((source, done), (clone, shift as u64 + done), 1 << 20).await? {
            done += u64::from(copied);
        }
        let mut bytes = Vec::from(fs.read(clone, 0, 1 << 20).await?);
        let copied = bytes.get(shift..).unwrap_or_default();
        match snapshot {
            Some(_) => assert!(fs.read(source, 0, 1 << 20).await? == copied, "{COPY_DAMAGED}"),
            None => (0..).zip(stamps_in(copied, copied.len() / CELL_BYTES)).for_each(|(index, stamp)| {
                self.history.read(self.id, Cell::Bytes { file, index }, stamp, called);
            }),
        }
        if bytes.len() > 100 && random_bool(0.5) {
            let at = random_range(0..bytes.len() - 100);
            fs.write(clone, WriteAt::Offset(at as u64), vec![0xee; 100].into(), false).await?;
            bytes[at..at + 100].fill(0xee);
        }
        Ok(bytes.into())
    }
}
