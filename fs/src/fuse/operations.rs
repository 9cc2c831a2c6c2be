//! One method for each request of the kernel.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use casfs_protocol::namespace::{
    Content, Cookie, MAX_NAME_BYTES, Name, NewInode, Refusal, RenameMode, SetAttr, XattrMode,
};
use casfs_protocol::session::LockMode;
use casfs_protocol::session::lock::LockOwner;
use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileHandle, FopenFlags, Generation, INodeNo, InitFlags,
    KernelConfig,
};
use fuser::{OpenFlags, Owner, RenameFlags, Request, StatxMask, TimeOrNow, WriteFlags};
use fuser::{
    ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyEmpty, ReplyEntry, ReplyLock, ReplyLseek,
};
use fuser::{ReplyOpen, ReplyStatfs, ReplyStatx, ReplyWrite, ReplyXattr};

use super::signals::{self, Wait};
use super::{Adapter, Filesystem, convert};
use crate::{Allocation, Error, Found, Handle, Seek, WriteAt};

const MAX_REQUEST_BYTES: u32 = 1 << 20;
/// A longer `copy_file_range` comes back short, and its caller goes on.
const MAX_COPY_BYTES: u64 = 4 << 20;
const MAX_BACKGROUND_REQUESTS: u16 = 256;
const STATFS_UNIT_BYTES: u32 = 4096;
/// There is no fixed number of inodes; this many are reported as free.
const FREE_INODES: u64 = 1 << 32;
const MIN_DIRENT_BYTES: usize = 32;
/// For a reply that may create the kernel's inode: an invalidation that overtook it would be lost.
const NO_TTL: &Duration = &Duration::ZERO;

fn name(text: &OsStr) -> Result<Name, Error> {
    Ok(Name::new(text.as_bytes())?)
}

fn new_inode(content: Content, mode: u32, umask: u32, Owner { uid, gid }: Owner) -> NewInode {
    NewInode { content, mode: mode as u16, umask: umask as u16, uid, gid }
}

fn reply_ok(_: &Adapter, reply: ReplyEmpty, (): ()) {
    reply.ok();
}

fn reply_entry(fs: &Adapter, reply: ReplyEntry, found: Found) {
    reply.entry_with_ttls(
        NO_TTL,
        &found.name_ttl,
        &convert::file_attr(found.inode, &found.attr, fs.block_bytes),
        Generation(0),
    );
}

fn reply_created(flags: i32) -> impl FnOnce(&Adapter, ReplyCreate, (Found, Handle)) {
    move |fs, reply, (found, handle)| {
        let attr = convert::file_attr(found.inode, &found.attr, fs.block_bytes);
        reply.created(NO_TTL, &attr, Generation(0), FileHandle(handle.0), fs.open_flags(flags));
    }
}

/// With no room given, the caller only wants the size.
fn reply_xattr(room: u32) -> impl FnOnce(&Adapter, ReplyXattr, Bytes) {
    move |_, reply, data| match room as usize {
        0 => reply.size(data.len() as u32),
        room if room < data.len() => reply.error(Errno::ERANGE),
        _ => reply.data(&data),
    }
}

impl Filesystem {
    fn make(
        &self,
        req: &Request,
        parent: INodeNo,
        text: &OsStr,
        new: Result<NewInode, Refusal>,
        reply: ReplyEntry,
    ) {
        let name = name(text);
        self.call(
            req.pid(),
            reply,
            async move |fs| fs.volume.create(fs.inode(parent), &name?, new?).await,
            reply_entry,
        );
    }

    fn remove(&self, req: &Request, parent: INodeNo, text: &OsStr, directory: bool, reply: ReplyEmpty) {
        let name = name(text);
        self.call(
            req.pid(),
            reply,
            async move |fs| fs.volume.remove(fs.inode(parent), &name?, directory).await,
            reply_ok,
        );
    }

    fn change_xattr(
        &self,
        req: &Request,
        ino: INodeNo,
        name: &OsStr,
        value: Option<Bytes>,
        mode: XattrMode,
        reply: ReplyEmpty,
    ) {
        let (name, is_root) = (Bytes::copy_from_slice(name.as_bytes()), req.uid() == Some(0));
        let mut groups =
            if is_root || !name.starts_with(b"system.") { Vec::new() } else { signals::groups(req.pid()) };
        groups.extend(req.gid());
        let may_keep_setgid = move |group| is_root || groups.contains(&group);
        self.call(
            req.pid(),
            reply,
            async move |fs| fs.volume.set_xattr(fs.inode(ino), name, value, mode, may_keep_setgid).await,
            reply_ok,
        );
    }

    fn close(&self, fh: FileHandle, reply: ReplyEmpty) {
        let volume = self.0.volume.clone();
        self.call_unbounded(reply, async move { volume.release(Handle(fh.0)).await }, reply_ok);
    }
}

impl fuser::Filesystem for Filesystem {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let required = InitFlags::FUSE_POSIX_LOCKS
            | InitFlags::FUSE_FLOCK_LOCKS
            | InitFlags::FUSE_POSIX_ACL
            | InitFlags::FUSE_DONT_MASK;
        config
            .add_capabilities(required)
            .map_err(|missing| io::Error::other(format!("this kernel's FUSE lacks {missing:?}")))?;
        let page_cache = self.0.options.page_cache.then_some(InitFlags::FUSE_AUTO_INVAL_DATA);
        let welcome = [
            InitFlags::FUSE_PARALLEL_DIROPS,
            InitFlags::FUSE_MAX_PAGES,
            InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP,
            InitFlags::FUSE_CACHE_SYMLINKS,
        ];
        for capability in welcome.into_iter().chain(page_cache) {
            let _ = config.add_capabilities(capability);
        }
        // Each falls back to the kernel's default where the kernel refuses.
        let _ = config.set_max_write(MAX_REQUEST_BYTES);
        let _ = config.set_max_background(MAX_BACKGROUND_REQUESTS);
        Ok(())
    }

    fn lookup(&self, req: &Request, parent: INodeNo, text: &OsStr, reply: ReplyEntry) {
        let (name, pid) = (name(text), req.pid());
        self.call(pid, reply, async move |fs| fs.lookup(pid, fs.inode(parent), &name?).await, reply_entry);
    }

    fn forget(&self, _: &Request, ino: INodeNo, references: u64) {
        self.0.volume.forget(self.0.inode(ino), references);
    }

    fn getattr(&self, req: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let inode = self.0.inode(ino);
        self.call(
            req.pid(),
            reply,
            async move |fs| fs.volume.attr(inode).await,
            move |fs, reply, (attr, ttl)| {
                reply.attr(&ttl, &convert::file_attr(inode, &attr, fs.block_bytes));
            },
        );
    }

    fn statx(
        &self,
        req: &Request,
        ino: INodeNo,
        _: Option<FileHandle>,
        _: u32,
        _: StatxMask,
        reply: ReplyStatx,
    ) {
        let inode = self.0.inode(ino);
        self.call(
            req.pid(),
            reply,
            async move |fs| fs.volume.attr(inode).await,
            move |fs, reply, (attr, ttl)| {
                let attr = convert::file_attr(inode, &attr, fs.block_bytes);
                let mut statx = fuser::StatxAttr::from(attr);
                statx.btime = Some(attr.crtime);
                reply.statx(&ttl, &statx);
            },
        );
    }

    fn setattr(
        &self,
        req: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _ctime: Option<SystemTime>,
        fh: Option<FileHandle>,
        _crtime: Option<SystemTime>,
        _chgtime: Option<SystemTime>,
        _bkuptime: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _kill_suid_gid: bool,
        reply: ReplyAttr,
    ) {
        let inode = self.0.inode(ino);
        let set = move |now| {
            let [atime, mtime] = [atime, mtime].map(|time| time.map(|time| convert::timestamp(time, now)));
            SetAttr { mode: mode.map(|mode| mode as u16), uid, gid, size, atime, mtime }
        };
        self.call(
            req.pid(),
            reply,
            async move |fs| fs.volume.set_attr(inode, fh.map(|fh| Handle(fh.0)), set).await,
            move |fs, reply, attr| {
                reply.attr(NO_TTL, &convert::file_attr(inode, &attr, fs.block_bytes));
            },
        );
    }

    fn readlink(&self, req: &Request, ino: INodeNo, reply: ReplyData) {
        self.call(
            req.pid(),
            reply,
            async move |fs| fs.volume.attr(fs.inode(ino)).await,
            |_, reply, (attr, _)| match attr.content {
                Content::Symlink { target } => reply.data(&target),
                _ => reply.error(Errno::EINVAL),
            },
        );
    }

    fn mknod(
        &self,
        req: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        rdev: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.make(
            req,
            parent,
            name,
            convert::content(mode, rdev).map(|content| new_inode(content, mode, umask, owner)),
            reply,
        );
    }

    fn mkdir(
        &self,
        req: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.make(
            req,
            parent,
            name,
            Ok(new_inode(Content::empty_directory(self.0.inode(parent)), mode, umask, owner)),
            reply,
        );
    }

    fn symlink(
        &self,
        req: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let content = Content::Symlink { target: Bytes::copy_from_slice(target.as_os_str().as_bytes()) };
        self.make(req, parent, name, Ok(new_inode(content, 0o777, 0, owner)), reply);
    }

    fn create(
        &self,
        req: &Request,
        parent: INodeNo,
        text: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let (name, pid, new) = (name(text), req.pid(), new_inode(Content::EMPTY_FILE, mode, umask, owner));
        self.call(
            pid,
            reply,
            async move |fs| fs.create(pid, fs.inode(parent), name?, new, flags & libc::O_EXCL != 0).await,
            reply_created(flags),
        );
    }

    fn tmpfile(
        &self,
        req: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let new = new_inode(Content::EMPTY_FILE, mode, umask, owner);
        self.call(
            req.pid(),
            reply,
            async move |fs| fs.volume.create_open(fs.inode(parent), None, new).await,
            reply_created(flags),
        );
    }

    fn unlink(&self, req: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(req, parent, name, false, reply);
    }

    fn rmdir(&self, req: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(req, parent, name, true, reply);
    }

    fn rename(
        &self,
        req: &Request,
        from: INodeNo,
        from_name: &OsStr,
        to: INodeNo,
        to_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let mode = match flags.bits() {
            0 => RenameMode::Replace,
            libc::RENAME_NOREPLACE => RenameMode::NoReplace,
            libc::RENAME_EXCHANGE => RenameMode::Exchange,
            _ => return reply.error(Errno::EINVAL),
        };
        let (from_name, to_name) = (name(from_name), name(to_name));
        self.call(
            req.pid(),
            reply,
            async move |fs| {
                fs.volume.rename((fs.inode(from), &from_name?), (fs.inode(to), &to_name?), mode).await
            },
            reply_ok,
        );
    }

    fn link(&self, req: &Request, ino: INodeNo, parent: INodeNo, text: &OsStr, reply: ReplyEntry) {
        let name = name(text);
        self.call(
            req.pid(),
            reply,
            async move |fs| fs.volume.link(fs.inode(ino), fs.inode(parent), &name?).await,
            reply_entry,
        );
    }

    fn open(&self, req: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        self.call(
            req.pid(),
            reply,
            async move |fs| fs.volume.open(fs.inode(ino)).await,
            move |fs, reply, handle| {
                reply.opened(FileHandle(handle.0), fs.open_flags(flags.0));
            },
        );
    }

    fn read(
        &self,
        req: &Request,
        ino: INodeNo,
        fh: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        caller: Option<fuser::LockOwner>,
        reply: ReplyData,
    ) {
        // Only a direct read names its caller.
        if caller.is_none() {
            self.0.volume.note_pages(self.0.inode(ino));
        }
        self.call(
            req.pid(),
            reply,
            async move |fs| fs.volume.read(Handle(fh.0), offset, size).await,
            |_, reply, data| reply.data(&data),
        );
    }

    fn write(
        &self,
        req: &Request,
        _: INodeNo,
        fh: FileHandle,
        offset: u64,
        data: &[u8],
        how: WriteFlags,
        flags: OpenFlags,
        _: Option<fuser::LockOwner>,
        reply: ReplyWrite,
    ) {
        let at = if how.contains(WriteFlags::FUSE_WRITE_CACHE) {
            WriteAt::Within(offset)
        } else if flags.0 & libc::O_APPEND != 0 {
            WriteAt::End
        } else {
            WriteAt::Offset(offset)
        };
        let (data, drop_setid) =
            (Bytes::copy_from_slice(data), how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID));
        let (fs, pid) = (self.0.clone(), req.pid());
        self.call_unbounded(
            reply,
            async move { fs.write(pid, Handle(fh.0), at, data, drop_setid, flags.0).await },
            |_, reply, len| reply.written(len),
        );
    }

    fn copy_file_range(
        &self,
        req: &Request,
        _: INodeNo,
        from: FileHandle,
        from_offset: u64,
        _: INodeNo,
        to: FileHandle,
        to_offset: u64,
        len: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let copy = async move |fs: std::sync::Arc<Adapter>| {
            let data = fs.volume.read(Handle(from.0), from_offset, len.min(MAX_COPY_BYTES) as u32).await?;
            let copied = data.len() as u32;
            fs.volume.write(Handle(to.0), WriteAt::Offset(to_offset), data, false).await.map(|()| copied)
        };
        self.call(req.pid(), reply, copy, |_, reply, len| reply.written(len));
    }

    fn fallocate(
        &self,
        req: &Request,
        _: INodeNo,
        fh: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let zeroing = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE;
        if mode & !(zeroing | libc::FALLOC_FL_KEEP_SIZE) != 0 {
            return reply.error(Errno::EOPNOTSUPP);
        }
        let allocation = Allocation {
            offset,
            len,
            zero: mode & zeroing != 0,
            extend: mode & libc::FALLOC_FL_KEEP_SIZE == 0,
        };
        self.call(
            req.pid(),
            reply,
            async move |fs| fs.volume.allocate(Handle(fh.0), allocation).await,
            reply_ok,
        );
    }

    fn lseek(&self, req: &Request, _: INodeNo, fh: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        let seek = match whence {
            libc::SEEK_DATA => Seek::Data,
            libc::SEEK_HOLE => Seek::Hole,
            _ => return reply.error(Errno::EINVAL),
        };
        self.call(
            req.pid(),
            reply,
            async move |fs| fs.volume.seek(Handle(fh.0), offset as u64, seek).await,
            |_, reply, offset| reply.offset(offset as i64),
        );
    }

    fn flush(&self, req: &Request, _: INodeNo, fh: FileHandle, owner: fuser::LockOwner, reply: ReplyEmpty) {
        self.call(
            req.pid(),
            reply,
            async move |fs| fs.volume.flush(Handle(fh.0), LockOwner(owner.0)).await,
            reply_ok,
        );
    }

    fn release(
        &self,
        _: &Request,
        _: INodeNo,
        fh: FileHandle,
        _: OpenFlags,
        _: Option<fuser::LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.close(fh, reply);
    }

    fn fsync(&self, req: &Request, _: INodeNo, fh: FileHandle, only_data: bool, reply: ReplyEmpty) {
        let durability = convert::durability(only_data);
        self.call(req.pid(), reply, async move |fs| fs.volume.sync(Handle(fh.0), durability).await, reply_ok);
    }

    fn opendir(&self, req: &Request, ino: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        self.call(
            req.pid(),
            reply,
            async move |fs| fs.volume.open(fs.inode(ino)).await,
            |_, reply, handle| {
                reply.opened(FileHandle(handle.0), FopenFlags::empty());
            },
        );
    }

    fn readdir(&self, req: &Request, _: INodeNo, fh: FileHandle, offset: u64, reply: ReplyDirectory) {
        let most = reply.remaining_capacity() / MIN_DIRENT_BYTES;
        self.call(
            req.pid(),
            reply,
            async move |fs| fs.volume.list(Handle(fh.0), Cookie(offset), most).await,
            |_, mut reply, entries| {
                for entry in entries {
                    if reply.add(
                        INodeNo(entry.inode.0),
                        entry.next.0,
                        convert::file_type(entry.kind),
                        OsStr::from_bytes(&entry.name),
                    ) {
                        break;
                    }
                }
                reply.ok();
            },
        );
    }

    fn releasedir(&self, _: &Request, _: INodeNo, fh: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        self.close(fh, reply);
    }

    fn fsyncdir(&self, req: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        // Taking the lease has another mount's changes to the directory commit first.
        let sync = async move |fs: std::sync::Arc<Adapter>| {
            fs.volume.attr(fs.inode(ino)).await.and(fs.volume.sync_all().await)
        };
        self.call(req.pid(), reply, sync, reply_ok);
    }

    fn statfs(&self, req: &Request, _: INodeNo, reply: ReplyStatfs) {
        self.call(
            req.pid(),
            reply,
            async |fs| fs.volume.space().await,
            |_, reply, space| {
                let [total, free] =
                    [space.total_bytes, space.free_bytes].map(|bytes| bytes / u64::from(STATFS_UNIT_BYTES));
                reply.statfs(
                    total,
                    free,
                    free,
                    space.inodes + FREE_INODES,
                    FREE_INODES,
                    STATFS_UNIT_BYTES,
                    MAX_NAME_BYTES as u32,
                    STATFS_UNIT_BYTES,
                );
            },
        );
    }

    fn setxattr(
        &self,
        req: &Request,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let mode = match flags {
            0 => XattrMode::Any,
            libc::XATTR_CREATE => XattrMode::MustBeNew,
            libc::XATTR_REPLACE => XattrMode::MustExist,
            _ => return reply.error(Errno::EINVAL),
        };
        self.change_xattr(req, ino, name, Some(Bytes::copy_from_slice(value)), mode, reply);
    }

    fn removexattr(&self, req: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.change_xattr(req, ino, name, None, XattrMode::MustExist, reply);
    }

    fn getxattr(&self, req: &Request, ino: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        if ino == INodeNo::ROOT
            && let Some(value) = self.0.own_xattr(name)
        {
            return reply_xattr(room)(&self.0, reply, value.into());
        }
        let name = name.as_bytes().to_vec();
        let get = async move |fs: std::sync::Arc<Adapter>| {
            Ok(fs.volume.attr(fs.inode(ino)).await?.0.xattrs.get(&name[..]).ok_or(Refusal::NoXattr)?.clone())
        };
        self.call(req.pid(), reply, get, reply_xattr(room));
    }

    fn listxattr(&self, req: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        let is_root = req.uid() == Some(0);
        let list = async move |fs: std::sync::Arc<Adapter>| {
            let xattrs = fs.volume.attr(fs.inode(ino)).await?.0.xattrs;
            let visible = xattrs.keys().filter(|name| is_root || !name.starts_with(b"trusted."));
            Ok(visible.flat_map(|name| name.iter().copied().chain([0])).collect())
        };
        self.call(req.pid(), reply, list, reply_xattr(room));
    }

    fn getlk(
        &self,
        req: &Request,
        _: INodeNo,
        fh: FileHandle,
        owner: fuser::LockOwner,
        start: u64,
        end: u64,
        kind: i32,
        pid: u32,
        reply: ReplyLock,
    ) {
        let (fs, thread, lock) = (self.0.clone(), req.pid(), convert::lock(owner, start, end, kind, pid));
        let test = async move {
            fs.volume.lock(Handle(fh.0), lock?, LockMode::Test, fs.patience(thread, Wait::Ordinary)).await
        };
        self.call_unbounded(reply, test, move |_, reply, conflict| match conflict {
            Some(other) => reply.locked(
                other.first,
                other.last.min(i64::MAX as u64),
                convert::lock_type(other.kind),
                other.pid,
            ),
            None => reply.locked(start, end, libc::F_UNLCK, 0),
        });
    }

    fn setlk(
        &self,
        req: &Request,
        ino: INodeNo,
        fh: FileHandle,
        owner: fuser::LockOwner,
        start: u64,
        end: u64,
        kind: i32,
        pid: u32,
        wait: bool,
        reply: ReplyEmpty,
    ) {
        let (fs, thread, lock) = (self.0.clone(), req.pid(), convert::lock(owner, start, end, kind, pid));
        self.call_unbounded(
            reply,
            async move { fs.set_lock(thread, (ino, Handle(fh.0)), lock?, wait).await },
            reply_ok,
        );
    }
}
