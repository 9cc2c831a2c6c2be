//! The daemon's side: it starts the agent, starts it again if it dies, and hands it orders.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::UnixStream;
use tokio::sync::{mpsc, oneshot};

use super::{Answer, NAME, Numbered, Order, line};
use crate::fuse::caller;
use crate::volume::Thread;

/// Each order under way has a thread in the agent. Further ones wait.
const MAX_UNDER_WAY: usize = 2048;
const MAX_QUEUED: usize = 1024;
const CHECK_PERIOD: Duration = Duration::from_millis(500);
const RESTART_PAUSE: Duration = Duration::from_millis(200);
/// `FUSE_DEV_IOC_CLONE`
const CLONE: u32 = rustix::ioctl::opcode::read::<u32>(229, 0) as u32;

type Job = (Order, oneshot::Sender<Answer>);

/// The agent ends when this is dropped.
#[derive(Clone)]
pub(in crate::fuse) struct Agent(mpsc::Sender<Job>);

impl Agent {
    pub(in crate::fuse) fn start(connection: BorrowedFd) -> io::Result<Self> {
        let device = another_device(connection)?;
        let (first, (jobs, queue)) = (spawn(&device)?, mpsc::channel(MAX_QUEUED));
        tokio::spawn(Link { device, queue, under_way: BTreeMap::new(), last: 0 }.run(first));
        Ok(Self(jobs))
    }

    /// The order is carried out even if this is cancelled after it has been queued.
    pub(in crate::fuse) async fn call(&self, order: Order) -> Answer {
        let (answer, answered) = oneshot::channel();
        self.0.send((order, answer)).await.ok()?;
        answered.await.ok()?
    }
}

/// A second device on the connection. When the daemon's devices are closed, the kernel fails the requests that
/// were read from them, although this one keeps the connection open.
fn another_device(connection: BorrowedFd) -> io::Result<File> {
    let (device, original) =
        (File::options().read(true).write(true).open("/dev/fuse")?, connection.as_raw_fd());
    // SAFETY: this ioctl reads one 32-bit descriptor through the pointer, which is valid during the call.
    let result = unsafe { libc::ioctl(device.as_raw_fd(), CLONE as _, &raw const original) };
    if result == 0 { Ok(device) } else { Err(io::Error::last_os_error()) }
}

fn spawn(device: &File) -> io::Result<(Child, UnixStream)> {
    let (ours, theirs) = std::os::unix::net::UnixStream::pair()?;
    // This is the running program even after an upgrade has replaced its file.
    let mut command = Command::new("/proc/self/exe");
    command.arg0(NAME).current_dir("/").process_group(0);
    let child =
        command.stdin(OwnedFd::from(theirs)).stdout(device.try_clone()?).stderr(Stdio::null()).spawn()?;
    ours.set_nonblocking(true)?;
    Ok((child, UnixStream::from_std(ours)?))
}

struct Link {
    device: File,
    queue: mpsc::Receiver<Job>,
    under_way: BTreeMap<u64, Job>,
    last: u64,
}

impl Link {
    async fn run(mut self, first: (Child, UnixStream)) {
        let mut started = Ok(first);
        loop {
            let error = match started {
                Ok((mut child, socket)) => {
                    let Err(error) = self.serve(&child, socket).await else { return };
                    tokio::task::spawn_blocking(move || child.wait());
                    error
                }
                Err(error) => error,
            };
            tracing::warn!(%error, "the process {NAME} has failed; starting it again");
            tokio::time::sleep(RESTART_PAUSE).await;
            started = spawn(&self.device);
        }
    }

    /// Returns `Ok` when there will be no more orders. Every order may be carried out twice.
    async fn serve(&mut self, child: &Child, socket: UnixStream) -> io::Result<()> {
        let (answers, mut orders) = socket.into_split();
        let mut answers = BufReader::new(answers).lines();
        let unanswered = self.under_way.iter().flat_map(|(&number, (order, _))| line(number, order));
        orders.write_all(&unanswered.collect::<Vec<_>>()).await?;
        let mut checks = tokio::time::interval(CHECK_PERIOD);
        checks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                biased;
                answer = answers.next_line() => {
                    let Numbered(number, answer) = serde_json::from_str(&answer?.ok_or(io::ErrorKind::UnexpectedEof)?)?;
                    self.under_way.remove(&number).into_iter().for_each(|(_, caller)| _ = caller.send(answer));
                }
                // A killed agent keeps its socket open for as long as one of its threads waits for a page.
                _ = checks.tick(), if !self.under_way.is_empty() => {
                    if caller::is_dying(Thread(child.id())) {
                        return Err(io::Error::other("it has been killed"));
                    }
                }
                job = self.queue.recv(), if self.under_way.len() < MAX_UNDER_WAY => {
                    let Some(job) = job else { return Ok(()) };
                    self.last += 1;
                    let line = line(self.last, &job.0);
                    self.under_way.insert(self.last, job);
                    orders.write_all(&line).await?;
                }
            }
        }
    }
}
