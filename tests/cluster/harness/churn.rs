//! A checked workload: each mount changes and syncs files of its own in one shared folder, and reads
//! those of the others. All of them also truncate, punch and append to one shared file.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Barrier};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use rand::{Rng, SeedableRng, rngs::SmallRng};
use rustix::thread::UnshareFlags;

use crate::harness::eventually;
use crate::harness::ledger::{Ledger, PAGE};
use crate::harness::shared_file::SharedFile;

const FOLDER: &str = "churn";
const FILES_PER_MOUNT: usize = 32;
/// Files fit in one block, span a few, or take more than one request of the kernel's.
const SIZE_LIMITS: [usize; 8] = [100, 5000, 5000, 70_000, 70_000, 200_000, 200_000, 1_300_000];
/// Only a request is atomic, and the kernel would cut a much larger call in the middle of a page.
const CALL_BYTES: usize = 128 * PAGE;
/// The errors that an expelled or dead mount returns.
const EXCUSABLE: [i32; 4] = [libc::EIO, libc::ESTALE, libc::ENOTCONN, libc::ECONNABORTED];
/// How many iterations count as progress. The first may have begun before the wait did.
const ITERATIONS_OF_PROGRESS: u64 = 3;

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Totals {
    /// Each is one synced change, one checked read, and a burst of changes to the shared file.
    pub(crate) iterations: u64,
    pub(crate) bytes_written: usize,
    pub(crate) bytes_checked: usize,
    pub(crate) excused_errors: u64,
}

#[derive(Default)]
struct WorkerState {
    /// Held during each iteration.
    iteration: Mutex<()>,
    excused: AtomicBool,
    totals: Mutex<Totals>,
}

struct Shared {
    ledgers: Vec<Mutex<Ledger>>,
    file: SharedFile,
    states: Vec<WorkerState>,
    longest_iteration: Mutex<Duration>,
    stopping: AtomicBool,
}

/// Mounts are known by their index in the list given to `start`.
pub(crate) struct Churn {
    shared: Arc<Shared>,
    workers: Vec<JoinHandle<()>>,
}

impl Churn {
    pub(crate) fn start(mounts: &[PathBuf], seed: u64, pause: Duration) -> Self {
        fs::create_dir(mounts[0].join(FOLDER)).unwrap();
        File::open(&mounts[0]).unwrap().sync_all().unwrap();
        let shared = Arc::new(Shared {
            ledgers: (0..mounts.len() * FILES_PER_MOUNT).map(|number| Ledger::new(number).into()).collect(),
            states: mounts.iter().map(|_| WorkerState::default()).collect(),
            file: SharedFile::create(&mounts[0]),
            longest_iteration: Mutex::default(),
            stopping: AtomicBool::new(false),
        });
        let ready = Arc::new(Barrier::new(mounts.len() + 1));
        let start_worker = |(index, mount): (usize, &PathBuf)| {
            let random = SmallRng::seed_from_u64(seed << 8 | index as u64);
            let (shared, ready, folder) = (shared.clone(), ready.clone(), mount.join(FOLDER));
            thread::spawn(move || {
                // A child process closes the files that it inherits, which would wait for a frozen mount.
                // SAFETY: this thread uses only descriptors that it opens itself, and hands none on.
                let unshared = unsafe { rustix::thread::unshare_unsafe(UnshareFlags::FILES) };
                ready.wait();
                unshared.unwrap();
                Worker { shared: &shared, index, folder, random }.run(pause);
            })
        };
        let workers = mounts.iter().enumerate().map(start_worker).collect();
        ready.wait();
        Self { shared, workers }
    }

    /// Lets calls on this mount fail, until `await_recovery`.
    pub(crate) fn excuse(&self, mount: usize) {
        self.shared.states[mount].excused.store(true, SeqCst);
    }

    /// Pauses the worker during a remount, when it would mistake the bare mount point for an empty volume.
    pub(crate) fn hold_back(&self, mount: usize) -> MutexGuard<'_, ()> {
        self.shared.states[mount].iteration.lock()
    }

    /// Waits until every mount that is not excused has done some more work.
    #[track_caller]
    pub(crate) fn await_progress(&self) {
        self.await_iterations(|state| !state.excused.load(SeqCst));
    }

    /// Waits until every mount works again, and ends all excuses. Reiterations the longest iteration that a mount
    /// without one has taken since the last call.
    #[track_caller]
    pub(crate) fn await_recovery(&self) -> Duration {
        self.await_iterations(|_| true);
        self.shared.states.iter().for_each(|state| state.excused.store(false, SeqCst));
        std::mem::take(&mut self.shared.longest_iteration.lock())
    }

    #[track_caller]
    fn await_iterations(&self, counts: impl Fn(&WorkerState) -> bool) {
        let states = self.shared.states.iter().filter(|state| counts(state));
        let goals: Vec<_> =
            states.map(|state| (state, state.totals.lock().iterations + ITERATIONS_OF_PROGRESS)).collect();
        eventually("the mounts make progress", || {
            assert!(!self.workers.iter().any(JoinHandle::is_finished), "a worker has failed");
            goals.iter().all(|(state, goal)| state.totals.lock().iterations >= *goal)
        });
    }

    /// Reiterations the totals of each mount.
    pub(crate) fn stop(&mut self) -> Vec<Totals> {
        self.shared.stopping.store(true, SeqCst);
        self.workers.drain(..).for_each(|worker| worker.join().expect("a worker has failed"));
        self.shared.states.iter().map(|state| *state.totals.lock()).collect()
    }

    /// Checks every name, and that there are no others. Reiterations how many files there are.
    pub(crate) fn verify(&self, mount: &Path) -> usize {
        let folder = mount.join(FOLDER);
        let numbers = 0..self.shared.ledgers.len();
        let files = numbers.filter_map(|number| self.shared.check(&folder, number).unwrap()).count();
        assert_eq!(fs::read_dir(folder).unwrap().count(), files, "the listing differs");
        files
    }

    /// Checks all calls on the shared file. Returns how many changes there were of each kind.
    pub(crate) fn verify_shared_file(&self, mount: &Path) -> String {
        self.shared.file.verify(mount)
    }
}

impl Drop for Churn {
    /// Does not join the workers, since one may be stuck in a call until its mount is killed.
    fn drop(&mut self) {
        (0..self.shared.states.len()).for_each(|mount| self.excuse(mount));
        self.shared.stopping.store(true, SeqCst);
    }
}

impl Shared {
    /// Reiterations the file's length. Wrong content is never excused, so it panics.
    fn check(&self, folder: &Path, number: usize) -> io::Result<Option<usize>> {
        let oldest = self.ledgers[number].lock().synced();
        let found = read_if_present(&folder.join(number.to_string()))?;
        let verdict = self.ledgers[number].lock().check(oldest, found.as_deref());
        verdict.unwrap_or_else(|complaint| panic!("{}: {complaint}", folder.display()));
        Ok(found.map(|bytes| bytes.len()))
    }
}

fn read_if_present(path: &Path) -> io::Result<Option<Vec<u8>>> {
    let file = match File::open(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        opened => opened?,
    };
    let (mut bytes, mut buffer) = (Vec::new(), vec![0; CALL_BYTES]);
    loop {
        match file.read_at(&mut buffer, bytes.len() as u64)? {
            0 => return Ok(Some(bytes)),
            len => bytes.extend(&buffer[..len]),
        }
    }
}

struct Worker<'a> {
    shared: &'a Shared,
    index: usize,
    folder: PathBuf,
    random: SmallRng,
}

impl Worker<'_> {
    fn run(mut self, pause: Duration) {
        let (shared, state) = (self.shared, &self.shared.states[self.index]);
        while !shared.stopping.load(SeqCst) {
            let (iteration, start) = (state.iteration.lock(), Instant::now());
            let outcome = self.iterate();
            drop(iteration);
            let is_excused = state.excused.load(SeqCst);
            if !is_excused {
                let mut longest = shared.longest_iteration.lock();
                *longest = start.elapsed().max(*longest);
            }
            match outcome {
                Ok((written, checked)) => {
                    let mut totals = state.totals.lock();
                    totals.iterations += 1;
                    totals.bytes_written += written;
                    totals.bytes_checked += checked;
                }
                Err((_, error))
                    if is_excused && error.raw_os_error().is_some_and(|code| EXCUSABLE.contains(&code)) =>
                {
                    state.totals.lock().excused_errors += 1;
                }
                Err((what, error)) => panic!("{}: {what}: {error}", self.folder.display()),
            }
            thread::sleep(pause.mul_f64(self.random.random_range(0.0..2.0)));
        }
    }

    /// Reiterations the bytes written and checked, or what failed.
    fn iterate(&mut self) -> Result<(usize, usize), (String, io::Error)> {
        let ledgers = &self.shared.ledgers;
        let first = self.index * FILES_PER_MOUNT;
        let in_doubt = (first..first + FILES_PER_MOUNT).find(|&number| ledgers[number].lock().is_in_doubt());
        // Skewed, so that some files are contended and others lie still through several faults.
        let skewed =
            |random: &mut SmallRng| (random.random::<f64>().powi(4) * FILES_PER_MOUNT as f64) as usize;
        let own = in_doubt.unwrap_or(first + skewed(&mut self.random));
        let pages = ledgers[own].lock().known_pages();
        let (verb, written) = match (pages, self.random.random_range(0..6)) {
            (Some(_), 0) => ("removing", self.remove(own)),
            (Some(pages), 1..=3) => ("overwriting", self.overwrite(own, pages)),
            _ => ("replacing", self.replace(own)),
        };
        let written = written.map_err(|error| (format!("{verb} file {own}"), error))?;
        ledgers[own].lock().note_synced();

        let mounts = self.shared.states.len();
        let owner = (self.index + self.random.random_range(1..mounts)) % mounts;
        let file = if self.random.random() {
            skewed(&mut self.random)
        } else {
            self.random.random_range(0..FILES_PER_MOUNT)
        };
        let other = owner * FILES_PER_MOUNT + file;
        let checked = self
            .shared
            .check(&self.folder, other)
            .map_err(|error| (format!("reading file {other}"), error))?;

        let burst =
            self.shared.file.burst(self.folder.parent().unwrap(), self.index as u32, &mut self.random);
        burst.map_err(|error| ("changing the shared file".into(), error))?;
        Ok((written, checked.unwrap_or(0)))
    }

    fn replace(&mut self, number: usize) -> io::Result<usize> {
        let (ledger, draft) = (&self.shared.ledgers[number], self.folder.join(format!("{number}.draft")));
        if let Some(left) = read_if_present(&draft)? {
            ledger
                .lock()
                .check_draft(&left)
                .unwrap_or_else(|complaint| panic!("{}: {complaint}", draft.display()));
            fs::remove_file(&draft)?;
        }
        let limit = SIZE_LIMITS[self.random.random_range(0..SIZE_LIMITS.len())];
        let bytes = ledger.lock().begin_replacing(self.random.random_range(1..limit));
        let mut file = File::create_new(&draft)?;
        file.write_all(&bytes)?;
        file.sync_all()?;
        fs::rename(draft, self.folder.join(number.to_string()))?;
        File::open(&self.folder)?.sync_all()?;
        Ok(bytes.len())
    }

    fn overwrite(&mut self, number: usize, pages: usize) -> io::Result<usize> {
        let first = self.random.random_range(0..pages);
        let range = first..self.random.random_range(first + 1..=pages);
        let bytes = self.shared.ledgers[number].lock().begin_overwriting(range);
        let file = File::options().write(true).open(self.folder.join(number.to_string()))?;
        for (offset, part) in (first * PAGE..).step_by(CALL_BYTES).zip(bytes.chunks(CALL_BYTES)) {
            file.write_all_at(part, offset as u64)?;
        }
        file.sync_all()?;
        Ok(bytes.len())
    }

    fn remove(&self, number: usize) -> io::Result<usize> {
        self.shared.ledgers[number].lock().begin_removing();
        fs::remove_file(self.folder.join(number.to_string()))?;
        File::open(&self.folder)?.sync_all()?;
        Ok(0)
    }
}
