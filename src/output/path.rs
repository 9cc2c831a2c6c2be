//! A path within the volume, in reports.

use std::fmt;

use serde::Serialize;

use super::printable;

#[derive(Serialize, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct VolumePath {
    /// Bytes that are not UTF-8 show as U+FFFD, and `path_bytes` then has the whole path.
    path: String,
    path_bytes: Option<Vec<u8>>,
}

impl VolumePath {
    pub(crate) fn new(bytes: &[u8]) -> Self {
        let path_bytes = str::from_utf8(bytes).is_err().then(|| bytes.to_vec());
        Self { path: String::from_utf8_lossy(bytes).into(), path_bytes }
    }
}

impl fmt::Display for VolumePath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.path_bytes {
            Some(bytes) => bytes.escape_ascii().fmt(f),
            None => f.write_str(&printable(&self.path)),
        }
    }
}
