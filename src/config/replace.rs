//! Saves an edited settings file.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::Context;

/// Replaces a file's content atomically and durably. Its owner and permissions stay.
pub(super) fn replace_file(path: &Path, text: &str) -> anyhow::Result<()> {
    let (folder, before) = (path.parent().context("it is in no folder")?, fs::metadata(path)?);
    let mut draft = tempfile::NamedTempFile::new_in(folder)?;
    draft.write_all(text.as_bytes())?;
    std::os::unix::fs::fchown(draft.as_file(), Some(before.uid()), Some(before.gid()))?;
    draft.as_file().set_permissions(before.permissions())?;
    draft.as_file().sync_all()?;
    draft.persist(path)?;
    Ok(File::open(folder)?.sync_all()?)
}
