//! The default folders in the user's home.

use std::path::PathBuf;

/// Where `casfs up` keeps its cluster.
pub(crate) fn local_cluster() -> Option<PathBuf> {
    user_folder("XDG_DATA_HOME", ".local/share")
}

/// Where mounts write their logs.
pub(crate) fn logs() -> Option<PathBuf> {
    user_folder("XDG_STATE_HOME", ".local/state")
}

/// The folder `casfs` in the XDG folder that `variable` names, or else in `fallback` under the home folder.
fn user_folder(variable: &str, fallback: &str) -> Option<PathBuf> {
    let named = std::env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute());
    Some(named.or_else(|| Some(std::env::home_dir()?.join(fallback)))?.join("casfs"))
}
