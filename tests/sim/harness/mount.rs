//! Mounts that a test steers call by call, and shorthands for common calls.

use std::time::Duration;

use bytes::Bytes;
use casfs_fs::{Durability, Error, Handle, Volume, VolumeOptions, WriteAt};
use casfs_protocol::namespace::{Content, Cookie, Kind, Name, NewInode, SetAttr};
use casfs_protocol::session::lock::{Lock, LockKind, LockOwner};
use casfs_protocol::{Inode, LayoutChoices};
use tokio::task::JoinHandle;

use crate::harness::network::Address;
use crate::harness::world::World;

const ROOT: Inode = Inode::ROOT;

#[derive(Clone)]
pub(crate) struct Mount {
    pub(crate) address: Address,
    volume: Volume,
}

impl World {
    pub(crate) fn with_small_blocks(nodes: u16) -> Self {
        Self::new(
            LayoutChoices { block_bytes: Some(4096), ..Default::default() }.resolve(nodes.into()).unwrap(),
            nodes,
        )
    }

    pub(crate) fn started(nodes: u16) -> Self {
        let mut world = Self::with_small_blocks(nodes);
        world.start_nodes();
        world
    }

    pub(crate) fn mount(&mut self) -> Mount {
        self.mount_with(VolumeOptions { cache_bytes: 16 << 10, ..Default::default() })
    }

    pub(crate) fn mount_with(&mut self, options: VolumeOptions) -> Mount {
        let (address, task) = self.spawn_mount(options, async |volume| volume);
        Mount { address, volume: self.finish(task) }
    }

    pub(crate) fn begin<T: Send + 'static, F: Future<Output = T> + Send + 'static>(
        &self,
        mount: &Mount,
        work: impl FnOnce(Volume) -> F,
    ) -> JoinHandle<T> {
        self.hosts[&mount.address].runtime.spawn(work(mount.volume.clone()))
    }

    #[track_caller]
    pub(crate) fn on<T: Send + 'static, F: Future<Output = T> + Send + 'static>(
        &mut self,
        mount: &Mount,
        work: impl FnOnce(Volume) -> F,
    ) -> T {
        let task = self.begin(mount, work);
        self.finish(task)
    }

    /// Has a mount die while it overwrites "old" with "new" in the file `f`, having reached only the first nodes. Returns
    /// whether its sync had returned.
    pub(crate) fn die_in_an_overwrite(&mut self, reached: u16) -> bool {
        let writer = self.mount();
        let (_, handle) = self
            .on(&writer, async |fs| (create(&fs, "f", b"old".into()).await, fs.sync_all().await.unwrap()).0);
        let unreached = self.node_ids().into_iter().skip(reached.into());
        self.network.0.lock().blocked.extend(unreached.map(|node| (writer.address, Address::Node(node))));
        let write = self.begin(&writer, async move |fs| {
            fs.write(handle, WriteAt::Offset(0), "new".into(), false)
                .await
                .and(fs.sync(handle, Durability::Data).await)
        });
        self.pass(Duration::from_millis(60));
        let is_synced = write.is_finished();
        self.crash(writer.address);
        is_synced
    }

    /// Keeps `mount` away until `other` has had it expelled.
    pub(crate) fn expel(&mut self, mount: &Mount, other: &Mount) {
        let before = self.leader().1.epoch;
        self.isolate(mount.address, (true, true));
        self.on(other, async |fs| fs.set_attr(ROOT, None, |_| SetAttr::default()).await.unwrap());
        assert_eq!(self.leader().1.epoch, before.next());
    }
}

pub(crate) async fn create(fs: &Volume, text: &str, data: Vec<u8>) -> (Inode, Handle) {
    let (found, handle) = fs.create_open(ROOT, Some(&name(text)), new(Content::EMPTY_FILE)).await.unwrap();
    fs.write(handle, WriteAt::End, data.into(), false).await.unwrap();
    (found.inode, handle)
}

pub(crate) async fn open(fs: &Volume, text: &str) -> Handle {
    fs.open(fs.lookup(ROOT, &name(text)).await.unwrap().inode).await.unwrap()
}

pub(crate) async fn truncate(fs: &Volume, (inode, handle): (Inode, Handle), size: u64) -> Result<(), Error> {
    fs.set_attr(inode, Some(handle), |_| SetAttr { size: Some(size), ..Default::default() }).await.map(drop)
}

pub(crate) async fn mkdir(fs: &Volume, parent: Inode, text: &str) -> Inode {
    fs.create(parent, &name(text), new(Content::empty_directory(parent))).await.unwrap().inode
}

/// Adds symbolic links, link0 and so on, until one fails. Returns how many there are, and the error.
pub(crate) async fn fill_with_names(fs: &Volume) -> (usize, Error) {
    for count in 0.. {
        let link = new(Content::Symlink { target: vec![b'x'; 4000].into() });
        match fs.create(ROOT, &name(format!("link{count}")), link).await {
            Ok(found) => fs.forget(found.inode, 1),
            Err(error) => return (count, error),
        }
    }
    unreachable!()
}

pub(crate) fn lock(kind: LockKind, first: u64, last: u64) -> Lock {
    Lock { owner: LockOwner(1), kind, first, last, pid: 1 }
}

pub(crate) fn name(text: impl ToString) -> Name {
    Name::new(text.to_string().as_bytes()).unwrap()
}

pub(crate) fn new(content: Content) -> NewInode {
    NewInode { content, mode: 0o644, umask: 0, uid: 0, gid: 0 }
}

/// The first bytes of the file `f`.
pub(crate) fn read(world: &mut World, mount: &Mount) -> Bytes {
    world.on(mount, async |fs| fs.read(open(&fs, "f").await, 0, 9).await.unwrap())
}

/// Follows a path from the root.
pub(crate) async fn resolve(fs: &Volume, path: &str) -> Result<Inode, Error> {
    let mut inode = ROOT;
    for part in path.split('/').filter(|part| !part.is_empty()) {
        inode = fs.lookup(inode, &name(part)).await?.inode;
    }
    Ok(inode)
}

/// All of a small file.
pub(crate) async fn content(fs: &Volume, inode: Inode) -> Result<Bytes, Error> {
    let handle = fs.open(inode).await?;
    let read = fs.read(handle, 0, 1 << 24).await;
    fs.release(handle).await.unwrap();
    read
}

/// Removes all that is in a directory.
pub(crate) async fn empty(fs: &Volume, dir: Inode) {
    let handle = fs.open(dir).await.unwrap();
    while let entries @ [_, ..] = &fs.list(handle, Cookie::FIRST, 1000).await.unwrap()[..] {
        for entry in entries {
            if entry.kind == Kind::Directory {
                Box::pin(empty(fs, entry.inode)).await;
            }
            fs.remove(dir, &Name::new(&entry.name).unwrap(), entry.kind == Kind::Directory).await.unwrap();
        }
    }
    fs.release(handle).await.unwrap();
}
