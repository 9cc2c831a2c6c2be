//! Damage to the files of a node.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::Cluster;

impl Cluster {
    /// The node's files whose names start with `prefix` and end with `suffix`, in order.
    pub(crate) fn files_of(&self, node: &str, prefix: &str, suffix: &str) -> Vec<PathBuf> {
        let files = fs::read_dir(self.path(&format!("c/{node}/data"))).unwrap().flatten();
        let is_meant = |name: String| name.starts_with(prefix) && name.ends_with(suffix);
        let mut paths: Vec<_> = files
            .filter(|file| is_meant(file.file_name().into_string().unwrap()))
            .map(|file| file.path())
            .collect();
        paths.sort();
        paths
    }

    /// Overwrites a few bytes in every `stride` of the node's element log. Returns how often.
    pub(crate) fn rot(&self, node: &str, stride: usize) -> usize {
        self.files_of(node, "elements-", ".log").iter().map(|segment| rot(segment, stride)).sum()
    }
}

/// Overwrites a few bytes in every `stride` of a file, up to the zeros at its end. Returns how often.
pub(crate) fn rot(path: &Path, stride: usize) -> usize {
    // Compaction may remove a segment meanwhile.
    let (Ok(content), Ok(file)) = (fs::read(path), File::options().write(true).open(path)) else { return 0 };
    let without_padding = content.iter().rposition(|&byte| byte != 0).unwrap_or(0) as u64;
    (1000..without_padding.saturating_sub(4))
        .step_by(stride)
        .map(|at| file.write_all_at(b"rot!", at).unwrap())
        .count()
}

/// Flips one bit, `offset` bytes into each copy of `pattern`.
pub(crate) fn flip(path: &Path, pattern: &[u8], offset: usize) {
    let mut content = fs::read(path).unwrap();
    let found: Vec<_> = (0..content.len()).filter(|&at| content[at..].starts_with(pattern)).collect();
    assert!(!found.is_empty(), "{} does not hold those bytes", path.display());
    found.into_iter().for_each(|at| content[at + offset] ^= 0x40);
    fs::write(path, content).unwrap();
}
