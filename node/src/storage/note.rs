//! Two kinds of tiny file: a note holds one value, and a flag says something by being there.

use std::marker::PhantomData;
use std::sync::Arc;

use casfs_codec::record;
use serde::{Serialize, de::DeserializeOwned};

use crate::{Disk, DiskFile, NodeError};

/// One sector, so that a write is never torn.
const NOTE_BYTES: usize = 512;

/// A value that is overwritten in place. An older value, or none, must do no harm, so errors are ignored.
pub(crate) struct Note<T> {
    name: String,
    file: Option<Arc<dyn DiskFile>>,
    value: PhantomData<fn() -> T>,
}

impl<T: Serialize + DeserializeOwned> Note<T> {
    pub(crate) fn open(disk: &dyn Disk, name: String) -> Self {
        Self { file: disk.open_or_create(&name).ok(), name, value: PhantomData }
    }

    pub(crate) fn read(&self) -> Option<T> {
        let mut sector = [0; NOTE_BYTES];
        self.file.as_ref()?.read_at(&mut sector, 0).ok()?;
        let (len, rest) = sector.split_first_chunk()?;
        record::open(self.name.as_bytes(), rest.get(..u16::from_le_bytes(*len).into())?).ok()
    }

    pub(crate) fn write(&self, value: &T) {
        let sealed = record::seal(self.name.as_bytes(), value);
        let mut sector = [&(sealed.len() as u16).to_le_bytes(), &sealed[..]].concat();
        debug_assert!(sector.len() <= NOTE_BYTES, "the value is too large for a note");
        sector.resize(NOTE_BYTES, 0);
        self.file.iter().for_each(|file| _ = file.write_at(&[&sector], 0));
    }

    pub(crate) fn sync(&self) {
        self.file.iter().for_each(|file| _ = file.sync());
    }
}

/// An empty file. It is raised or lowered durably.
#[derive(Clone, Copy)]
pub(crate) struct Flag(pub(crate) &'static str);

impl Flag {
    pub(crate) fn is_raised(self, disk: &dyn Disk) -> Result<bool, NodeError> {
        Ok(disk.names()?.iter().any(|name| name == self.0))
    }

    pub(crate) fn raise(self, disk: &dyn Disk) -> Result<(), NodeError> {
        disk.open_or_create(self.0).map(drop).map_err(|cause| NodeError::disk(self.0, cause))
    }

    pub(crate) fn lower(self, disk: &dyn Disk) -> Result<(), NodeError> {
        disk.remove_if_there(self.0)
    }
}
