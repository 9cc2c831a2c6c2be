//! `casfs bench MOUNTPOINT`: times everyday work in a scratch folder. It works on any filesystem.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use rand::RngCore;
use serde::Serialize;

use crate::output::{progress_bar, say_report, table, units};

const MIB: usize = 1 << 20;
const PAGE: usize = 4096;
const FILES_PER_FOLDER: u32 = 100;
const RANDOM_IO_TIME: Duration = Duration::from_secs(3);

/// The fields of `--json`.
#[derive(Serialize)]
struct Report {
    size_bytes: u64,
    files: u32,
    sequential_write_mib_s: f64,
    sequential_read_mib_s: f64,
    random_reads_s: f64,
    synced_writes_s: f64,
    files_created_s: f64,
    files_listed_s: f64,
    files_removed_s: f64,
}

pub(crate) fn run(mountpoint: &Path, size_bytes: u64, files: u32, json: bool) -> anyhow::Result<()> {
    let scratch = tempfile::TempDir::with_prefix_in("casfs-bench-", mountpoint)
        .with_context(|| format!("cannot create a scratch folder in {}", mountpoint.display()))?;
    let space = rustix::fs::statvfs(scratch.path())?;
    let (free, needed) = (
        space.f_bavail.saturating_mul(space.f_frsize),
        size_bytes.saturating_add(u64::from(files) * PAGE as u64),
    );
    ensure!(
        needed <= free,
        "this needs {}, and {} has {} free; lower --size or --files",
        units::size(needed),
        mountpoint.display(),
        units::size(free)
    );
    let report = Workload::new(scratch.path(), size_bytes.div_ceil(MIB as u64).max(1), files).run()?;
    scratch.close().context("cannot remove the scratch folder")?;
    say_report(&report, json, Report::text)?;
    Ok(())
}

struct Workload<'a> {
    folder: &'a Path,
    mebibytes: u64,
    files: u32,
    random_bytes: Vec<u8>,
}

impl<'a> Workload<'a> {
    fn new(folder: &'a Path, mebibytes: u64, files: u32) -> Self {
        let mut random_bytes = vec![0; 2 * MIB];
        rand::rng().fill_bytes(&mut random_bytes);
        Self { folder, mebibytes, files, random_bytes }
    }

    fn run(&self) -> anyhow::Result<Report> {
        let bar = progress_bar("{wide_bar} {msg:<20}");
        bar.set_length(7);
        let rate = |what: &'static str, work: &dyn Fn() -> io::Result<u64>| {
            bar.set_message(what);
            let began = Instant::now();
            let done = work().with_context(|| format!("{what} failed in {}", self.folder.display()))?;
            bar.inc(1);
            anyhow::Ok(done as f64 / began.elapsed().as_secs_f64())
        };
        let large = File::create_new(self.folder.join("large"))?;
        // The open file is unlinked now, so that its space is freed even if this process is killed.
        fs::remove_file(self.folder.join("large"))?;
        let report = Report {
            size_bytes: self.mebibytes.saturating_mul(MIB as u64),
            files: self.files,
            sequential_write_mib_s: rate("writing", &|| self.write(&large))?,
            sequential_read_mib_s: rate("reading", &|| self.read(&large))?,
            random_reads_s: rate("reading at random", &|| {
                self.at_random(|at| self.verify(&large, at, &mut [0; PAGE]))
            })?,
            synced_writes_s: rate("writing at random", &|| {
                self.at_random(|at| {
                    large.write_all_at(&self.random_bytes[..PAGE], at).and_then(|()| large.sync_all())
                })
            })?,
            files_created_s: rate("creating files", &|| self.create())?,
            files_listed_s: rate("listing files", &|| self.list())?,
            files_removed_s: rate("removing files", &|| {
                fs::remove_dir_all(self.folder.join("tree")).and_then(|()| self.sync())
            })?,
        };
        bar.finish_and_clear();
        Ok(report)
    }

    /// The expected content of the large file at offset `at`. The range must not cross a MiB boundary.
    fn content(&self, at: u64, len: usize) -> &[u8] {
        let (index, within) = (at / MIB as u64, at % MIB as u64);
        &self.random_bytes[(index * 4099 % MIB as u64 + within) as usize..][..len]
    }

    fn verify(&self, file: &File, at: u64, buffer: &mut [u8]) -> io::Result<()> {
        file.read_exact_at(buffer, at)?;
        let is_right = buffer == self.content(at, buffer.len());
        if is_right { Ok(()) } else { Err(io::Error::other(format!("wrong bytes at offset {at}"))) }
    }

    fn write(&self, mut file: &File) -> io::Result<u64> {
        (0..self.mebibytes).try_for_each(|index| file.write_all(self.content(index * MIB as u64, MIB)))?;
        file.sync_all().map(|()| self.mebibytes)
    }

    fn read(&self, file: &File) -> io::Result<u64> {
        let mut buffer = vec![0; MIB];
        (0..self.mebibytes).try_for_each(|index| self.verify(file, index * MIB as u64, &mut buffer))?;
        Ok(self.mebibytes)
    }

    fn at_random(&self, step: impl Fn(u64) -> io::Result<()>) -> io::Result<u64> {
        let (began, mut steps) = (Instant::now(), 0);
        while began.elapsed() < RANDOM_IO_TIME {
            step(rand::random_range(0..self.mebibytes * (MIB / PAGE) as u64) * PAGE as u64)?;
            steps += 1;
        }
        Ok(steps)
    }

    fn create(&self) -> io::Result<u64> {
        for number in 0..self.files {
            let folder = self.folder.join(format!("tree/{}", number / FILES_PER_FOLDER));
            if number % FILES_PER_FOLDER == 0 {
                fs::create_dir_all(&folder)?;
            }
            fs::write(folder.join(number.to_string()), &self.random_bytes[..PAGE])?;
        }
        self.sync()
    }

    fn list(&self) -> io::Result<u64> {
        let mut listed = 0;
        for folder in fs::read_dir(self.folder.join("tree"))? {
            for file in fs::read_dir(folder?.path())? {
                listed += u64::from(file?.metadata()?.is_file());
            }
        }
        Ok(listed)
    }

    /// On casfs, this waits until all of the mount's changes are durable. Returns the number of files.
    fn sync(&self) -> io::Result<u64> {
        let folder = File::open(self.folder)?;
        rustix::fs::syncfs(&folder)?;
        folder.sync_all().map(|()| self.files.into())
    }
}

impl Report {
    fn text(&self) -> String {
        let (size, files) = (units::size(self.size_bytes), self.files);
        let rows = [
            (format!("write {size}, and fsync"), self.sequential_write_mib_s, "MiB/s"),
            (format!("read {size}"), self.sequential_read_mib_s, "MiB/s"),
            ("read 4 KiB at random".into(), self.random_reads_s, "reads/s"),
            ("write 4 KiB at random, and fsync".into(), self.synced_writes_s, "writes/s"),
            (format!("create {files} files of 4 KiB, and sync"), self.files_created_s, "files/s"),
            ("list them, with attributes".into(), self.files_listed_s, "files/s"),
            ("remove them, and sync".into(), self.files_removed_s, "files/s"),
        ];
        let row = |(what, rate, unit): (String, f64, &str)| [Some(what), Some(format!("{rate:.0} {unit}"))];
        table::of(["WORK, ON ONE THREAD", "RATE"], rows.into_iter().map(row))
    }
}
