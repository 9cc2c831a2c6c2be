//! The agent's own side.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread;

use parking_lot::Mutex;
use rustix::fs::{AtFlags, CWD, StatxFlags, statx};

use super::{Answer, NAME, NodeId, Numbered, Order, line};
use crate::kernel_cache::{Essentials, Walk};

/// The codes of the kernel's notifications.
const INVALIDATE_INODE: i32 = 2;
const INVALIDATE_ENTRY: i32 = 3;
const PRUNE: i32 = 9;
const HEADER_BYTES: usize = 16;
/// The kernel hands out no request unless there is room for the largest.
const REQUEST_BYTES: usize = crate::fuse::MAX_REQUEST_BYTES as usize + (64 << 10);
const MAX_IDLE_THREADS: usize = 8;
const STACK_BYTES: usize = 128 << 10;

/// Whether this process has been started as an agent.
pub fn is_invoked() -> bool {
    std::env::args_os().next().is_some_and(|name| name == NAME)
}

/// Carries out orders until the daemon has gone.
pub fn run() -> io::Result<()> {
    for signal in [libc::SIGHUP, libc::SIGINT, libc::SIGTERM] {
        // SAFETY: ignoring a signal installs no handler. The daemon needs its agent while it shuts down.
        unsafe { libc::signal(signal, libc::SIG_IGN) };
    }
    let _ = std::fs::write("/proc/self/comm", NAME);
    let socket = File::from(io::stdin().as_fd().try_clone_to_owned()?);
    let device = Arc::new(Device(io::stdout().as_fd().try_clone_to_owned()?.into()));
    // It never has more orders than the daemon allows to be under way.
    let (orders, queue) = mpsc::channel();
    let pool =
        Pool { device: &device, queue: queue.into(), answers: socket.try_clone()?.into(), idle: 0.into() };
    thread::scope(|scope| {
        let read = |line: String| serde_json::from_str(&line).ok();
        for order in BufReader::new(socket).lines().map_while(|line| read(line.ok()?)) {
            if pool.idle.fetch_update(Relaxed, Relaxed, |idle| idle.checked_sub(1)).is_err() {
                // If no thread can be had, the order waits for one that is at work.
                let _ = thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, || pool.work());
            }
            let _ = orders.send(order);
        }
        drop(orders);
        let device = device.clone();
        thread::Builder::new().spawn(move || device.refuse_requests()).map(drop)
    })
}

struct Pool<'a> {
    device: &'a Device,
    queue: Mutex<mpsc::Receiver<Numbered<Order>>>,
    answers: Mutex<File>,
    /// The threads that wait for an order, less the orders that are meant for them.
    idle: AtomicUsize,
}

impl Pool<'_> {
    fn work(&self) {
        let next = || self.queue.lock().recv();
        while let Ok(Numbered(number, order)) = next() {
            let answer = self.device.carry_out(order);
            let _ = self.answers.lock().write_all(&line(number, &answer));
            if self
                .idle
                .fetch_update(Relaxed, Relaxed, |idle| (idle < MAX_IDLE_THREADS).then_some(idle + 1))
                .is_err()
            {
                return;
            }
        }
    }
}

/// The mount's connection to the kernel.
struct Device(File);

impl Device {
    fn carry_out(&self, order: Order) -> Answer {
        match order {
            Order::DropPages(files) => files
                .iter()
                .flat_map(|(node, ranges)| ranges.iter().map(|range| (*node, range)))
                .for_each(|(node, range)| {
                    // The length zero stands for the rest of the file.
                    let len = if range.end > i64::MAX as u64 { 0 } else { range.end - range.start };
                    self.notify(INVALIDATE_INODE, &[node, range.start, len].map(u64::to_ne_bytes).concat());
                }),
            Order::DropNames(names) => names.into_iter().for_each(|(dir, name)| {
                let len_and_flags = [name.len() as u32, 0].map(u32::to_ne_bytes).concat();
                self.notify(
                    INVALIDATE_ENTRY,
                    &[&dir.to_ne_bytes()[..], &len_and_flags, &name, &[0]].concat(),
                );
            }),
            Order::Prune(nodes) => {
                let header = [nodes.len() as u32, 0, 0, 0].into_iter().flat_map(u32::to_ne_bytes);
                self.notify(
                    PRUNE,
                    &header.chain(nodes.into_iter().flat_map(NodeId::to_ne_bytes)).collect::<Vec<_>>(),
                );
            }
            Order::LookUp(path) => {
                let flags = AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT | AtFlags::STATX_DONT_SYNC;
                return Some(match statx(CWD, path, flags, StatxFlags::BASIC_STATS) {
                    Ok(found) => Walk::Found(Essentials {
                        mode: found.stx_mode & 0o7777,
                        uid: found.stx_uid,
                        gid: found.stx_gid,
                        size: found.stx_size,
                    }),
                    Err(rustix::io::Errno::STALE) => Walk::Busy,
                    Err(_) => Walk::Failed,
                });
            }
        }
        None
    }

    /// A notification is a reply to no request. It fails only where the kernel has nothing to drop.
    fn notify(&self, code: i32, body: &[u8]) {
        self.reply(0, code, body);
    }

    fn reply(&self, request: u64, code: i32, body: &[u8]) {
        let len = (HEADER_BYTES + body.len()) as u32;
        let _ = (&self.0)
            .write(&[&len.to_ne_bytes()[..], &code.to_ne_bytes(), &request.to_ne_bytes(), body].concat());
    }

    fn refuse_requests(&self) {
        let mut request = vec![0; REQUEST_BYTES];
        loop {
            match (&self.0).read(&mut request) {
                Ok(_) => {
                    let number = request[8..].first_chunk().copied().map_or(0, u64::from_ne_bytes);
                    self.reply(number, -libc::ENOTCONN, &[]);
                }
                // The request was withdrawn.
                Err(error)
                    if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::Interrupted) => {}
                Err(_) => return,
            }
        }
    }
}
