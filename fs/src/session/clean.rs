//! The cache of blocks that are as the nodes have them.

use std::collections::HashMap;

use bytes::Bytes;
use casfs_protocol::BlockId;
use casfs_protocol::register::Tag;
use quick_cache::unsync::{Cache, DefaultLifecycle};
use quick_cache::{DefaultHashBuilder, OptionsBuilder, Weighter};
use tokio::sync::watch;

use super::cache::Tenure;

const MAX_TAGS: usize = 400_000;
/// The rest of the cache is for blocks used once so far, which includes all that is read ahead.
const SHARE_FOR_REUSED_BLOCKS: f64 = 0.6;
const ENTRY_BYTES: u64 = 128;

pub(super) type Key = (Tenure, BlockId);

#[derive(Clone)]
pub(super) struct ByLength;

impl Weighter<Key, Bytes> for ByLength {
    fn weight(&self, _: &Key, value: &Bytes) -> u64 {
        ENTRY_BYTES + value.len() as u64
    }
}

pub(super) struct CleanBlocks {
    pub(super) values: Cache<Key, Bytes, ByLength>,
    /// The tags of settled blocks.
    pub(super) tags: Cache<Key, Tag>,
    /// Blocks that are being read ahead. The sender is dropped when that is over.
    pub(super) coming: HashMap<Key, watch::Receiver<()>>,
}

impl CleanBlocks {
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
        Self { values, tags: Cache::new(MAX_TAGS), coming: HashMap::new() }
    }

    pub(super) fn insert(&mut self, key: Key, tag: Tag, value: Option<Bytes>) {
        self.tags.insert(key, tag);
        if let Some(value) = value {
            self.values.insert(key, value);
        }
    }
}
