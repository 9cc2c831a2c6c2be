//! A server's state variable for one register: the paper's set of (tag, element, label) triples.

use serde::{Deserialize, Serialize};

use super::{Digest, Element, Reply, SlotSet, Tag, VersionDigest};

/// Bounds the size of a digest. Only a long run of abandoned writes leaves more pre-writes than this.
const MAX_DIGEST_PRE_WRITES: usize = 15;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
struct Version<E> {
    tag: Tag,
    element: Option<E>,
    /// The label: `fin` or `pre`.
    finalized: bool,
}

/// The initial triple (t₀, empty, fin) is implied, so an unwritten register takes no space.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Register<E> {
    /// Every lower tag counts as collected. This stands for the paper's `gc` labels.
    watermark: Tag,
    /// In rising order of tags, none below the watermark.
    versions: Vec<Version<E>>,
    /// In an LDR directory: replicas that have the value of the highest finalized tag.
    holders: SlotSet,
}

impl<E> Default for Register<E> {
    fn default() -> Self {
        Self { watermark: Tag::INITIAL, versions: Vec::new(), holders: SlotSet::default() }
    }
}

impl<E> Register<E> {
    pub fn is_initial(&self) -> bool {
        self.versions.is_empty()
    }

    /// The stored elements, oldest first.
    pub fn elements(&self) -> impl Iterator<Item = (Tag, &E)> {
        self.versions.iter().filter_map(|version| Some((version.tag, version.element.as_ref()?)))
    }

    pub fn element(&self, tag: Tag) -> Option<&E> {
        self.versions[self.position(tag).ok()?].element.as_ref()
    }

    /// Whether there is anything that trimming to `tag` would drop.
    pub fn has_older_than(&self, tag: Tag) -> bool {
        self.versions.first().is_some_and(|oldest| oldest.tag < tag)
    }

    /// For a store that moves an element to another place.
    pub fn element_mut(&mut self, tag: Tag) -> Option<&mut E> {
        let at = self.position(tag).ok()?;
        self.versions[at].element.as_mut()
    }

    /// The finalized tags, highest first.
    pub(super) fn finalized_tags(&self) -> impl Iterator<Item = Tag> {
        self.versions.iter().rev().filter(|version| version.finalized).map(|version| version.tag)
    }

    pub fn highest_finalized(&self) -> Tag {
        self.finalized_tags().next().unwrap_or(Tag::INITIAL)
    }

    /// The highest tag, finalized or not.
    pub(crate) fn highest(&self) -> Tag {
        self.versions.last().map_or(Tag::INITIAL, |version| version.tag)
    }

    pub fn is_finalized(&self, tag: Tag) -> bool {
        self.position(tag).is_ok_and(|at| self.versions[at].finalized)
    }

    /// The answer to a query.
    pub(super) fn tags(&self) -> Reply<E> {
        Reply::Tags { finalized: self.highest_finalized(), highest: self.highest() }
    }

    /// The answer to a request for an element.
    pub fn offer(&self, tag: Tag) -> Reply<E>
    where
        E: Clone,
    {
        match self.element(tag) {
            Some(element) => Reply::Element { tag, element: element.clone() },
            None if tag < self.watermark => Reply::Collected { finalized: self.highest_finalized() },
            None => Reply::Missing,
        }
    }

    /// Keeps an element, unless the tag has one or is collected. Returns whether it did.
    pub(super) fn store(&mut self, tag: Tag, element: E) -> bool {
        let empty = self.version(tag).filter(|version| version.element.is_none());
        empty.map(|version| version.element = Some(element)).is_some()
    }

    /// Adds (tag, null, pre). Returns whether the tag is new.
    pub(super) fn note(&mut self, tag: Tag) -> bool {
        self.position(tag).is_err() && self.version(tag).is_some()
    }

    /// Drops an element, and keeps its tag. Returns whether there was one.
    pub(super) fn discard(&mut self, tag: Tag) -> bool {
        self.position(tag).is_ok_and(|at| self.versions[at].element.take().is_some())
    }

    /// Drops a version that is only pre-written. Returns whether there was one.
    pub(super) fn abandon(&mut self, tag: Tag) -> bool {
        let found = self.position(tag).ok().filter(|&at| !self.versions[at].finalized);
        found.map(|at| self.versions.remove(at)).is_some()
    }

    /// Labels a tag `fin`, with a null element if it has none. Returns whether that is a change.
    pub(super) fn finalize(&mut self, tag: Tag) -> bool {
        self.version(tag).is_some_and(|version| !std::mem::replace(&mut version.finalized, true))
    }

    /// Drops all versions below `tag`, which must be finalized. Returns whether there were any.
    pub(super) fn collect_below(&mut self, tag: Tag) -> bool {
        let older = self.versions.partition_point(|version| version.tag < tag);
        if older > 0 {
            self.versions.drain(..older);
            self.watermark = tag;
        }
        older > 0
    }

    /// An LDR directory's pair (tag, S).
    pub(super) fn location(&self) -> (Tag, SlotSet) {
        (self.highest_finalized(), self.holders)
    }

    /// Replaces that pair, by one whose tag is no lower. Returns whether that is a change.
    pub(super) fn locate(&mut self, tag: Tag, holders: SlotSet) -> bool {
        if tag == Tag::INITIAL || self.location() == (tag, holders) {
            return false;
        }
        self.versions.retain(|version| version.element.is_some());
        self.finalize(tag);
        self.holders = holders;
        true
    }

    fn position(&self, tag: Tag) -> Result<usize, usize> {
        self.versions.binary_search_by_key(&tag, |version| version.tag)
    }

    /// The triple of `tag`, added as (tag, null, pre) if it is new.
    fn version(&mut self, tag: Tag) -> Option<&mut Version<E>> {
        if tag < self.watermark || tag == Tag::INITIAL {
            return None;
        }
        let at = self.position(tag).unwrap_or_else(|at| {
            self.versions.insert(at, Version { tag, element: None, finalized: false });
            at
        });
        Some(&mut self.versions[at])
    }
}

impl<D> Register<Element<D>> {
    pub(crate) fn version_digests(&self) -> impl Iterator<Item = VersionDigest> {
        let current = self.versions.iter().rposition(|version| version.finalized);
        let above =
            current.map_or(0, |at| at + 1).max(self.versions.len().saturating_sub(MAX_DIGEST_PRE_WRITES));
        current.into_iter().chain(above..self.versions.len()).map(|at| {
            let Version { tag, element, finalized } = &self.versions[at];
            VersionDigest {
                tag: *tag,
                finalized: *finalized,
                element: element.as_ref().map(|element| element.slot),
            }
        })
    }

    pub fn digest(&self) -> Digest {
        let has_older = self.has_older_than(self.highest_finalized());
        Digest { versions: self.version_digests().collect(), has_older, holders: self.holders }
    }
}
