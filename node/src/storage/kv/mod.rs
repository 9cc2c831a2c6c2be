//! A sorted table of checksummed values in redb, checkpointed lazily.
//!
//! Changes collect in memory, and a checkpoint writes them in one transaction while new ones collect.
//! Whoever owns the table keeps a log, and replays what came after the last checkpoint.

mod file;
mod gaps;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included};
use std::ops::Range;
use std::sync::Arc;

use casfs_codec::record;
use casfs_protocol::level::Level;
use parking_lot::Mutex;
use redb::ReadableTable;
use serde::{Serialize, de::DeserializeOwned};

pub(crate) use self::file::{Backing, Image};
use self::gaps::Gaps;
pub(crate) use super::pages::STEP_BYTES as SCRUB_STEP_BYTES;
use crate::NodeError;

/// A scan notes a run of at least this many removed rows as a gap.
const MIN_GAP_ROWS: usize = 32;

/// A key and its sealed value.
pub(crate) type Row = Keyed<Vec<u8>>;
type Keyed<T> = (Vec<u8>, T);
/// `None` is a removal.
type Changes = BTreeMap<Vec<u8>, Option<Vec<u8>>>;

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
