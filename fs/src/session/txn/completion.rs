//! Writes that return before the rest of their blocks has been read.

use std::sync::Arc;

use casfs_protocol::namespace::Extent;

use super::{State, Stop, Txn};
use crate::session::data::{Completed, Completion};
use crate::session::effects::Followup;
use crate::session::writeback::Due;
use crate::session::{Access, PartialWrite};

impl Txn<'_> {
    pub(crate) fn has_room_for_incomplete_blocks(&self) -> bool {
        self.state.writeback.has_room_for_incomplete()
    }

    /// Adds `writes` to the change that has just been made. `access` is kept until their blocks are complete.
    pub(super) fn begin_completions(&mut self, access: &Arc<Access>, writes: Vec<PartialWrite>) {
        let State { writeback, data, effects, .. } = &mut *self.state;
        for write in writes {
            let (_, known) = data.take_for_writing(access, write.block);
            writeback.add_incomplete(access.key(write.block), self.session.block_bytes);
            effects.followups.push(Followup::Complete(Completion { access: access.clone(), known, write }));
        }
    }

    /// Stops the attempt while a block of these extents is incomplete.
    pub(super) fn await_completions(&self, extents: &[Extent]) -> Result<(), Stop> {
        let goal = self.state.writeback.wait_for_completion(|block| {
            extents
                .iter()
                .any(|extent| extent.object == block.object && extent.indices().contains(&block.index))
        });
        goal.map_or(Ok(()), |goal| Err(Stop::Wait(goal)))
    }
}

impl State {
    pub(in crate::session) fn on_completed(&mut self, blocks: Vec<Completed>) {
        for Completed { access, write: PartialWrite { block, finishes, edit }, read } in blocks {
            match read {
                Ok(read) => self.writeback.complete(access.key(block), read, finishes, edit),
                Err(cause) => {
                    self.host.uses.lock().lose(&[access.inode].into(), &[].into(), cause);
                    self.writeback.give_up(block);
                }
            }
        }
        if self.writeback.has_finished_group() {
            self.flush(Due::Finished);
        }
        self.on_progress();
    }
}
