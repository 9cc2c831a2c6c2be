//! The cache of blocks that are as the nodes have them.

use std::collections::HashMap;

use bytes::Bytes;
use casfs_protocol::BlockId;
use casfs_protocol::register::Tag;
use quick_cache::unsync::{Cache, DefaultLifecycle};
use quick_cache::{DefaultHashBuilder, OptionsBuilder, Weighter};
use tokio::sync::watch;

use crate::session::leases::LeaseGeneration;

const MAX_TAGS: usize = 400_000;
/// The rest of the cache is for blocks used once so far, which includes all that is read ahead.
const SHARE_FOR_REUSED_BLOCKS: f64 = 0.6;
const ENTRY_BYTES: u64 = 128;

pub(in crate::session) type Key = (LeaseGeneration, BlockId);

#[derive(Clone)]
struct ByLength;

impl Weighter<Key, Bytes> for ByLength {
    fn weight(&self, _: &Key, value: &Bytes) -> u64 {
        ENTRY_BYTES + value.len() as u64
    }
}

pub(in crate::session) struct BlockCache {
    values: Cache<Key, Bytes, ByLength>,
    /// The tags of settled blocks.
    tags: Cache<Key, Tag>,
    /// The blocks that are being prefetched. The sender is dropped when that is over.
    prefetching: HashMap<Key, watch::Receiver<()>>,
}

impl BlockCache {
    pub(super) fn new(capacity_bytes: u64, block_bytes: u64) -> Self {
        let options = OptionsBuilder::new()
            .weight_capacity(capacity_bytes)
            .estimated_items_capacity((capacity_bytes / block_bytes) as usize)
            .hot_allocation(SHARE_FOR_REUSED_BLOCKS)
            .build()
            .expect("both required options are set");
        let values = Cache::with_options(
            options,
            ByLength,
            DefaultHashBuilder::default(),
            DefaultLifecycle::default(),
        );
        Self { values, tags: Cache::new(MAX_TAGS), prefetching: HashMap::new() }
    }

    pub(in crate::session) fn insert(&mut self, key: Key, tag: Tag, value: Option<Bytes>) {
        self.tags.insert(key, tag);
        if let Some(value) = value {
            self.values.insert(key, value);
        }
    }

    /// `is_reuse` tells the cache that the block is worth keeping.
    pub(in crate::session) fn value(&self, key: Key, is_reuse: bool) -> Option<&Bytes> {
        if is_reuse { self.values.get(&key) } else { self.values.peek(&key) }
    }

    pub(super) fn tag(&self, key: Key) -> Option<Tag> {
        self.tags.get(&key).copied()
    }

    pub(in crate::session) fn has_tag(&self, key: Key) -> bool {
        self.tags.contains_key(&key)
    }

    /// Takes out what is known of a block that is about to change.
    pub(in crate::session) fn remove(&mut self, key: Key) -> (Option<Bytes>, Option<Tag>) {
        (self.values.remove(&key).map(|(_, value)| value), self.tags.remove(&key).map(|(_, tag)| tag))
    }

    pub(in crate::session) fn is_here_or_coming(&self, key: Key) -> bool {
        self.values.contains_key(&key) || self.prefetching.contains_key(&key)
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
