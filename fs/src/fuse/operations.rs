//! One method for each request of the kernel.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use casfs_protocol::namespace::{
    Content, Cookie, MAX_NAME_BYTES, Name, NewInode, Refusal, SetAttr, XattrMode,
};
use casfs_protocol::session::LockMode;
use casfs_protocol::session::lock::LockOwner;
use fuser::{BsdFileFlags, CopyFileRangeFlags, FileHandle, FopenFlags, Generation, INodeNo, KernelConfig};
use fuser::{OpenFlags, Owner, RenameFlags, Request, StatxMask, TimeOrNow, WriteFlags};
use fuser::{
    ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyEmpty, ReplyEntry, ReplyLock, ReplyLseek,
};
use fuser::{ReplyDirectoryPlus, ReplyOpen, ReplyStatfs, ReplyStatx, ReplyWrite, ReplyXattr};

use super::abilities::Abilities;
use super::ioctl::Ioctl;
use super::trace::{Call, call};
use super::waits::Wait;
use super::{Adapter, Filesystem, caller, convert, raw};
use crate::uses::OpenMode;
use crate::volume::{Thread, Write};
use crate::{Capacity, Error, Found, Handle, flags};

const STATFS_UNIT_BYTES: u32 = 4096;

const MIN_DIRENT_BYTES: usize = 32;
/// The kernel takes the attributes in the reply to a change even if an invalidation has overtaken it.
const NO_TTL: &Duration = &Duration::ZERO;

fn parse(name: &OsStr) -> Result<Name, Error> {
    Ok(Name::new(name.as_bytes())?)
}

fn new_inode(content: Content, mode: u32, umask: u32, Owner { uid, gid }: Owner) -> NewInode {
    NewInode { content, mode: mode as u16, umask: umask as u16, uid, gid }
}

fn reply_ok(_: &Adapter, reply: ReplyEmpty, (): ()) {
    reply.ok();
}

fn reply_entry(fs: &Adapter, reply: ReplyEntry, found: Found) {
    let raw::Entry { shown, ttls, generation, .. } = fs.entry(&found);
    reply.entry_with_ttls(&ttls.attr, &ttls.name, &shown, Generation(generation.into()));
}

fn reply_created(
    req: &Request,
    mode: OpenMode,
) -> impl FnOnce(&Adapter, ReplyCreate, (Found, Handle)) + use<> {
    let request = req.unique().0;
    move |fs, reply, (found, handle)| {
        fs.send((request, reply), [&raw::created(&fs.entry(&found), handle, open_flags(mode))[..]]);
    }
}

/// Pages stay from one open to the next, since they go with the lease. The volume orders writes itself.
fn open_flags(mode: OpenMode) -> FopenFlags {
    let direct = FopenFlags::FOPEN_DIRECT_IO | FopenFlags::FOPEN_PARALLEL_DIRECT_WRITES;
    FopenFlags::FOPEN_KEEP_CACHE | if mode.is_cached { FopenFlags::empty() } else { direct }
}

/// The kernel looks up `.` and `..` to open a file handle, and the agent looks up aliases.
async fn look_up(fs: &Adapter, thread: Thread, parent: INodeNo, name: &OsStr) -> Result<Found, Error> {
    let dir = fs.inode(parent);
    let inode = match name.as_bytes() {
        b"." => dir,
        b".." => match fs.volume.peek(dir).await?.content {
            _ if parent == INodeNo::ROOT => dir,
            // The volume's root has no number of its own where a subdirectory is mounted.
            Content::Directory { parent, .. } if fs.inode(fs.numbers.node(parent)) == parent => parent,
            _ => Err(Refusal::Gone)?,
        },
        _ => match fs.aliases.redeem(name) {
            Some(alias) => alias.ok_or(Refusal::NotFound)?,
            None => return fs.volume.lookup_for(thread, dir, &parse(name)?).await,
        },
    };
    fs.volume.lookup_number(inode).await
}

impl Filesystem {
    fn make(
        &self,
        call: Call,
        parent: INodeNo,
        name: &OsStr,
        new: Result<NewInode, Refusal>,
        reply: ReplyEntry,
    ) {
        let name = parse(name);
        self.run(
            call,
            reply,
            async move |fs| fs.volume.create(fs.inode(parent), &name?, new?).await,
            reply_entry,
        );
    }

    fn remove(&self, call: Call, parent: INodeNo, name: &OsStr, directory: bool, reply: ReplyEmpty) {
        let name = parse(name);
        self.run(
            call,
            reply,
            async move |fs| fs.volume.remove(fs.inode(parent), &name?, directory).await,
            reply_ok,
        );
    }

    /// With no `room` given, the caller only wants the size.
    fn read_xattr<F: Future<Output = Result<Bytes, Error>> + Send + 'static>(
        &self,
        call: Call,
        room: u32,
        reply: ReplyXattr,
        read: impl FnOnce(Arc<Adapter>) -> F + Send + 'static,
    ) {
        let fitting = async move |fs| match read(fs).await? {
            data if room > 0 && data.len() > room as usize => Err(Refusal::XattrTooLarge.into()),
            data => Ok(data),
        };
        self.run(call, reply, fitting, move |_, reply, data| {
            if room == 0 { reply.size(data.len() as u32) } else { reply.data(&data) }
        });
    }

    fn change_xattr(
        &self,
        (req, call): (&Request, Call),
        ino: INodeNo,
        name: &OsStr,
        value: Option<Bytes>,
        mode: Result<XattrMode, Refusal>,
        reply: ReplyEmpty,
    ) {
        let (name, is_root) = (Bytes::copy_from_slice(name.as_bytes()), req.uid() == Some(0));
        let mut groups =
            if is_root || !name.starts_with(b"system.") { Vec::new() } else { caller::groups(call.thread) };
        groups.extend(req.gid());
        let may_keep_setgid = move |group| is_root || groups.contains(&group);
        self.run(
            call,
            reply,
            async move |fs| fs.volume.set_xattr(fs.inode(ino), name, value, mode?, may_keep_setgid).await,
            reply_ok,
        );
    }

    fn close(&self, call: Call, fh: FileHandle, reply: ReplyEmpty) {
        self.run_unbounded(call, reply, async move |fs| fs.volume.release(Handle(fh.0)).await, reply_ok);
    }
}

impl fuser::Filesystem for Filesystem {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        Abilities::negotiate(config).map(|abilities| _ = self.0.abilities.set(abilities))
    }

    fn lookup(&self, req: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let call = call!(req, "lookup", parent, name);
        let (name, thread) = (name.to_owned(), call.thread);
        self.run(call, reply, async move |fs| look_up(&fs, thread, parent, &name).await, reply_entry);
    }

    fn forget(&self, req: &Request, ino: INodeNo, references: u64) {
        let call = call!(req, "forget", ino, references);
        self.0.volume.forget(self.0.inode(ino), references);
        call.log(&Ok(()));
        self.0.await_request();
    }

    fn getattr(&self, req: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let (inode, call) = (self.0.inode(ino), call!(req, "getattr", ino));
        let thread = call.thread;
        self.run(
            call,
            reply,
            async move |fs| {
                fs.volume.hold_second_walk(thread, inode).await;
                fs.volume.attr(inode).await
            },
            move |fs, reply, (attr, ttl)| {
                let (attr, ttl) = fs.shown(inode, &attr, ttl);
                reply.attr(&ttl, &attr);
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
        self.run(
            call!(req, "statx", ino),
            reply,
            async move |fs| fs.volume.attr(inode).await,
            move |fs, reply, (attr, ttl)| {
                let (attr, ttl) = fs.shown(inode, &attr, ttl);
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
        self.run(
            call!(req, "setattr", ino, mode, uid, gid, size),
            reply,
            async move |fs| fs.volume.set_attr(inode, fh.map(|fh| Handle(fh.0)), set).await,
            move |fs, reply, attr| {
                reply.attr(NO_TTL, &fs.shown(inode, &attr, *NO_TTL).0);
            },
        );
    }

    fn readlink(&self, req: &Request, ino: INodeNo, reply: ReplyData) {
        let target = async move |fs: Arc<Adapter>| match fs.volume.peek(fs.inode(ino)).await?.content {
            Content::Symlink { target } => Ok(target),
            _ => Err(Refusal::Invalid.into()),
        };
        self.run(call!(req, "readlink", ino), reply, target, |_, reply, target| reply.data(&target));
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
        let new = convert::content(mode, rdev).map(|content| new_inode(content, mode, umask, owner));
        self.make(call!(req, "mknod", parent, name), parent, name, new, reply);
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
        let new = new_inode(Content::empty_directory(self.0.inode(parent)), mode, umask, owner);
        self.make(call!(req, "mkdir", parent, name), parent, name, Ok(new), reply);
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
        self.make(
            call!(req, "symlink", parent, name),
            parent,
            name,
            Ok(new_inode(content, 0o777, 0, owner)),
            reply,
        );
    }

    fn create(
        &self,
        req: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let call = call!(req, "create", parent, name, flags);
        let (name, thread, new) =
            (parse(name), call.thread, new_inode(Content::EMPTY_FILE, mode, umask, owner));
        let mode = self.0.open_mode(flags);
        let create = async move |fs: Arc<Adapter>| {
            if flags & libc::O_EXCL == 0 {
                fs.volume.create_unless_raced(thread, fs.inode(parent), name?, new, mode).await
            } else {
                fs.volume.create_open_as(fs.inode(parent), Some(&name?), new, mode).await
            }
        };
        self.run(call, reply, create, reply_created(req, mode));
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
        let (new, mode) = (new_inode(Content::EMPTY_FILE, mode, umask, owner), self.0.open_mode(flags));
        self.run(
            call!(req, "tmpfile", parent, flags),
            reply,
            async move |fs| fs.volume.create_open_as(fs.inode(parent), None, new, mode).await,
            reply_created(req, mode),
        );
    }

    fn unlink(&self, req: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(call!(req, "unlink", parent, name), parent, name, false, reply);
    }

    fn rmdir(&self, req: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(call!(req, "rmdir", parent, name), parent, name, true, reply);
    }

    fn rename(
        &self,
        req: &Request,
        from: INodeNo,
        from_name: &OsStr,
        to: INodeNo,
        to_name: &OsStr,
        flags: RenameFlags,
        whiteout_owner: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let call = call!(req, "rename", from, from_name, to, to_name);
        let (from_name, to_name, mode) = (parse(from_name), parse(to_name), convert::rename_mode(flags));
        let rename = async move |fs: Arc<Adapter>| {
            let (mode, whiteout) =
                (mode?, whiteout_owner.map(|owner| new_inode(Content::WHITEOUT, 0, 0, owner)));
            fs.volume
                .rename_leaving((fs.inode(from), &from_name?), (fs.inode(to), &to_name?), mode, whiteout)
                .await
        };
        self.run(call, reply, rename, reply_ok);
    }

    fn link(&self, req: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let (call, name) = (call!(req, "link", ino, parent, name), parse(name));
        self.run(
            call,
            reply,
            async move |fs| fs.volume.link(fs.inode(ino), fs.inode(parent), &name?).await,
            reply_entry,
        );
    }

    fn open(&self, req: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let mode = self.0.open_mode(flags.0);
        self.run(
            call!(req, "open", ino, flags),
            reply,
            async move |fs| fs.volume.open_as(fs.inode(ino), mode).await,
            move |_, reply, handle| {
                reply.opened(FileHandle(handle.0), open_flags(mode));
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
        let (is_for_pages, request) = (caller.is_none(), req.unique().0);
        self.run(
            call!(req, "read", ino, fh, offset, size, is_for_pages),
            reply,
            async move |fs| fs.volume.read_for_kernel(Handle(fh.0), offset, size, is_for_pages).await,
            move |fs, reply, data| fs.send((request, reply), data.slices()),
        );
    }

    fn write(
        &self,
        req: &Request,
        ino: INodeNo,
        fh: FileHandle,
        offset: u64,
        data: &[u8],
        how: WriteFlags,
        flags: OpenFlags,
        _: Option<fuser::LockOwner>,
        reply: ReplyWrite,
    ) {
        let (len, is_write_back) = (data.len() as u32, how.contains(WriteFlags::FUSE_WRITE_CACHE));
        let call = call!(req, "write", ino, fh, offset, len, is_write_back);
        let (thread, data) = (call.thread, Bytes::copy_from_slice(data));
        let written = |_: &Adapter, reply: ReplyWrite, len| reply.written(len);
        if is_write_back {
            let write_back = async move |fs: Arc<Adapter>| {
                fs.volume
                    .write_back(fs.inode(ino), offset, data, fs.interruption(thread, Wait::Ordinary))
                    .await;
                fs.syncs.on_written_back();
                Ok(len)
            };
            return self.run_unbounded(call, reply, write_back, written);
        }
        self.0.syncs.on_write(thread, req.unique().0, self.0.inode(ino));
        let write = Write {
            handle: Handle(fh.0),
            offset,
            appends: flags.0 & libc::O_APPEND != 0,
            data,
            drop_setid: how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID),
            durability: convert::write_durability(flags.0),
        };
        let write = async move |fs: Arc<Adapter>| {
            fs.volume.write_for_kernel(write, || caller::appends_this_time(thread)).await.map(|()| len)
        };
        self.run(call, reply, write, written);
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
        self.run(
            call!(req, "copy_file_range", from, from_offset, to, to_offset, len),
            reply,
            async move |fs| {
                fs.volume.copy((Handle(from.0), from_offset), (Handle(to.0), to_offset), len).await
            },
            |_, reply, len| reply.written(len),
        );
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
        let (call, allocation) =
            (call!(req, "fallocate", fh, offset, len, mode), convert::allocation(offset, len, mode));
        self.run(
            call,
            reply,
            async move |fs| fs.volume.allocate_for_kernel(Handle(fh.0), allocation?).await,
            reply_ok,
        );
    }

    fn lseek(&self, req: &Request, _: INodeNo, fh: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        self.run(
            call!(req, "lseek", fh, offset, whence),
            reply,
            async move |fs| fs.volume.seek(Handle(fh.0), offset as u64, convert::seek(whence)?).await,
            |_, reply, offset| reply.offset(offset as i64),
        );
    }

    fn flush(&self, req: &Request, _: INodeNo, fh: FileHandle, owner: fuser::LockOwner, reply: ReplyEmpty) {
        self.run(
            call!(req, "flush", fh),
            reply,
            async move |fs| fs.volume.flush(Handle(fh.0), LockOwner(owner.0)).await,
            reply_ok,
        );
    }

    fn release(
        &self,
        req: &Request,
        _: INodeNo,
        fh: FileHandle,
        _: OpenFlags,
        _: Option<fuser::LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.close(call!(req, "release", fh), fh, reply);
    }

    fn fsync(&self, req: &Request, ino: INodeNo, fh: FileHandle, only_data: bool, reply: ReplyEmpty) {
        let (call, durability) = (call!(req, "fsync", fh, only_data), convert::durability(only_data));
        let (thread, inode, handle) = (call.thread, self.0.inode(ino), Handle(fh.0));
        let is_served = self.0.syncs.is_served(thread, inode, durability);
        let sync = async move |fs: Arc<Adapter>| {
            if is_served {
                return fs.volume.finish_shared_sync(handle);
            }
            let group = fs.syncs.gather(thread, inode).await;
            fs.volume.sync(handle, durability).await.map(|()| fs.syncs.on_synced(group, durability))
        };
        self.run(call, reply, sync, reply_ok);
    }

    fn opendir(&self, req: &Request, ino: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        self.run(
            call!(req, "opendir", ino),
            reply,
            async move |fs| fs.volume.open(fs.inode(ino)).await,
            |_, reply, handle| {
                reply.opened(FileHandle(handle.0), FopenFlags::empty());
            },
        );
    }

    fn readdir(&self, req: &Request, _: INodeNo, fh: FileHandle, offset: u64, reply: ReplyDirectory) {
        let most = reply.remaining_capacity() / MIN_DIRENT_BYTES;
        self.run(
            call!(req, "readdir", fh, offset),
            reply,
            async move |fs| fs.volume.list(Handle(fh.0), Cookie(offset), most).await,
            |fs, mut reply, entries| {
                for entry in entries {
                    if reply.add(
                        fs.numbers.shown(entry.inode),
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

    fn readdirplus(&self, req: &Request, _: INodeNo, fh: FileHandle, offset: u64, reply: ReplyDirectoryPlus) {
        let (room_bytes, request) = (reply.remaining_capacity(), req.unique().0);
        let from = (Handle(fh.0), Cookie(offset));
        self.run(
            call!(req, "readdirplus", fh, offset),
            reply,
            async move |fs| fs.volume.list_and_look_up(from, room_bytes, raw::listed_bytes).await,
            move |fs, reply, entries| {
                let mut body = Vec::new();
                for (entry, found) in &entries {
                    let found = found.as_ref().map(|found| fs.entry(found));
                    raw::put_listed(&mut body, entry, fs.numbers.shown(entry.inode), found);
                }
                fs.send((request, reply), [&body[..]]);
            },
        );
    }

    fn releasedir(&self, req: &Request, _: INodeNo, fh: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        self.close(call!(req, "releasedir", fh), fh, reply);
    }

    fn fsyncdir(&self, req: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.run(
            call!(req, "fsyncdir", ino),
            reply,
            async move |fs| fs.volume.sync_directory(fs.inode(ino)).await,
            reply_ok,
        );
    }

    fn statfs(&self, req: &Request, ino: INodeNo, reply: ReplyStatfs) {
        self.run(
            call!(req, "statfs", ino),
            reply,
            async move |fs| fs.volume.capacity_at(fs.inode(ino)).await,
            |_, reply, capacity| {
                let Capacity { total_bytes, unused_bytes, available_bytes, total_files, unused_files } =
                    capacity;
                let [total, unused, available] = [total_bytes, unused_bytes, available_bytes]
                    .map(|bytes| bytes / u64::from(STATFS_UNIT_BYTES));
                let (unit, name_bytes) = (STATFS_UNIT_BYTES, MAX_NAME_BYTES as u32);
                reply.statfs(total, unused, available, total_files, unused_files, unit, name_bytes, unit);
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
        let (call, value) = (call!(req, "setxattr", ino, name), Bytes::copy_from_slice(value));
        self.change_xattr((req, call), ino, name, Some(value), convert::xattr_mode(flags), reply);
    }

    fn removexattr(&self, req: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let call = call!(req, "removexattr", ino, name);
        self.change_xattr((req, call), ino, name, None, Ok(XattrMode::MustExist), reply);
    }

    fn getxattr(&self, req: &Request, ino: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let call = call!(req, "getxattr", ino, name);
        if ino == INodeNo::ROOT
            && let Some(value) = self.0.own_xattr(name)
        {
            return self.read_xattr(call, room, reply, async |_| Ok(value.into()));
        }
        let name = name.as_bytes().to_vec();
        self.read_xattr(call, room, reply, async move |fs| fs.volume.xattr(fs.inode(ino), &name).await);
    }

    fn ioctl(
        &self,
        req: &Request,
        ino: INodeNo,
        _: FileHandle,
        _: fuser::IoctlFlags,
        command: u32,
        input: &[u8],
        output_bytes: u32,
        reply: fuser::ReplyIoctl,
    ) {
        let Some(ioctl) = Ioctl::parse(command, input) else { return reply.error(fuser::Errno::ENOTTY) };
        self.run(
            call!(req, "ioctl", ino, command),
            reply,
            async move |fs| ioctl.run(&fs, fs.inode(ino), output_bytes).await,
            |_, reply, output| reply.ioctl(0, &output),
        );
    }

    fn listxattr(&self, req: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        let is_root = req.uid() == Some(0);
        let list = async move |fs: Arc<Adapter>| {
            let xattrs = fs.volume.peek(fs.inode(ino)).await?.xattrs;
            let visible = xattrs
                .keys()
                .filter(|name| (is_root || !name.starts_with(b"trusted.")) && *name != flags::XATTR);
            Ok(visible.flat_map(|name| name.iter().copied().chain([0])).collect())
        };
        self.read_xattr(call!(req, "listxattr", ino), room, reply, list);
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
        let call = call!(req, "getlk", fh, start, end, kind);
        let (thread, lock) = (call.thread, convert::lock(owner, start, end, kind, pid));
        let test = async move |fs: Arc<Adapter>| {
            fs.volume.lock(Handle(fh.0), lock?, LockMode::Test, fs.interruption(thread, Wait::Ordinary)).await
        };
        self.run_unbounded(call, reply, test, move |_, reply, conflict| match conflict {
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
        let call = call!(req, "setlk", ino, fh, start, end, kind, wait);
        let (thread, lock) = (call.thread, convert::lock(owner, start, end, kind, pid));
        let (mode, wait) = if wait { (LockMode::Wait, Wait::Lock) } else { (LockMode::Try, Wait::Ordinary) };
        let set = async move |fs: Arc<Adapter>| {
            fs.volume.set_lock(Handle(fh.0), lock?, mode, || fs.interruption(thread, wait)).await
        };
        self.run_unbounded(call, reply, set, reply_ok);
    }
}
