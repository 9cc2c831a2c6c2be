//! The index of the element store: each register's state, and how much of each segment is in use.

use std::collections::{BTreeMap, BTreeSet};

use casfs_protocol::register::{self, Element, Register, Request, Served, Tag};
use casfs_protocol::{BlockId, Fence, Layout};
use serde::{Deserialize, Serialize};

use crate::kv::{Backing, Checkpoint, Image, Kv, key};
use crate::log::{Place, Position, SegmentId};
use crate::{Disk, NodeError};

const FILE: &str = "elements.redb";
const HEADER: u8 = b'h';
const REGISTER: u8 = b'r';
const SEGMENT: u8 = b's';

pub(super) type Stored = Element<Place>;

#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Row {
    pub(super) register: Register<Stored>,
    /// The end of the log record that last changed it.
    pub(super) changed_at: Position,
}

/// What is in use of one segment.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Live {
    pub(super) elements: u64,
    pub(super) element_bytes: u64,
}

#[derive(Serialize, Deserialize)]
struct Header {
    replay_from: Position,
    fence: Fence,
    layout: Layout,
}

pub(super) struct Index {
    layout: Layout,
    kv: Kv,
    pub(super) fence: Fence,
    pub(super) fenced_at: Position,
    /// Where a restart would begin to replay.
    pub(super) checkpointed: Position,
    pub(super) live: BTreeMap<SegmentId, Live>,
    live_changed: BTreeSet<SegmentId>,
}

fn register_key(block: BlockId) -> Vec<u8> {
    key(REGISTER, &[block.object.creator.0.into(), block.object.counter, block.index])
}

impl Index {
    pub(super) fn open(disk: &dyn Disk, layout: Layout) -> Result<Self, NodeError> {
        let kv = Kv::new(Backing::open(disk, FILE)?.image()?);
        let fresh =
            Header { replay_from: Position::start_of(SegmentId::FIRST), fence: Fence::default(), layout };
        let header: Header = kv.get(&[HEADER])?.unwrap_or(fresh);
        if header.layout != layout {
            return Err(NodeError::damaged(
                FILE,
                "it was written with another layout than the node's settings give",
            ));
        }
        let live = kv.scan(&[SEGMENT], &[SEGMENT + 1])?.collect::<Result<_, _>>()?;
        let (fenced_at, live_changed) = Default::default();
        Ok(Self {
            layout,
            kv,
            fence: header.fence,
            fenced_at,
            checkpointed: header.replay_from,
            live,
            live_changed,
        })
    }

    pub(super) fn row(&self, block: BlockId) -> Result<Row, NodeError> {
        Ok(self.kv.get(&register_key(block))?.unwrap_or_default())
    }

    /// Runs the register's server. If that changes it, `log` records the request and returns the record's end.
    pub(super) fn serve(
        &mut self,
        block: BlockId,
        request: Request<Stored>,
        log: impl FnOnce() -> Position,
    ) -> Result<(Served<Stored>, Row), NodeError> {
        let mut row = self.row(block)?;
        let before = places(&row);
        let served = register::serve(&self.layout, &mut row.register, request);
        if served.changed {
            row.changed_at = log();
            self.update(block, &before, &row);
        }
        Ok((served, row))
    }

    pub(super) fn relocate(
        &mut self,
        block: BlockId,
        tag: Tag,
        to: Place,
        end: Position,
    ) -> Result<(), NodeError> {
        let mut row = self.row(block)?;
        let before = places(&row);
        if let Some(element) = row.register.element_mut(tag) {
            (element.data, row.changed_at) = (to, end);
            self.update(block, &before, &row);
        }
        Ok(())
    }

    pub(super) fn set_fence(&mut self, fence: Fence, end: Position) {
        (self.fence, self.fenced_at) = (fence, end);
    }

    fn update(&mut self, block: BlockId, before: &BTreeSet<(Position, u32)>, row: &Row) {
        let after = places(row);
        for place @ (record, bytes) in before.symmetric_difference(&after) {
            let sign = if after.contains(place) { 1 } else { -1 };
            let live = self.live.entry(record.segment).or_default();
            live.elements = live.elements.saturating_add_signed(sign);
            live.element_bytes = live.element_bytes.saturating_add_signed(sign * i64::from(*bytes));
            if live.elements == 0 {
                self.live.remove(&record.segment);
            }
            self.live_changed.insert(record.segment);
        }
        if row.register.is_initial() {
            self.kv.remove(register_key(block));
        } else {
            self.kv.put(register_key(block), row);
        }
    }

    pub(super) fn fresh_bytes(&self) -> usize {
        self.kv.fresh_bytes()
    }

    /// `replay_from` is where the log's next record goes.
    pub(super) fn start_checkpoint(&mut self, replay_from: Position) -> Checkpoint {
        for segment in std::mem::take(&mut self.live_changed) {
            let key = key(SEGMENT, &[segment.0.into()]);
            match self.live.get(&segment) {
                Some(live) => self.kv.put(key, &(segment, live)),
                None => self.kv.remove(key),
            }
        }
        self.kv.put(vec![HEADER], &Header { replay_from, fence: self.fence.clone(), layout: self.layout });
        self.kv.start_checkpoint()
    }

    pub(super) fn finish_checkpoint(&mut self, image: Image, replay_from: Position) {
        self.kv.finish_checkpoint(image);
        self.checkpointed = replay_from;
    }
}

fn places(row: &Row) -> BTreeSet<(Position, u32)> {
    row.register.elements().map(|(_, element)| (element.data.record, element.data.data_bytes)).collect()
}
