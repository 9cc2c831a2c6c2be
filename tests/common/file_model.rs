//! What `docs/semantics.md` allows the shared file to hold.
//!
//! Calls act as on one local disk. Only the mount that changed the file last can have changes that are
//! not durable, and if it dies or is expelled, a prefix of them survives. Blocks may also have later
//! overwrites, but show nothing of a truncate that did not survive. The next call of another mount
//! makes the outcome final.

use std::collections::BTreeSet;

use super::change::{BLOCK_CELLS, Cells, Change};

/// What the changes did, so that a run can prove that each kind happened.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Tally {
    /// How often unsynced changes were lost. It comes first so that the least tally has the fewest.
    pub(crate) rollbacks: u32,
    truncates_into_a_block: u32,
    truncates_to_an_edge: u32,
    extensions_of_a_partial_block: u32,
    ragged_punches: u32,
    whole_block_punches: u32,
    appends: u32,
    appends_after_another_mount: u32,
}

impl Tally {
    pub(crate) fn changes(self) -> [(&'static str, u32); 7] {
        [
            ("truncates into a block", self.truncates_into_a_block),
            ("truncates to a block edge", self.truncates_to_an_edge),
            ("extensions of a partial block", self.extensions_of_a_partial_block),
            ("ragged punches", self.ragged_punches),
            ("whole-block punches", self.whole_block_punches),
            ("appends", self.appends),
            ("appends after another mount", self.appends_after_another_mount),
        ]
    }

    /// Counts a change that `mount` makes in `state`.
    pub(super) fn count(&mut self, state: &State, mount: u32, change: &Change) {
        let (size, is_edge) = (state.latest().len(), |at: usize| at.is_multiple_of(BLOCK_CELLS));
        match change {
            Change::Truncate(new) if *new < size && is_edge(*new) => self.truncates_to_an_edge += 1,
            Change::Truncate(new) if *new < size => self.truncates_into_a_block += 1,
            Change::Truncate(at) | Change::Write { at, .. } if *at > size && !is_edge(size) => {
                self.extensions_of_a_partial_block += 1;
            }
            Change::Punch(range) if range.end <= size && is_edge(range.start) && is_edge(range.end) => {
                self.whole_block_punches += 1;
            }
            Change::Punch(range) if range.start < size && !is_edge(range.start) => self.ragged_punches += 1,
            Change::Append(_) => {
                self.appends += 1;
                self.appends_after_another_mount += u32::from(state.writer.is_some_and(|last| last != mount));
            }
            _ => {}
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct State {
    /// The mount that made the last change.
    pub(super) writer: Option<u32>,
    /// The durable content, and then the content after each of the writer's changes that may yet be lost.
    versions: Vec<Cells>,
}

impl State {
    pub(super) fn empty() -> Self {
        Self { writer: None, versions: vec![Cells::new()] }
    }

    pub(super) fn latest(&self) -> &Cells {
        self.versions.last().unwrap()
    }

    /// A change that is synced makes the earlier ones durable too.
    pub(super) fn after(&self, mount: u32, change: &Change, is_synced: bool) -> Self {
        let mut versions = if is_synced { Vec::new() } else { self.versions.clone() };
        versions.push(change.applied_to(self.latest()));
        Self { writer: Some(mount), versions }
    }

    /// Every state that may be left once the writer has lost its lease, by giving it back or otherwise.
    pub(super) fn outcomes(&self) -> impl Iterator<Item = Self> {
        let files: BTreeSet<_> = (0..self.versions.len()).flat_map(|kept| self.files_after(kept)).collect();
        files.into_iter().map(|file| Self { writer: self.writer, versions: vec![file] })
    }

    /// The possible contents if the first `kept` changes have committed.
    fn files_after(&self, kept: usize) -> Vec<Cells> {
        let size = self.versions[kept].len();
        (0..size).step_by(BLOCK_CELLS).fold(vec![Cells::new()], |heads, start| {
            let end = size.min(start + BLOCK_CELLS);
            let until_truncated = self.versions[kept..].iter().take_while(|version| version.len() >= end);
            let blocks: BTreeSet<_> = until_truncated.map(|version| &version[start..end]).collect();
            heads.iter().flat_map(|head| blocks.iter().map(move |block| [head, *block].concat())).collect()
        })
    }
}
