//! The path by which the agent reaches the mount. A descriptor would do without one, but would keep the mount busy.

use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use parking_lot::Mutex;

use super::agent::{Agent, Order};
use crate::kernel_cache::Walk;

type Locator = Box<dyn Fn() -> Option<PathBuf> + Send + Sync>;

pub(super) struct Whereabouts {
    path: Mutex<PathBuf>,
    locate: OnceLock<Locator>,
}

impl Whereabouts {
    pub(super) fn new(path: PathBuf) -> Self {
        Self { path: path.into(), locate: OnceLock::new() }
    }

    pub(super) fn set_locator(&self, locate: impl Fn() -> Option<PathBuf> + Send + Sync + 'static) {
        self.locate.get_or_init(|| Box::new(locate));
    }

    /// Has the agent look up a path within the mount, where that was last found.
    pub(super) async fn look_up_once(&self, agent: &Agent, within: &Path) -> Walk {
        let path = self.path.lock().join(within);
        agent.call(Order::LookUp(path.into())).await.unwrap_or(Walk::Failed)
    }

    /// The same, with a second try if the mount has moved.
    pub(super) async fn look_up(&self, agent: &Agent, within: &Path) -> Walk {
        let tried = self.path.lock().clone();
        let walk = self.look_up_once(agent, within).await;
        if walk == Walk::Failed
            && let Some(path) = self.locate.get().and_then(|locate| locate()).filter(|path| *path != tried)
        {
            *self.path.lock() = path;
            return self.look_up_once(agent, within).await;
        }
        walk
    }
}
