//! The cache of blocks that are as the nodes have them.
//!
//! A value outlasts its lease. A tag names one value for ever, so it serves again if the block still has that tag.

use std::collections::HashMap;
use std::hash::Hash;

use bytes::Bytes;
use casfs_protocol::BlockId;
use casfs_protocol::register::Tag;
use quick_cache::unsync::{Cache, DefaultLifecycle};
use quick_cache::{DefaultHashBuilder, OptionsBuilder, UnitWeighter, Weighter};
use tokio::sync::watch;

use crate::session::leases::LeaseGeneration;

const MAX_TAGS: usize = 400_000;
/// The cache remembers evicted keys as ghosts, each in a slot as large as a tag's. Its slots double in number when they
/// run out, and with this many ghosts for each tag they stop at 2¹⁹.
const GHOSTS_PER_TAG: f64 = 0.25;
/// The rest of the cache is for blocks used once so far. It has to hold all that is fetched ahead.
const SHARE_FOR_REUSED_BLOCKS: f64 = 0.6;
/// What a value takes beside its bytes: its entry, its place in the table, and the header and slack of its buffer.
const ENTRY_BYTES: u64 = 256;

pub(in crate::session) type Key = (LeaseGeneration, BlockId);

/// When a query or a write last showed that no tag is higher. It only orders such moments.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::session) struct Confirmation(u64);

struct Value {
    /// The last lease under which it was known to be current.
    generation: LeaseGeneration,
    tag: Tag,
    bytes: Bytes,
}

#[derive(Clone)]
struct ByLength;

impl Weighter<BlockId, Value> for ByLength {
    fn weight(&self, _: &BlockId, value: &Value) -> u64 {
        ENTRY_BYTES + value.bytes.len() as u64
    }
}

fn cache_with<K: Eq + Hash, V, W: Weighter<K, V>>(options: &OptionsBuilder, weighter: W) -> Cache<K, V, W> {
    let options = options.build().expect("the capacity is set");
    Cache::with_options(options, weighter, DefaultHashBuilder::default(), DefaultLifecycle::default())
}

pub(in crate::session) struct BlockCache {
    values: Cache<BlockId, Value, ByLength>,
    /// The tags of settled blocks.
    tags: Cache<Key, (Tag, Confirmation)>,
    now: Confirmation,
    /// The blocks that are being prefetched. The sender is dropped when that is over.
    prefetching: HashMap<Key, watch::Receiver<()>>,
}

impl BlockCache {
    pub(super) fn new(capacity_bytes: u64, block_bytes: u64) -> Self {
        let values = cache_with(
            OptionsBuilder::new()
                .weight_capacity(capacity_bytes)
                .estimated_items_capacity((capacity_bytes / block_bytes) as usize)
                .hot_allocation(SHARE_FOR_REUSED_BLOCKS),
            ByLength,
        );
        let tags = cache_with(
            OptionsBuilder::new().weight_capacity(MAX_TAGS as u64).ghost_allocation(GHOSTS_PER_TAG),
            UnitWeighter,
        );
        Self { values, tags, now: Confirmation::default(), prefetching: HashMap::new() }
    }

    /// It is later than that of every tag so far.
    pub(super) fn next_confirmation(&mut self) -> Confirmation {
        self.now.0 += 1;
        self.now
    }

    pub(in crate::session) fn insert(&mut self, key: Key, tag: Tag, value: Option<Bytes>) {
        self.tags.insert(key, (tag, self.now));
        self.insert_value(key, tag, value);
    }

    /// For a read that took its tag as known, and so has confirmed nothing.
    pub(super) fn insert_unconfirmed(&mut self, key: Key, tag: Tag, value: Option<Bytes>) {
        if self.tag(key) != Some(tag) {
            self.tags.insert(key, (tag, Confirmation::default()));
        }
        self.insert_value(key, tag, value);
    }

    fn insert_value(&mut self, key: Key, tag: Tag, value: Option<Bytes>) {
        let (generation, block) = key;
        if let Some(bytes) = value {
            return self.values.insert(block, Value { generation, tag, bytes });
        }
        let is_outdated = self.values.peek_mut(&block).is_some_and(|mut value| {
            value.generation = generation;
            value.tag != tag
        });
        if is_outdated {
            self.values.remove(&block);
        }
    }

    /// `is_reuse` tells the cache that the block is worth keeping.
    pub(in crate::session) fn value(&self, key: Key, is_reuse: bool) -> Option<&Bytes> {
        let value = if is_reuse { self.values.get(&key.1) } else { self.values.peek(&key.1) };
        value.filter(|value| value.generation == key.0).map(|value| &value.bytes)
    }

    pub(super) fn has_earlier_value(&self, key: Key) -> bool {
        self.values.peek(&key.1).is_some_and(|value| value.generation != key.0)
    }

    pub(super) fn tag(&self, key: Key) -> Option<Tag> {
        self.tag_since(key, Confirmation::default())
    }

    pub(super) fn tag_since(&self, key: Key, since: Confirmation) -> Option<Tag> {
        self.tags.get(&key).filter(|(_, confirmed)| *confirmed >= since).map(|(tag, _)| *tag)
    }

    pub(in crate::session) fn has_tag(&self, key: Key) -> bool {
        self.tags.contains_key(&key)
    }

    /// Forgets a block that is about to change, and returns its value.
    pub(in crate::session) fn remove(&mut self, key: Key) -> Option<Bytes> {
        self.tags.remove(&key);
        let value = self.values.remove(&key.1).filter(|(_, value)| value.generation == key.0);
        value.map(|(_, value)| value.bytes)
    }

    /// Frees a block's value, and keeps its tag.
    pub(super) fn drop_value(&mut self, block: BlockId) {
        self.values.remove(&block);
    }

    pub(in crate::session) fn is_here_or_coming(&self, key: Key) -> bool {
        self.value(key, false).is_some() || self.prefetching.contains_key(&key)
    }

    /// Marks blocks as being prefetched. Readers of them wait until the sender is dropped.
    pub(super) fn begin_prefetch(&mut self, keys: impl Iterator<Item = Key>) -> watch::Sender<()> {
        let (done, pending) = watch::channel(());
        self.prefetching.extend(keys.map(|key| (key, pending.clone())));
        done
    }

    pub(super) fn end_prefetch(&mut self, key: Key) {
        self.prefetching.remove(&key);
    }

    pub(super) fn prefetch_of(&self, key: Key) -> Option<watch::Receiver<()>> {
        self.prefetching.get(&key).cloned()
    }
}

#[cfg(test)]
mod tests {
    use casfs_protocol::session::lease::LeaseMode;
    use casfs_protocol::{ClientId, Inode, Moment, ObjectId};

    use super::*;
    use crate::session::leases::Leases;

    #[test]
    fn a_value_from_an_earlier_lease_serves_only_once_its_tag_is_confirmed() {
        let (mut leases, mut cache) = (Leases::default(), BlockCache::new(1 << 20, 4096));
        let block = BlockId { object: ObjectId { creator: ClientId(1), counter: 1 }, index: 0 };
        let [first, second, third] = [1, 2, 3].map(|number| {
            leases.take(Inode(number), LeaseMode::Shared, Moment::default());
            (leases.generation(Inode(number)).unwrap(), block)
        });
        let tag = |counter| Tag { counter, ..Tag::INITIAL };
        cache.insert(first, tag(1), Some("old".into()));
        assert!(cache.value(second, true).is_none() && cache.has_earlier_value(second));
        cache.insert(second, tag(1), None);
        assert_eq!(cache.value(second, true), Some(&"old".into()));
        cache.insert(third, tag(2), None);
        assert!(cache.value(third, true).is_none() && !cache.has_earlier_value(third));
    }
}
