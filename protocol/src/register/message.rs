//! What clients and servers say about one register.

use casfs_codec::{Blob, element_bytes};
use serde::{Deserialize, Serialize};

use crate::ids::Slot;
use crate::{Algorithm, ClientId, Epoch, Layout};

/// Names a version. Ordered by epoch, then by counter, then by writer.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Tag {
    /// Puts every tag of an expelled mount, seen or not, below those of the mounts that come after it.
    pub epoch: Epoch,
    pub counter: u64,
    pub writer: ClientId,
}

impl Tag {
    /// t₀: the tag of a register that was never written. Its value is empty.
    pub const INITIAL: Self = Self { epoch: Epoch(0), counter: 0, writer: ClientId(0) };
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SlotSet(u64);

impl SlotSet {
    /// Slots 0 to `count` − 1.
    pub fn first(count: usize) -> Self {
        (0..count).map(|index| Slot(index as u8)).collect()
    }

    fn bit(slot: Slot) -> u64 {
        1_u64.checked_shl(slot.0.into()).unwrap_or(0)
    }

    pub fn insert(&mut self, slot: Slot) {
        self.0 |= Self::bit(slot);
    }

    pub fn contains(self, slot: Slot) -> bool {
        self.0 & Self::bit(slot) != 0
    }

    pub fn count(self) -> usize {
        self.0.count_ones() as usize
    }

    #[must_use]
    pub fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    #[must_use]
    pub fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn iter(self) -> impl Iterator<Item = Slot> {
        (0..(u64::BITS - self.0.leading_zeros()) as u8).map(Slot).filter(move |&slot| self.contains(slot))
    }
}

impl FromIterator<Slot> for SlotSet {
    fn from_iter<I: IntoIterator<Item = Slot>>(slots: I) -> Self {
        Self(slots.into_iter().fold(0, |bits, slot| bits | Self::bit(slot)))
    }
}

/// A coded element. `D` is its bytes, or the place where they are kept.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Element<D = Blob> {
    pub slot: Slot,
    /// The length of the value that it was coded from.
    pub value_bytes: u32,
    pub data: D,
}

impl<D> Element<D> {
    pub fn with_data<T>(&self, data: T) -> Element<T> {
        Element { slot: self.slot, value_bytes: self.value_bytes, data }
    }
}

impl Element {
    pub fn fits(&self, layout: &Layout) -> bool {
        u64::from(self.value_bytes) <= layout.block_bytes()
            && self.data.bytes().len() == element_bytes(self.value_bytes as usize, layout.k())
    }
}

/// A range of bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Span {
    pub offset: u32,
    pub len: u32,
}

impl Span {
    /// The part of the span that lies within `total` bytes.
    pub fn within(self, total: usize) -> std::ops::Range<usize> {
        (self.offset as usize).min(total)..(self.offset as usize).saturating_add(self.len as usize).min(total)
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Request<E = Element> {
    Query,
    PreWrite {
        tag: Tag,
        element: E,
    },
    /// A writer's finalize.
    Finalize {
        tag: Tag,
    },
    /// A reader's finalize, which asks for the element.
    FinalizeRead {
        tag: Tag,
    },
    /// From another server: `tag` is finalized there. `held` says that it has the element too.
    Gossip {
        tag: Tag,
        held: bool,
    },
    /// Asks for an element, or a part of it, and changes nothing.
    Fetch {
        tag: Tag,
        part: Option<Span>,
    },
    /// A quorum holds `tag`, finalized and with its elements, so older versions can go.
    Trim {
        tag: Tag,
    },
    /// No file maps this register any more.
    Delete,
    /// ABD: a reader's *get*. A writer's is a query.
    Get,
    /// ABD and LDR: a whole copy. CAS and CASGC: a pre-write and its finalize in one, to fill a register.
    Put {
        tag: Tag,
        element: E,
    },
    /// LDR: asks a directory for its tag and replicas.
    GetMetadata,
    /// LDR: tells a directory that `holders` have the value of `tag`.
    PutMetadata {
        tag: Tag,
        holders: SlotSet,
    },
    /// From repair: a version that other servers have.
    Restore {
        tag: Tag,
        finalized: bool,
        holders: SlotSet,
        element: Option<E>,
    },
    /// Drops an element that is damaged or belongs to another slot, and keeps its tag.
    Discard {
        tag: Tag,
    },
    /// CASGC: a pre-write that first finalizes the previous write, `after`. It is answered like a query.
    Overwrite {
        tag: Tag,
        element: E,
        after: Tag,
    },
    /// From repair: drops a pre-write that can never be finalized, or that belongs to another shard.
    Abandon {
        tag: Tag,
    },
    // Level 2 begins here.
    /// CAS and CASGC: a query. A server whose highest tag is finalized answers with the element of that, if it has it.
    QueryAndFetch,
}

impl<E> Request<E> {
    pub fn element(&self) -> Option<&E> {
        match self {
            Self::PreWrite { element, .. } | Self::Put { element, .. } | Self::Overwrite { element, .. } => {
                Some(element)
            }
            Self::Restore { element, .. } => element.as_ref(),
            _ => None,
        }
    }

    pub fn element_mut(&mut self) -> Option<&mut E> {
        match self {
            Self::Restore { element, .. } => element.as_mut(),
            Self::PreWrite { element, .. } | Self::Put { element, .. } | Self::Overwrite { element, .. } => {
                Some(element)
            }
            _ => None,
        }
    }

    /// The same request with its element, if it has one, in another form.
    pub fn map<T>(&self, convert: impl FnOnce(&E) -> T) -> Request<T> {
        match *self {
            Self::Query => Request::Query,
            Self::QueryAndFetch => Request::QueryAndFetch,
            Self::PreWrite { tag, ref element } => Request::PreWrite { tag, element: convert(element) },
            Self::Finalize { tag } => Request::Finalize { tag },
            Self::FinalizeRead { tag } => Request::FinalizeRead { tag },
            Self::Gossip { tag, held } => Request::Gossip { tag, held },
            Self::Fetch { tag, part } => Request::Fetch { tag, part },
            Self::Trim { tag } => Request::Trim { tag },
            Self::Delete => Request::Delete,
            Self::Get => Request::Get,
            Self::Put { tag, ref element } => Request::Put { tag, element: convert(element) },
            Self::GetMetadata => Request::GetMetadata,
            Self::Restore { tag, finalized, holders, ref element } => {
                Request::Restore { tag, finalized, holders, element: element.as_ref().map(convert) }
            }
            Self::Discard { tag } => Request::Discard { tag },
            Self::Abandon { tag } => Request::Abandon { tag },
            Self::Overwrite { tag, ref element, after } => {
                Request::Overwrite { tag, element: convert(element), after }
            }
            Self::PutMetadata { tag, holders } => Request::PutMetadata { tag, holders },
        }
    }

    /// The most bytes of an element that the reply can carry.
    pub fn reply_bytes(&self, layout: &Layout) -> usize {
        let element_bytes = element_bytes(layout.block_bytes() as usize, layout.k());
        match self {
            Self::Fetch { part: Some(part), .. } => part.within(element_bytes).len(),
            Self::FinalizeRead { .. } | Self::Fetch { .. } | Self::Get | Self::QueryAndFetch => element_bytes,
            _ => 0,
        }
    }

    /// Whether this is a step of a write, worth delivering even after a quorum has answered it.
    pub fn is_write(&self) -> bool {
        matches!(
            self,
            Self::PreWrite { .. }
                | Self::Finalize { .. }
                | Self::Put { .. }
                | Self::PutMetadata { .. }
                | Self::Overwrite { .. }
        )
    }

    /// Whether this leaves the register as it is. A read-only key may ask nothing else.
    pub fn only_reads(&self) -> bool {
        matches!(self, Self::Query | Self::QueryAndFetch | Self::Fetch { .. } | Self::Get | Self::GetMetadata)
    }

    /// Whether the servers of `algorithm` serve this kind of request.
    pub fn is_known_to(&self, algorithm: Algorithm) -> bool {
        use Algorithm::{Abd, Cas, Casgc, Ccoas, Ldr};
        match self {
            Self::Fetch { .. }
            | Self::Delete
            | Self::Restore { .. }
            | Self::Discard { .. }
            | Self::Abandon { .. } => true,
            Self::Query => matches!(algorithm, Casgc | Cas | Ccoas | Abd),
            Self::PreWrite { .. } | Self::Finalize { .. } | Self::FinalizeRead { .. } => {
                matches!(algorithm, Casgc | Cas | Ccoas)
            }
            Self::Put { .. } => matches!(algorithm, Casgc | Cas | Abd | Ldr),
            Self::Gossip { .. } | Self::QueryAndFetch => matches!(algorithm, Casgc | Cas),
            Self::Trim { .. } | Self::Overwrite { .. } => algorithm == Casgc,
            Self::Get => algorithm == Abd,
            Self::GetMetadata | Self::PutMetadata { .. } => algorithm == Ldr,
        }
    }

    /// Whether a mount may ask this.
    pub fn is_for_clients(&self) -> bool {
        self.is_write() || self.only_reads() || matches!(self, Self::FinalizeRead { .. })
    }

    /// Whether another node may ask this.
    pub fn is_for_peers(&self) -> bool {
        matches!(self, Self::Gossip { .. } | Self::Delete | Self::Fetch { .. })
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reply<E = Element> {
    Ack,
    /// The highest finalized tag, and the highest tag of any kind.
    Tags {
        finalized: Tag,
        highest: Tag,
    },
    Element {
        tag: Tag,
        element: E,
    },
    /// The element has not arrived here, or is damaged.
    Missing,
    /// The version was collected. The paper's server stays silent.
    Collected {
        finalized: Tag,
    },
    /// CCOAS: the element has not arrived yet. This is no answer, and the request still stands.
    Waiting,
    /// LDR: the highest tag, and replicas that have its value.
    Located {
        tag: Tag,
        holders: SlotSet,
    },
}

impl<E> Reply<E> {
    pub fn element(&self) -> Option<&E> {
        match self {
            Self::Element { element, .. } => Some(element),
            _ => None,
        }
    }

    /// The same reply with its element in another form, or `Missing` if that cannot be had.
    pub fn map<T>(self, convert: impl FnOnce(E) -> Option<T>) -> Reply<T> {
        match self {
            Self::Ack => Reply::Ack,
            Self::Tags { finalized, highest } => Reply::Tags { finalized, highest },
            Self::Element { tag, element } => {
                convert(element).map_or(Reply::Missing, |element| Reply::Element { tag, element })
            }
            Self::Missing => Reply::Missing,
            Self::Waiting => Reply::Waiting,
            Self::Located { tag, holders } => Reply::Located { tag, holders },
            Self::Collected { finalized } => Reply::Collected { finalized },
        }
    }
}
