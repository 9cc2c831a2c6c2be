//! The table's file, and the table as a checkpoint has left it there.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use casfs_codec::{FormatError, record};
use redb::{
    Database, ReadOnlyTable, ReadableDatabase, ReadableTable, ReadableTableMetadata, TableDefinition,
};
use serde::de::DeserializeOwned;

use super::Row;
use crate::storage::database::{self, Opened};
use crate::storage::pages::Pages;
use crate::{Disk, NodeError};

const TABLE: TableDefinition<&[u8], &[u8]> = TableDefinition::new("casfs");

/// The database file.
#[derive(Clone)]
pub(crate) struct Backing {
    database: Arc<Database>,
    pages: Arc<Pages>,
    name: &'static str,
}

/// The table as one checkpoint left it.
#[derive(Clone)]
pub(crate) struct Image {
    pub(super) table: Arc<ReadOnlyTable<&'static [u8], &'static [u8]>>,
    pub(super) backing: Backing,
}

impl Backing {
    /// This blocks. If it finds the file damaged, redb's check of the whole file has said so, or a row's checksum.
    pub(crate) fn open(disk: &dyn Disk, name: &'static str) -> Result<Self, NodeError> {
        let open = |thorough| {
            let Opened { database, pages, was_checked } = database::open(disk, name, thorough)?;
            let backing = Self { database: database.into(), pages, name };
            let image = backing.image()?;
            if was_checked {
                // A release without checksums on pages may have copied a damaged row into a sound page.
                image.rows(&[])?.try_for_each(|row| row.map(drop))?;
            }
            Ok(backing)
        };
        match open(false) {
            Err(NodeError::Damaged { .. }) => open(true),
            opened => opened,
        }
    }

    /// Keeps the file under another name, so that the next [`Self::open`] makes an empty one.
    pub(crate) fn set_aside(disk: &dyn Disk, name: &str) -> Result<(), NodeError> {
        disk.remove_if_there(&database::sums_name(name)).and_then(|()| disk.set_aside(name))
    }

    pub(crate) fn remove(disk: &dyn Disk, name: &str) -> Result<(), NodeError> {
        disk.remove_if_there(&database::sums_name(name)).and_then(|()| disk.remove_if_there(name))
    }

    /// The size of the file, of which much may be pages that are free.
    pub(crate) fn file_bytes(&self) -> Result<u64, NodeError> {
        self.pages.file_bytes().map_err(|cause| NodeError::disk(self.name, cause))
    }

    /// Reads and verifies [`super::SCRUB_STEP_BYTES`] of the file, and returns whether it reaches `offset`. This blocks.
    pub(crate) fn scrub(&self, disk: &dyn Disk, offset: u64) -> Result<bool, NodeError> {
        let scrub = || {
            if offset == 0 {
                // A handle of its own, since each handle hears of a failed sync once, and redb has to.
                let file = disk.open(self.name).map_err(|cause| match cause.kind() {
                    ErrorKind::NotFound => io::Error::new(ErrorKind::InvalidData, "the file is missing"),
                    _ => cause,
                });
                file?.drop_cache()?;
            }
            self.pages.scrub(offset)
        };
        scrub().map_err(|cause| self.error(redb::Error::Io(cause)))
    }

    pub(super) fn error(&self, cause: impl Into<redb::Error>) -> NodeError {
        self.noted(database::error(self.name, cause))
    }

    fn bad_row(&self, cause: FormatError) -> NodeError {
        self.noted(NodeError::format(self.name, cause))
    }

    /// Sees to it that damage is found again at the next start, which is where it is dealt with.
    fn noted(&self, error: NodeError) -> NodeError {
        match error {
            NodeError::Damaged { .. } => self.pages.distrust(),
            // redb fails every call once one has failed.
            NodeError::Disk { .. } if self.pages.is_distrusted() => {
                return NodeError::damaged(self.name, "a page fails its checksum");
            }
            _ => {}
        }
        error
    }

    pub(crate) fn image(&self) -> Result<Image, NodeError> {
        match self.database.begin_read().map_err(|e| self.error(e))?.open_table(TABLE) {
            Ok(table) => Ok(Image { table: table.into(), backing: self.clone() }),
            Err(redb::TableError::TableDoesNotExist(_)) => {
                self.write(false, std::iter::empty::<Result<(&[u8], Option<&[u8]>), _>>())
            }
            Err(error) => Err(self.error(error)),
        }
    }

    /// Gives the table the rows of another. This blocks.
    pub(crate) fn replace_rows(&self, other: &Image) -> Result<Image, NodeError> {
        self.write(true, other.rows(&[])?.map(|row| row.map(|(key, value)| (key, Some(value)))))
    }

    /// Applies changes, to an emptied table if `afresh`, in one durable transaction. This blocks.
    pub(crate) fn write<B: AsRef<[u8]>>(
        &self,
        afresh: bool,
        changes: impl Iterator<Item = Result<(B, Option<B>), NodeError>>,
    ) -> Result<Image, NodeError> {
        let mut transaction = self.database.begin_write().map_err(|e| self.error(e))?;
        // Without this, the first start after a crash reads the whole file.
        transaction.set_quick_repair(true);
        if afresh {
            transaction.delete_table(TABLE).map_err(|e| self.error(e))?;
        }
        let mut table = transaction.open_table(TABLE).map_err(|e| self.error(e))?;
        for change in changes {
            match change? {
                (key, Some(value)) => table.insert(key.as_ref(), value.as_ref()).map(drop),
                (key, None) => table.remove(key.as_ref()).map(drop),
            }
            .map_err(|e| self.error(e))?;
        }
        drop(table);
        transaction.commit().map_err(|e| self.error(e))?;
        self.image()
    }
}

impl Image {
    pub(crate) fn get<T: DeserializeOwned>(&self, key: &[u8]) -> Result<Option<T>, NodeError> {
        let found = self.table.get(key).map_err(|e| self.backing.error(e))?;
        found.map(|value| self.open(key, value.value())).transpose()
    }

    /// The verified rows whose keys are at least `from`, in order.
    pub(crate) fn rows(
        &self,
        from: &[u8],
    ) -> Result<impl Iterator<Item = Result<Row, NodeError>> + '_, NodeError> {
        Ok(self.table.range(from..).map_err(|e| self.backing.error(e))?.map(|row| {
            let (key, value) = row.map_err(|e| self.backing.error(e))?;
            record::verify(key.value(), value.value()).map_err(|e| self.backing.bad_row(e))?;
            Ok((key.value().to_vec(), value.value().to_vec()))
        }))
    }

    pub(crate) fn row_count(&self) -> Result<u64, NodeError> {
        self.table.len().map_err(|e| self.backing.error(e))
    }

    /// The bytes of the pages that the table uses. It reads them all.
    pub(crate) fn page_bytes(&self) -> Result<u64, NodeError> {
        let stats = self.table.stats().map_err(|e| self.backing.error(e))?;
        Ok(stats.stored_bytes() + stats.metadata_bytes() + stats.fragmented_bytes())
    }

    /// Copies the rows to the file `draft`, and puts that in the place of the table's file, since redb keeps the
    /// pages that it has freed. Nothing may write to the table meanwhile. This blocks.
    pub(crate) fn repack(&self, disk: &dyn Disk, draft: &'static str) -> Result<Self, NodeError> {
        Backing::remove(disk, draft)?;
        let (copy, name) = (Backing::open(disk, draft)?, self.backing.name);
        copy.replace_rows(self)?;
        disk.remove_if_there(&database::sums_name(name))?;
        disk.rename(draft, name)
            .and_then(|()| disk.rename(&database::sums_name(draft), &database::sums_name(name)))
            .map_err(|cause| NodeError::disk(name, cause))?;
        Backing { name, ..copy }.image()
    }

    pub(super) fn open<T: DeserializeOwned>(&self, key: &[u8], sealed: &[u8]) -> Result<T, NodeError> {
        record::open(key, sealed).map_err(|cause| self.backing.bad_row(cause))
    }
}
