//! How an operation makes blocks dirty.

use bytes::Bytes;
use casfs_protocol::session::lease::LeaseMode;
use casfs_protocol::{BlockId, Inode};

use super::dirty::{Basis, Dirty};
use super::{Access, Goal, Seq, Stop, Txn};

impl Txn<'_> {
    /// Stops the attempt until blocks of the file may be changed.
    pub(crate) fn await_room(&mut self, inode: Inode) -> Result<(), Stop> {
        let cut_by = self.cached(inode, LeaseMode::Exclusive)?.file.cut_by;
        if cut_by > self.state.journal.committed() {
            return Err(Stop::Wait(Goal::all_of(cut_by)));
        }
        match self.state.dirty.gate() {
            Some(oldest) if self.state.dirty.is_full() => {
                Err(Stop::Wait(Goal { data: oldest, ..Goal::default() }))
            }
            _ => Ok(()),
        }
    }

    /// Change `seq` has cut into the file's last block.
    pub(crate) fn note_cut(&mut self, inode: Inode, seq: Seq) {
        self.state.cache.inodes.entry(inode).and_modify(|cached| cached.file.cut_by = seq);
    }

    /// Changes a block as part of change `seq`. `edit` is given its value, and says whether the new
    /// one borrows from a larger buffer. `loaded` stands in where the cache has dropped the value.
    pub(crate) fn change_block(
        &mut self,
        (access, block): (&Access, BlockId),
        (seq, finishes): (Seq, bool),
        loaded: Origin,
        edit: impl FnOnce(&mut Bytes) -> bool,
    ) {
        let (key, state) = ((access.tenure, block), &mut *self.state);
        let clean = || {
            let (value, tag) = (state.clean.values.remove(&key), state.clean.tags.remove(&key));
            match loaded {
                Origin::Hole => (Bytes::new(), Basis::Hole),
                Origin::Mapped(loaded) => (
                    value.map(|(_, value)| value).or(loaded).unwrap_or_default(),
                    Basis::Mapped(tag.map(|(_, tag)| tag)),
                ),
            }
        };
        state
            .dirty
            .change(key, seq, finishes, clean, |dirty: &mut Dirty| dirty.borrowed = edit(&mut dirty.value));
    }

    /// To be called once all blocks of a change are dirty.
    pub(crate) fn finish_blocks(&mut self) {
        self.session.write_finished(self.state);
    }
}

/// What a block was before a change.
pub(crate) enum Origin {
    Hole,
    /// With its value, if that was loaded.
    Mapped(Option<Bytes>),
}
