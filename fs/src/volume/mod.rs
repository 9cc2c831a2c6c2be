//! The filesystem, callable without a kernel. Permissions are the caller's business.
//!
//! Every call may wait, for a lease or for a quorum, and may be cancelled by dropping it.

mod attrs;
mod capacity;
mod copy;
mod create_race;
mod files;
mod follow;
mod kernel_writes;
mod listing;
mod locks;
mod moves;
mod names;
mod pages;
mod pieces;
mod read;
mod rewrite;
mod settle;
mod snapshots;
mod write;

use std::sync::{Arc, OnceLock};

use casfs_net::{Clock, Transport};
use casfs_protocol::Inode;
use casfs_protocol::namespace::Kind;
use casfs_protocol::session::{Space, VolumeLevels};
use tokio::sync::watch;
use tokio::task::JoinHandle;

pub use self::capacity::Capacity;
use self::create_race::LostRaces;
pub(crate) use self::create_race::Thread;
pub(crate) use self::kernel_writes::Write;
pub use self::listing::DirEntry;
use self::moves::Sightings;
pub use self::names::Found;
pub(crate) use self::pieces::Pieces;
pub use self::read::Seek;
pub use self::settle::settle_for_a_reader;
pub use self::write::{Allocation, WriteAt};
use crate::kernel_cache::KernelCache;
use crate::session::{self, Host, Session, Stop, Txn};
use crate::{ConnectError, Error, Stats, VolumeOptions};

struct Shared {
    host: Arc<Host>,
    current: watch::Receiver<Option<Arc<Session>>>,
    link: JoinHandle<()>,
    lost_races: LostRaces,
    sightings: Sightings,
    /// The directory at the mount point, once there is a kernel.
    root: OnceLock<Inode>,
}

impl Drop for Shared {
    fn drop(&mut self) {
        self.link.abort();
        self.current.borrow().iter().for_each(|session| session.end());
    }
}

/// Clones share one registration. Dropping the last without [`Volume::shut_down`] is like a crash.
#[derive(Clone)]
pub struct Volume(Arc<Shared>);

impl Volume {
    pub async fn connect(
        transport: Arc<dyn Transport>,
        clock: Arc<dyn Clock>,
        options: VolumeOptions,
    ) -> Result<Self, ConnectError> {
        session::await_leader(&transport, options.connect_timeout).await?;
        let host = Arc::new(Host {
            transport,
            clock,
            options,
            uses: Default::default(),
            kernel: Default::default(),
            pages: Default::default(),
            follower: Default::default(),
            levels: Default::default(),
            meters: Default::default(),
            snapshot_numbers: Default::default(),
        });
        let (announce, current) = watch::channel(None);
        let link = tokio::spawn(session::keep_registered(host.clone(), announce));
        let (lost_races, sightings, root) = Default::default();
        Ok(Self(Arc::new(Shared { host, current, link, lost_races, sightings, root })))
    }

    /// `root` is the directory at the mount point. Only the first call counts.
    pub(crate) fn attach_kernel(&self, kernel: impl KernelCache, root: Inode) {
        let host = &self.0.host;
        if self.0.root.set(root).is_ok() && host.kernel.set(Box::new(kernel)).is_ok() {
            host.uses.lock().reference(root, Kind::Directory);
            tokio::spawn(follow::keep_following(host.clone(), Arc::downgrade(&self.0)));
        }
    }

    /// They are known once any call has succeeded.
    pub fn levels(&self) -> VolumeLevels {
        *self.0.host.levels.lock()
    }

    pub(crate) fn is_read_only(&self) -> bool {
        self.0.host.options.read_only
    }

    /// Waits until all changes are durable, and leaves the cluster. Fails if any were lost.
    pub async fn shut_down(&self) -> Result<(), Error> {
        for inode in self.0.host.pages.inodes() {
            self.collect_mapped_stores(inode).await;
        }
        let left = self.session().await?.leave().await;
        self.0.link.abort();
        self.0.host.uses.lock().losses.take_any().and(left)
    }

    /// Waits until all that this mount has done is durable. Fails, once, if any of it was lost.
    pub async fn sync_all(&self) -> Result<(), Error> {
        let _timing = self.0.host.meters.syncs.start();
        let synced = self.session().await?.sync_all().await;
        self.0.host.uses.lock().losses.take_any().and(synced)
    }

    /// This never waits.
    pub fn stats(&self) -> Stats {
        let session = self.0.current.borrow().clone().filter(|session| !session.has_ended());
        let (unsent_bytes, is_connected) = session.map_or((0, false), |session| session.gauges());
        self.0.host.meters.stats(unsent_bytes, is_connected, self.0.current.has_changed().is_err())
    }

    pub async fn space(&self) -> Result<Space, Error> {
        self.with(|txn| Ok(txn.space())).await
    }

    pub async fn block_bytes(&self) -> Result<u64, Error> {
        Ok(self.session().await?.block_bytes)
    }

    async fn session(&self) -> Result<Arc<Session>, Error> {
        let mut current = self.0.current.clone();
        let live =
            current.wait_for(|session| session.as_ref().is_some_and(|session| !session.has_ended())).await;
        live.ok().and_then(|session| session.clone()).ok_or(Error::Closed)
    }

    /// Runs `work` again in the next session if its own ends meanwhile. Whatever it had done by then is
    /// lost, and the handles that it was done through report that.
    async fn in_session<T, F: Future<Output = Result<T, Error>>>(
        &self,
        work: impl Fn(Arc<Session>) -> F,
    ) -> Result<T, Error> {
        loop {
            let session = self.session().await?;
            match work(session.clone()).await {
                Err(Error::Expelled) if session.has_ended() => {}
                result => return result,
            }
        }
    }

    async fn with<T>(&self, attempt: impl Fn(&mut Txn) -> Result<T, Stop>) -> Result<T, Error> {
        let _timing = self.0.host.meters.others.start();
        self.in_session(|session| {
            let attempt = &attempt;
            async move { session.with(None, attempt).await }
        })
        .await
    }
}
