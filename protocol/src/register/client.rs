//! A client of the registers: it picks the algorithm's reader or writer, and forms new tags.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use casfs_codec::Code;

use super::fast_read::FastReader;
use super::operation::Outbox;
use super::probe::Probe;
use super::rescue::Rescuer;
use super::roll_forward::RollingWriter;
use super::{Element, Operation, Request, SlotSet, Span, Tag, abd, cas, ldr};
use crate::{Algorithm, ClientId, Epoch, Layout};

/// Savings over the paper's protocol. With all of them off, the figures run as printed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Shortcuts {
    /// Skip the query when the caller knows the tag under a lease.
    pub skip_query: bool,
    /// Skip the reader's finalize when a quorum already reports the tag as finalized.
    pub skip_finalize: bool,
    /// Where the finalize is skipped, fetch only k elements, or only the bytes wanted.
    pub fetch_least: bool,
    /// Pre-write and finalize in one round where nobody can read the register yet.
    pub fill_at_once: bool,
    /// End a write once all servers have its pre-write, and have queries finalize what a quorum has.
    /// It needs one writer at a time, and all clients of a register to agree on it.
    pub roll_forward: bool,
}

impl Shortcuts {
    pub const ALL: Self = Self {
        skip_query: true,
        skip_finalize: true,
        fetch_least: true,
        fill_at_once: true,
        roll_forward: true,
    };
    pub const NONE: Self = Self {
        skip_query: false,
        skip_finalize: false,
        fetch_least: false,
        fill_at_once: false,
        roll_forward: false,
    };
}

/// What a reader may be told beforehand.
#[derive(Debug, Clone, Copy, Default)]
pub struct ReadHints {
    /// The tag of a finished write, after which no other write can have begun.
    pub known: Option<Tag>,
    /// The only bytes wanted.
    pub part: Option<Span>,
    /// Servers that seem slow or down.
    pub avoid: SlotSet,
    /// Whether all servers know [`Request::QueryAndFetch`].
    pub may_fetch_early: bool,
}

#[derive(Debug)]
pub struct Client {
    id: ClientId,
    pub(super) layout: Layout,
    pub(super) code: Code,
    pub(super) quorum: usize,
    pub(super) shortcuts: Shortcuts,
    pub(super) read_only: bool,
    epoch: Arc<AtomicU64>,
    last_counter: Arc<AtomicU64>,
}

impl Client {
    pub fn new(id: ClientId, layout: Layout, shortcuts: Shortcuts) -> Arc<Self> {
        Self::with(id, layout, shortcuts, false)
    }

    /// A client whose reads never change a register. It takes all shortcuts, since the paper's reader finalizes.
    pub fn read_only(id: ClientId, layout: Layout) -> Arc<Self> {
        Self::with(id, layout, Shortcuts::ALL, true)
    }

    fn with(id: ClientId, layout: Layout, shortcuts: Shortcuts, read_only: bool) -> Arc<Self> {
        Arc::new(Self {
            id,
            layout,
            code: layout.code(),
            quorum: layout.quorum(),
            shortcuts,
            read_only,
            epoch: Arc::default(),
            last_counter: Arc::default(),
        })
    }

    /// The same client, for registers with another layout. No two tags of both are alike.
    pub fn with_layout(self: &Arc<Self>, layout: Layout) -> Arc<Self> {
        if layout == self.layout {
            return self.clone();
        }
        let (epoch, last_counter) = (self.epoch.clone(), self.last_counter.clone());
        Arc::new(Self { layout, code: layout.code(), quorum: layout.quorum(), epoch, last_counter, ..**self })
    }

    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    pub fn id(&self) -> ClientId {
        self.id
    }

    /// The latest epoch that the client has been told of.
    pub fn epoch(&self) -> Epoch {
        Epoch(self.epoch.load(Ordering::Acquire))
    }

    pub fn enter_epoch(&self, epoch: Epoch) {
        self.epoch.fetch_max(epoch.0, Ordering::AcqRel);
    }

    /// `known` is the tag of a finished write, after which no other write can have begun.
    pub fn write(self: &Arc<Self>, value: Bytes, known: Option<Tag>) -> Operation {
        self.write_avoiding(value, known, SlotSet::default())
    }

    /// Like [`Self::write`]. If any server is to be avoided, the write does not wait for all N to save a round.
    pub fn write_avoiding(self: &Arc<Self>, value: Bytes, known: Option<Tag>, avoid: SlotSet) -> Operation {
        self.write_above(value, known, known.unwrap_or_default(), avoid.count() == 0)
    }

    /// Rewrites the value that has just been read, so that a half-done write can never take effect.
    /// `highest` is the highest tag that the read saw.
    pub fn settle(self: &Arc<Self>, value: Bytes, highest: Tag) -> Operation {
        self.write_above(value, Some(highest), Tag::INITIAL, true)
    }

    /// Looks for a write above `read` that settling must not undo. `None` where there can be no such write.
    pub fn rescue(self: &Arc<Self>, read: Tag) -> Option<Operation> {
        self.rolls_forward().then(|| self.rescue_in_any_layout(read))
    }

    /// For a block that may have had another layout when it was read.
    pub fn rescue_in_any_layout(self: &Arc<Self>, read: Tag) -> Operation {
        Operation::start(Rescuer::new(self.clone(), read))
    }

    /// `after` and `may_end_early` matter only to a [`RollingWriter`].
    fn write_above(
        self: &Arc<Self>,
        value: Bytes,
        known: Option<Tag>,
        after: Tag,
        may_end_early: bool,
    ) -> Operation {
        let known = known.filter(|_| self.shortcuts.skip_query);
        match self.layout.algorithm() {
            Algorithm::Casgc | Algorithm::Cas | Algorithm::Ccoas => {
                let writer = cas::Writer::new(self.clone(), value, known);
                if self.rolls_forward() {
                    Operation::start(RollingWriter::new(writer, after, may_end_early))
                } else {
                    Operation::start(writer)
                }
            }
            Algorithm::Abd => Operation::start(abd::Writer::new(self.clone(), value, known)),
            Algorithm::Ldr => Operation::start(ldr::Writer::new(self.clone(), value, known)),
        }
    }

    /// The first write of a register. Nobody else may use the register before it ends, nor ever if it fails.
    ///
    /// CAS pre-writes first so that no reader meets a finalized tag with too few elements. Without readers,
    /// one *put* as in ABD will do, and leaves the state that both phases would.
    pub fn fill(self: &Arc<Self>, value: Bytes) -> Operation {
        if self.shortcuts.fill_at_once && matches!(self.layout.algorithm(), Algorithm::Casgc | Algorithm::Cas)
        {
            Operation::start(abd::Writer::new(self.clone(), value, Some(Tag::INITIAL)))
        } else {
            self.write(value, Some(Tag::INITIAL))
        }
    }

    pub fn read(self: &Arc<Self>, mut hints: ReadHints) -> Operation {
        hints.known = hints.known.filter(|&tag| self.shortcuts.skip_query && tag != Tag::INITIAL);
        let mut read = match self.layout.algorithm() {
            Algorithm::Casgc | Algorithm::Cas | Algorithm::Ccoas => {
                if self.shortcuts.skip_finalize || hints.known.is_some() {
                    Operation::start(FastReader::new(self.clone(), hints))
                } else {
                    Operation::start(cas::Reader::new(self.clone()))
                }
            }
            Algorithm::Abd => Operation::start(abd::Reader::new(self.clone(), hints)),
            Algorithm::Ldr => Operation::start(ldr::Reader::new(self.clone(), hints)),
        };
        read.read_only = self.read_only;
        read
    }

    /// A query alone, to learn a tag that later operations can be given as known.
    /// `None` where a reader would have no use for it.
    pub fn probe(self: &Arc<Self>, avoid: SlotSet) -> Option<Operation> {
        let helps =
            self.shortcuts.skip_query && !matches!(self.layout.algorithm(), Algorithm::Abd | Algorithm::Ldr);
        helps.then(|| Operation::start(Probe::new(self.clone(), avoid)))
    }

    pub(super) fn rolls_forward(&self) -> bool {
        self.shortcuts.roll_forward && self.layout.rolls_forward()
    }

    pub(super) fn lacks_quorum_without(&self, avoid: SlotSet) -> bool {
        self.servers().without(avoid).count() < self.quorum
    }

    /// k servers, if that many are left. The lowest slots hold the data elements, which need no decoding.
    pub(super) fn fewest(&self, avoid: SlotSet) -> Option<SlotSet> {
        let fewest: SlotSet = self.servers().without(avoid).iter().take(self.layout.k()).collect();
        (fewest.count() == self.layout.k()).then_some(fewest)
    }

    /// Whether k servers that agree may stand in for a quorum even though one could be had.
    ///
    /// They must be a majority. And a dead mount's write that they do not show must stay too rare to be kept, even if f of
    /// them forget that they have fenced the mount off.
    pub(super) fn may_query_fewest(&self) -> bool {
        let (n, k, f) = (self.layout.n(), self.layout.k(), self.layout.f());
        self.shortcuts.skip_finalize && 2 * k > n && n - k + f < self.layout.enough_to_keep()
    }

    pub(super) fn servers(&self) -> SlotSet {
        SlotSet::first(self.layout.n())
    }

    /// A tag above `seen` and above all that this client has formed: a write that was abandoned
    /// half-way may have left its tag on servers that a later query does not hear from.
    pub(super) fn tag_above(&self, seen: Tag) -> Tag {
        self.last_counter.fetch_max(seen.counter, Ordering::Relaxed);
        let counter = self.last_counter.fetch_add(1, Ordering::Relaxed).saturating_add(1);
        Tag { epoch: self.epoch().max(seen.epoch), counter, writer: self.id }
    }

    /// Applies Φ, and starts a phase that sends each element to its server. Under LDR only replicas get one.
    pub(super) fn send_elements(
        &self,
        value: &Bytes,
        out: &mut Outbox,
        request: impl Fn(Element) -> Request,
    ) {
        let (elements, value_bytes) = (self.code.encode(value), value.len() as u32);
        out.begin_phase();
        out.send(SlotSet::first(self.layout.elements()), |slot| {
            request(Element { slot, value_bytes, data: elements[slot.index()].clone().into() })
        });
    }
}
