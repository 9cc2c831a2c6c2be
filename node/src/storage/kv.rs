//! A sorted table of checksummed values in redb, checkpointed lazily.
//!
//! Changes collect in memory, and a checkpoint writes them in one transaction while new ones collect.
//! Whoever owns the table keeps a log, and replays what came after the last checkpoint.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::ops::Bound::{Excluded, Included};
use std::ops::Range;
use std::sync::Arc;

use casfs_codec::{FormatError, record};
use casfs_protocol::level::Level;
use parking_lot::Mutex;
use redb::{
    Database, ReadOnlyTable, ReadableDatabase, ReadableTable, ReadableTableMetadata, TableDefinition,
};
use serde::{Serialize, de::DeserializeOwned};

use super::database::{self, Opened};
use super::gaps::{self, Gaps};
use super::pages::Pages;
pub(crate) use super::pages::STEP_BYTES as SCRUB_STEP_BYTES;
use crate::{Disk, NodeError};

const TABLE: TableDefinition<&[u8], &[u8]> = TableDefinition::new("casfs");
/// A scan notes a run of at least this many removed rows as a gap.
const MIN_GAP_ROWS: usize = 32;

/// A key and its sealed value.
pub(crate) type Row = Keyed<Vec<u8>>;
type Keyed<T> = (Vec<u8>, T);
/// `None` is a removal.
type Changes = BTreeMap<Vec<u8>, Option<Vec<u8>>>;

/// The database file.
#[derive(Clone)]
pub(crate) struct Backing {
    database: Arc<Database>,
    pages: Arc<Pages>,
    name: &'static str,
}

/// The table as one checkpoint left it.
#[derive(Clone)]
pub(crate) struct Image {
    table: Arc<ReadOnlyTable<&'static [u8], &'static [u8]>>,
    backing: Backing,
}

impl Backing {
    /// This blocks. If it finds the file damaged, redb's check of the whole file has said so, or a row's checksum.
    pub(crate) fn open(disk: &dyn Disk, name: &'static str) -> Result<Self, NodeError> {
        let open = |thorough| {
            let Opened { database, pages, was_checked } = database::open(disk, name, thorough)?;
            let backing = Self { database: database.into(), pages, name };
            let image = backing.image()?;
            if was_checked {
                // A release without checksums on pages may have copied a damaged row into a sound page.
                image.rows(&[])?.try_for_each(|row| row.map(drop))?;
            }
            Ok(backing)
        };
        match open(false) {
            Err(NodeError::Damaged { .. }) => open(true),
            opened => opened,
        }
    }

    /// Keeps the file under another name, so that the next [`Self::open`] makes an empty one.
    pub(crate) fn set_aside(disk: &dyn Disk, name: &str) -> Result<(), NodeError> {
        disk.remove_if_there(&database::sums_name(name)).and_then(|()| disk.set_aside(name))
    }

    pub(crate) fn remove(disk: &dyn Disk, name: &str) -> Result<(), NodeError> {
        disk.remove_if_there(&database::sums_name(name)).and_then(|()| disk.remove_if_there(name))
    }

    /// The size of the file, of which much may be pages that are free.
    pub(crate) fn file_bytes(&self) -> Result<u64, NodeError> {
        self.pages.file_bytes().map_err(|cause| NodeError::disk(self.name, cause))
    }

    /// Reads and verifies [`SCRUB_STEP_BYTES`] of the file, and returns whether it reaches `offset`. This blocks.
    pub(crate) fn scrub(&self, disk: &dyn Disk, offset: u64) -> Result<bool, NodeError> {
        let scrub = || {
            if offset == 0 {
                // A handle of its own, since each handle hears of a failed sync once, and redb has to.
                let file = disk.open(self.name).map_err(|cause| match cause.kind() {
                    ErrorKind::NotFound => io::Error::new(ErrorKind::InvalidData, "the file is missing"),
                    _ => cause,
                });
                file?.drop_cache()?;
            }
            self.pages.scrub(offset)
        };
        scrub().map_err(|cause| self.error(redb::Error::Io(cause)))
    }

    fn error(&self, cause: impl Into<redb::Error>) -> NodeError {
        self.noted(database::error(self.name, cause))
    }

    fn bad_row(&self, cause: FormatError) -> NodeError {
        self.noted(NodeError::format(self.name, cause))
    }

    /// Sees to it that damage is found again at the next start, which is where it is dealt with.
    fn noted(&self, error: NodeError) -> NodeError {
        match error {
            NodeError::Damaged { .. } => self.pages.distrust(),
            // redb fails every call once one has failed.
            NodeError::Disk { .. } if self.pages.is_distrusted() => {
                return NodeError::damaged(self.name, "a page fails its checksum");
            }
            _ => {}
        }
        error
    }

    pub(crate) fn image(&self) -> Result<Image, NodeError> {
        match self.database.begin_read().map_err(|e| self.error(e))?.open_table(TABLE) {
            Ok(table) => Ok(Image { table: table.into(), backing: self.clone() }),
            Err(redb::TableError::TableDoesNotExist(_)) => {
                self.write(false, std::iter::empty::<Result<(&[u8], Option<&[u8]>), _>>())
            }
            Err(error) => Err(self.error(error)),
        }
    }

    /// Gives the table the rows of another. This blocks.
    pub(crate) fn replace_rows(&self, other: &Image) -> Result<Image, NodeError> {
        self.write(true, other.rows(&[])?.map(|row| row.map(|(key, value)| (key, Some(value)))))
    }

    /// Applies changes, to an emptied table if `afresh`, in one durable transaction. This blocks.
    pub(crate) fn write<B: AsRef<[u8]>>(
        &self,
        afresh: bool,
        changes: impl Iterator<Item = Result<(B, Option<B>), NodeError>>,
    ) -> Result<Image, NodeError> {
        let mut transaction = self.database.begin_write().map_err(|e| self.error(e))?;
        // Without this, the first start after a crash reads the whole file.
        transaction.set_quick_repair(true);
        if afresh {
            transaction.delete_table(TABLE).map_err(|e| self.error(e))?;
        }
        let mut table = transaction.open_table(TABLE).map_err(|e| self.error(e))?;
        for change in changes {
            match change? {
                (key, Some(value)) => table.insert(key.as_ref(), value.as_ref()).map(drop),
                (key, None) => table.remove(key.as_ref()).map(drop),
            }
            .map_err(|e| self.error(e))?;
        }
        drop(table);
        transaction.commit().map_err(|e| self.error(e))?;
        self.image()
    }
}

impl Image {
    pub(crate) fn get<T: DeserializeOwned>(&self, key: &[u8]) -> Result<Option<T>, NodeError> {
        let found = self.table.get(key).map_err(|e| self.backing.error(e))?;
        found.map(|value| self.open(key, value.value())).transpose()
    }

    /// The verified rows whose keys are at least `from`, in order.
    pub(crate) fn rows(
        &self,
        from: &[u8],
    ) -> Result<impl Iterator<Item = Result<Row, NodeError>> + '_, NodeError> {
        Ok(self.table.range(from..).map_err(|e| self.backing.error(e))?.map(|row| {
            let (key, value) = row.map_err(|e| self.backing.error(e))?;
            record::verify(key.value(), value.value()).map_err(|e| self.backing.bad_row(e))?;
            Ok((key.value().to_vec(), value.value().to_vec()))
        }))
    }

    pub(crate) fn row_count(&self) -> Result<u64, NodeError> {
        self.table.len().map_err(|e| self.backing.error(e))
    }

    /// The bytes of the pages that the table uses. It reads them all.
    pub(crate) fn page_bytes(&self) -> Result<u64, NodeError> {
        let stats = self.table.stats().map_err(|e| self.backing.error(e))?;
        Ok(stats.stored_bytes() + stats.metadata_bytes() + stats.fragmented_bytes())
    }

    /// Copies the rows to the file `draft`, and puts that in the place of the table's file, since redb keeps the
    /// pages that it has freed. Nothing may write to the table meanwhile. This blocks.
    pub(crate) fn repack(&self, disk: &dyn Disk, draft: &'static str) -> Result<Self, NodeError> {
        Backing::remove(disk, draft)?;
        let (copy, name) = (Backing::open(disk, draft)?, self.backing.name);
        copy.replace_rows(self)?;
        disk.remove_if_there(&database::sums_name(name))?;
        disk.rename(draft, name)
            .and_then(|()| disk.rename(&database::sums_name(draft), &database::sums_name(name)))
            .map_err(|cause| NodeError::disk(name, cause))?;
        Backing { name, ..copy }.image()
    }

    fn open<T: DeserializeOwned>(&self, key: &[u8], sealed: &[u8]) -> Result<T, NodeError> {
        record::open(key, sealed).map_err(|cause| self.backing.bad_row(cause))
    }
}

pub(crate) struct Kv {
    image: Image,
    /// What the checkpoint under way is writing.
    frozen: Arc<Changes>,
    fresh: Changes,
    fresh_bytes: usize,
    gaps: Mutex<Gaps>,
}

/// The work of one checkpoint.
pub(crate) struct Checkpoint(Backing, Arc<Changes>);

impl Checkpoint {
    /// This blocks.
    pub(crate) fn write(self) -> Result<Image, NodeError> {
        self.0.write(false, self.1.iter().map(|(key, value)| Ok((key, value.as_ref()))))
    }
}

impl Kv {
    pub(crate) fn new(image: Image) -> Self {
        Self { image, frozen: Arc::default(), fresh: Changes::new(), fresh_bytes: 0, gaps: Mutex::default() }
    }

    /// The last checkpoint.
    pub(crate) fn image(&self) -> &Image {
        &self.image
    }

    pub(crate) fn backing(&self) -> Backing {
        self.image.backing.clone()
    }

    pub(crate) fn get<T: DeserializeOwned>(&self, key: &[u8]) -> Result<Option<T>, NodeError> {
        match self.fresh.get(key).or_else(|| self.frozen.get(key)) {
            Some(changed) => changed.as_ref().map(|sealed| self.image.open(key, sealed)).transpose(),
            None => self.image.get(key),
        }
    }

    /// The values whose keys are at least `from` and below `to`, in order.
    pub(crate) fn scan<'a, T: DeserializeOwned>(
        &'a self,
        from: &[u8],
        to: &[u8],
    ) -> Result<impl Iterator<Item = Result<T, NodeError>> + use<'a, T>, NodeError> {
        Ok(self.entries(from, to)?.map(|entry| entry.map(|(_, value)| value)))
    }

    /// The same, with their keys.
    pub(crate) fn entries<'a, T: DeserializeOwned>(
        &'a self,
        from: &[u8],
        to: &[u8],
    ) -> Result<impl Iterator<Item = Result<Keyed<T>, NodeError>> + use<'a, T>, NodeError> {
        let to = to.max(from).to_vec();
        let mut rows = self.rows_and_removals(from, &to)?;
        let mut next = move || {
            // The removed rows since the last one that is there, and how many steps they took.
            let (mut removed, mut steps) = (None::<Range<Vec<u8>>>, 0);
            let found = loop {
                let key = match rows.next().transpose()? {
                    Some((key, None)) => key,
                    Some((key, Some(value))) => break Some((key, value)),
                    None => break None,
                };
                let known_end = self.gaps.lock().end_of(&key);
                if let Some(end) = &known_end {
                    (rows, steps) = (self.rows_and_removals(end.min(&to), &to)?, MIN_GAP_ROWS);
                }
                let end = known_end.unwrap_or_else(|| gaps::after(&key));
                (removed, steps) = (Some(removed.map_or(key, |removed| removed.start)..end), steps + 1);
            };
            if let Some(gap) = removed.filter(|_| steps >= MIN_GAP_ROWS) {
                self.gaps.lock().add(gap);
            }
            Ok(found)
        };
        Ok(std::iter::from_fn(move || next().transpose()))
    }

    /// Merges the changes with the last checkpoint. A row without a value has been removed since.
    fn rows_and_removals<'a, T: DeserializeOwned>(
        &'a self,
        from: &[u8],
        to: &[u8],
    ) -> Result<impl Iterator<Item = Result<Keyed<Option<T>>, NodeError>> + use<'a, T>, NodeError> {
        let changed =
            |changes: &'a Changes| changes.range::<[u8], _>((Included(from), Excluded(to))).peekable();
        let (mut fresh, mut frozen) = (changed(&self.fresh), changed(&self.frozen));
        let mut stored =
            self.image.table.range(from..to).map_err(|e| self.image.backing.error(e))?.peekable();
        Ok(std::iter::from_fn(move || {
            if let Some(Err(error)) = stored.next_if(Result::is_err) {
                return Some(Err(self.image.backing.error(error)));
            }
            let next_stored = stored.peek().and_then(|row| row.as_ref().ok()).map(|(key, _)| key.value());
            let next_changed = [fresh.peek(), frozen.peek()].map(|row| row.map(|(key, _)| key.as_slice()));
            let key = next_changed.into_iter().chain([next_stored]).flatten().min()?.to_vec();
            let newest = fresh.next_if(|(at, _)| **at == key).or(frozen.next_if(|(at, _)| **at == key));
            let oldest = stored.next_if(|row| row.as_ref().is_ok_and(|(at, _)| at.value() == key));
            let value = match (newest, oldest) {
                (Some((_, Some(sealed))), _) => self.image.open(&key, sealed).map(Some),
                (None, Some(Ok((_, sealed)))) => self.image.open(&key, sealed.value()).map(Some),
                _ => Ok(None),
            };
            #[cfg(test)]
            tests::STEPS.set(tests::STEPS.get() + 1);
            Some(value.map(|value| (key, value)))
        }))
    }

    /// A sum over the checksums of all rows, but for those under the keys `left_out`.
    pub(crate) fn digest(&self, left_out: &[&[u8]]) -> Result<u32, NodeError> {
        let sum = |key: &[u8], sealed: &[u8]| {
            sealed.last_chunk().filter(|_| !left_out.contains(&key)).map_or(0, |sum| u32::from_le_bytes(*sum))
        };
        let frozen = self.frozen.iter().filter(|(key, _)| !self.fresh.contains_key(*key));
        let changed = frozen.chain(&self.fresh).filter_map(|(key, sealed)| Some(sum(key, sealed.as_ref()?)));
        self.image.rows(&[])?.try_fold(changed.fold(0, u32::wrapping_add), |total, row| {
            let (key, sealed) = row?;
            let is_replaced = self.fresh.contains_key(&key) || self.frozen.contains_key(&key);
            Ok(if is_replaced { total } else { total.wrapping_add(sum(&key, &sealed)) })
        })
    }

    pub(crate) fn put(&mut self, key: Vec<u8>, value: &impl Serialize) {
        let sealed = record::seal(&key, value);
        self.change(key, Some(sealed));
    }

    /// Stores a value that programs which do not know `level` refuse to read.
    pub(crate) fn put_at(&mut self, level: Level, key: Vec<u8>, value: &impl Serialize) {
        let sealed = record::seal_as(level.0, &key, value);
        self.change(key, Some(sealed));
    }

    pub(crate) fn remove(&mut self, key: Vec<u8>) {
        self.change(key, None);
    }

    fn change(&mut self, key: Vec<u8>, value: Option<Vec<u8>>) {
        if value.is_some() {
            self.gaps.get_mut().fill(&key);
        }
        let key_bytes = key.len();
        let weight = |value: &Option<Vec<u8>>| 96 + key_bytes + value.as_ref().map_or(0, Vec::len);
        self.fresh_bytes += weight(&value);
        self.fresh_bytes -= self.fresh.insert(key, value).as_ref().map_or(0, weight);
    }

    /// Roughly the memory of the changes that no checkpoint has taken yet.
    pub(crate) fn fresh_bytes(&self) -> usize {
        self.fresh_bytes
    }

    /// Starts a checkpoint. Only one may be under way; [`Kv::finish_checkpoint`] ends it.
    pub(crate) fn start_checkpoint(&mut self) -> Checkpoint {
        // An abandoned checkpoint leaves its changes frozen, so this one writes them too.
        Arc::make_mut(&mut self.frozen).append(&mut self.fresh);
        self.fresh_bytes = 0;
        Checkpoint(self.backing(), self.frozen.clone())
    }

    /// `image` must have the rows of the last checkpoint.
    pub(crate) fn replace_image(&mut self, image: Image) {
        self.image = image;
    }

    pub(crate) fn finish_checkpoint(&mut self, image: Image) {
        debug_assert_eq!(Arc::strong_count(&self.frozen), 1, "the last checkpoint has not been written");
        (self.image, self.frozen) = (image, Arc::default());
    }
}

/// A key: one letter for the kind of row, then big-endian numbers, so that keys sort as they do.
pub(crate) fn key(kind: u8, numbers: &[u64]) -> Vec<u8> {
    let mut key = Vec::with_capacity(1 + 8 * numbers.len());
    key.push(kind);
    key.extend(numbers.iter().flat_map(|number| number.to_be_bytes()));
    key
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use rand::{Rng, SeedableRng, rngs::SmallRng};

    use super::*;
    use crate::LocalDisk;

    thread_local!(pub(super) static STEPS: Cell<u64> = const { Cell::new(0) });

    fn table() -> (tempfile::TempDir, Kv) {
        let folder = tempfile::TempDir::new().unwrap();
        let backing = Backing::open(&LocalDisk::new(folder.path().into()).unwrap(), "table").unwrap();
        (folder, Kv::new(backing.image().unwrap()))
    }

    fn scan(kv: &Kv, numbers: Range<u64>) -> impl Iterator<Item = u64> {
        kv.scan(&key(0, &[numbers.start]), &key(0, &[numbers.end])).unwrap().map(Result::unwrap)
    }

    #[test]
    fn removed_rows_are_stepped_over_only_once() {
        let (_folder, mut kv) = table();
        (0..=10_000).for_each(|number| kv.put(key(0, &[number]), &number));
        (0..10_000).for_each(|number| kv.remove(key(0, &[number])));
        for from in (0..100).rev().map(|step| 100 * step).chain(0..100) {
            assert_eq!(scan(&kv, from..u64::MAX).next(), Some(10_000));
        }
        assert!(STEPS.get() < 11_000, "{} steps", STEPS.get());
    }

    #[test]
    fn scans_agree_with_a_set_through_removals_and_checkpoints() {
        let ((_folder, mut kv), mut rng) = (table(), SmallRng::seed_from_u64(1));
        let (mut model, mut under_way) = (std::collections::BTreeSet::new(), None::<Checkpoint>);
        for _ in 0..5000 {
            let start = rng.random_range(0..1000);
            let numbers = start..start + rng.random_range(0..400);
            match rng.random_range(0..100) {
                0 => match under_way.take() {
                    Some(checkpoint) => kv.finish_checkpoint(checkpoint.write().unwrap()),
                    None => under_way = Some(kv.start_checkpoint()),
                },
                1..30 => numbers.step_by(rng.random_range(1..200)).for_each(|number| {
                    model.insert(number);
                    kv.put(key(0, &[number]), &number);
                }),
                30..40 => numbers.for_each(|number| {
                    model.remove(&number);
                    kv.remove(key(0, &[number]));
                }),
                _ => assert!(scan(&kv, numbers.clone()).eq(model.range(numbers).copied())),
            }
        }
    }
}
