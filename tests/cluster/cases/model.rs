//! Random operations, each through one of two mounts, against the same on a local directory.
//!
//! There, `cp -a` stands for a snapshot and for `casfs clone`.

use std::collections::{BTreeMap, VecDeque};
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use rustix::fs::{CWD, FallocateFlags, RenameFlags, XattrFlags};

use crate::harness::{Cluster, eventually, noise};

const SLOTS: usize = 3;

#[derive(Debug, Clone)]
enum Step {
    Mkdir(String),
    Rmdir(String),
    Unlink(String),
    Symlink(String, String),
    Link(String, String),
    Rename(String, String, RenameFlags),
    Chmod(String, u32),
    Chown(String, u32),
    SetXattr(String, u8, XattrFlags),
    RemoveXattr(String),
    Stat(String),
    List(String),
    /// Into a slot, where the file stays open, on the mount that opened it.
    Open(String, usize, i32),
    OnFile(usize, FileStep),
    /// `copy_file_range` between two paths, each with its offset.
    CopyRange((String, u64), (String, u64), usize),
    /// Clones from the latest snapshot, or else from the live tree, to a name at the top.
    Clone(String, bool, &'static str),
    Snapshot,
    DeleteOldestSnapshot,
}

#[derive(Debug, Clone)]
enum FileStep {
    Write(u64, usize),
    WriteOn(usize),
    Read(u64, usize),
    Truncate(u64),
    Allocate(FallocateFlags, u64, u64),
    Stat,
    Sync,
}

fn step() -> impl Strategy<Value = Step> {
    use prop::sample::select;
    let name = || select(&["a", "b", "c"][..]);
    let path = || prop_oneof![5 => name().prop_map(String::from), 3 => prop::collection::vec(name(), 2..4).prop_map(|names| names.join("/"))];
    // Mostly at or beside a block boundary.
    let offset = || {
        prop_oneof![
            (0..5_u64, 0..3_u64).prop_map(|(block, near)| ((block << 16) + near).saturating_sub(1)),
            0..300_000_u64
        ]
    };
    let len = || offset().prop_map(|len| len as usize / 2 + 1);
    let (keep, zero) = (FallocateFlags::KEEP_SIZE, FallocateFlags::ZERO_RANGE);
    let file_step = prop_oneof![
        4 => (offset(), len()).prop_map(|(at, len)| FileStep::Write(at, len)),
        1 => len().prop_map(FileStep::WriteOn),
        3 => (offset(), len()).prop_map(|(at, len)| FileStep::Read(at, len)),
        2 => offset().prop_map(FileStep::Truncate),
        2 => (select(vec![FallocateFlags::empty(), keep | FallocateFlags::PUNCH_HOLE, zero, zero | keep]), offset(), offset())
            .prop_map(|(mode, at, len)| FileStep::Allocate(mode, at, len)),
        1 => select(vec![FileStep::Stat, FileStep::Sync]),
    ];
    let place = || {
        (
            name().prop_map(String::from),
            prop_oneof![3 => (0..3_u64).prop_map(|block| block << 16), 1 => offset()],
        )
    };
    let open_flags = select(vec![
        0,
        libc::O_CREAT,
        libc::O_CREAT,
        libc::O_CREAT | libc::O_EXCL,
        libc::O_CREAT | libc::O_APPEND,
        libc::O_TRUNC,
    ]);
    prop_oneof![
            2 => path().prop_map(Step::Mkdir),
            1 => path().prop_map(Step::Rmdir),
            2 => path().prop_map(Step::Unlink),
            1 => (path(), path()).prop_map(|(target, at)| Step::Symlink(target, at)),
            2 => (path(), path()).prop_map(|(from, to)| Step::Link(from, to)),
            4 => (path(), path(), select(vec![RenameFlags::empty(), RenameFlags::NOREPLACE, RenameFlags::EXCHANGE]))
                .prop_map(|(from, to, flags)| Step::Rename(from, to, flags)),
            1 => (path(), 0..0o10000_u32).prop_map(|(path, mode)| Step::Chmod(path, mode)),
            1 => (path(), 0..3_u32).prop_map(|(path, id)| Step::Chown(path, id)),
            1 => (path(), any::<u8>(), select(vec![XattrFlags::empty(), XattrFlags::CREATE, XattrFlags::REPLACE]))
                .prop_map(|(path, value, flags)| Step::SetXattr(path, value, flags)),
            1 => path().prop_map(Step::RemoveXattr),
            2 => path().prop_map(Step::Stat),
            1 => path().prop_map(Step::List),
            6 => (path(), 0..SLOTS, open_flags).prop_map(|(path, slot, flags)| Step::Open(path, slot, flags)),
            16 => (0..SLOTS, file_step).prop_map(|(slot, step)| Step::OnFile(slot, step)),
    4 => (place(), place(), offset()).prop_map(|(from, to, len)| Step::CopyRange(from, to, len as usize)),
    2 => (path(), any::<bool>(), name()).prop_map(|(from, is_old, to)| Step::Clone(from, is_old, to)),
    2 => select(vec![Step::Snapshot, Step::Snapshot, Step::DeleteOldestSnapshot]),
        ]
}

/// What a step shows.
type Seen = Result<String, Option<i32>>;

fn digest(bytes: &[u8]) -> String {
    format!("{} bytes, sum {:x}", bytes.len(), casfs_codec::checksum::of(&[bytes]))
}

/// The sizes and link counts of directories differ between local filesystems too.
fn describe(stat: &fs::Metadata) -> String {
    format!(
        "{:o} {}:{} {:?}",
        stat.mode(),
        stat.uid(),
        stat.gid(),
        (!stat.is_dir()).then(|| (stat.size(), stat.nlink()))
    )
}

fn list(dir: &Path) -> io::Result<Vec<PathBuf>> {
    let mut names =
        fs::read_dir(dir)?.map(|entry| Ok(entry?.file_name().into())).collect::<io::Result<Vec<_>>>()?;
    names.sort();
    Ok(names)
}

fn apply(root: &Path, files: &mut [Option<File>; SLOTS], step: &Step, seed: u64) -> io::Result<String> {
    let at = |path: &str| root.join(path);
    match step {
        Step::Mkdir(path) => fs::create_dir(at(path))?,
        Step::Rmdir(path) => fs::remove_dir(at(path))?,
        Step::Unlink(path) => fs::remove_file(at(path))?,
        Step::Symlink(target, path) => std::os::unix::fs::symlink(target, at(path))?,
        Step::Link(from, to) => fs::hard_link(at(from), at(to))?,
        Step::Rename(from, to, flags) => rustix::fs::renameat_with(CWD, at(from), CWD, at(to), *flags)?,
        Step::Chmod(path, mode) => fs::set_permissions(at(path), fs::Permissions::from_mode(*mode))?,
        Step::Chown(path, id) => std::os::unix::fs::lchown(at(path), Some(*id), Some(*id))?,
        Step::SetXattr(path, value, flags) => rustix::fs::setxattr(at(path), "user.x", &[*value], *flags)?,
        Step::RemoveXattr(path) => rustix::fs::removexattr(at(path), "user.x")?,
        Step::Stat(path) => return Ok(describe(&fs::symlink_metadata(at(path))?)),
        Step::List(path) => return Ok(format!("{:?}", list(&at(path))?)),
        Step::Open(path, slot, flags) => {
            files[*slot] = Some(File::options().read(true).write(true).custom_flags(*flags).open(at(path))?)
        }
        Step::CopyRange((from, source_at), (to, target_at), len) => {
            let source = File::open(at(from))?;
            let target = File::options().write(true).create(true).truncate(false).open(at(to))?;
            let (mut source_at, mut target_at, mut left) = (*source_at, *target_at, *len);
            // How much one call copies is up to the filesystem, and would show if the source grew meanwhile.
            left = left.min(
                source.metadata()?.len().saturating_sub(source_at) as usize
                    * usize::from(source.metadata()?.is_file()),
            );
            while left > 0 {
                left -= rustix::fs::copy_file_range(
                    &source,
                    Some(&mut source_at),
                    &target,
                    Some(&mut target_at),
                    left,
                )?;
            }
        }
        Step::Clone(..) | Step::Snapshot | Step::DeleteOldestSnapshot => unreachable!("these are commands"),
        Step::OnFile(slot, step) => match (&mut files[*slot], step) {
            (None, _) => {}
            (Some(file), &FileStep::Write(offset, len)) => file.write_all_at(&noise(seed, len), offset)?,
            (Some(file), &FileStep::WriteOn(len)) => file.write_all(&noise(seed, len))?,
            (Some(file), &FileStep::Truncate(len)) => file.set_len(len)?,
            (Some(file), &FileStep::Allocate(mode, offset, len)) => {
                rustix::fs::fallocate(file, mode, offset, len)?
            }
            (Some(file), FileStep::Sync) => file.sync_all()?,
            (Some(file), FileStep::Stat) => return Ok(describe(&file.metadata()?)),
            (Some(file), &FileStep::Read(offset, len)) => {
                let mut buffer = vec![0; len];
                let read = file.read_at(&mut buffer, offset)?;
                return Ok(digest(&buffer[..read]));
            }
        },
    }
    Ok(String::new())
}

fn tree(root: &Path) -> BTreeMap<PathBuf, String> {
    let mut all = BTreeMap::new();
    for name in list(root).unwrap() {
        let (path, mut xattr) = (root.join(&name), [0]);
        let stat = fs::symlink_metadata(&path).unwrap();
        let has_xattr = rustix::fs::lgetxattr(&path, "user.x", &mut xattr);
        let content = if stat.is_dir() {
            format!("{:?}", tree(&path))
        } else if stat.is_symlink() {
            format!("{:?}", fs::read_link(&path).unwrap())
        } else {
            digest(&fs::read(&path).unwrap())
        };
        all.insert(name, format!("{} {has_xattr:?} {xattr:?} {content}", describe(&stat)));
    }
    all
}

/// The snapshots of one case, oldest first. Each has a local copy of the same name beside the local directory.
struct Snapshots<'a> {
    cluster: &'a Cluster,
    names: VecDeque<String>,
}

impl Snapshots<'_> {
    /// Returns whether the step is one of those that take a command.
    fn apply(&mut self, step: &Step, name: String, [root, local]: [&Path; 2]) -> bool {
        let run = |script: String| self.cluster.shell(&script).output().unwrap().status.success();
        match step {
            Step::Snapshot => {
                self.cluster.admin(&format!("snapshot create {name}"));
                assert!(run(format!("cp -a {local:?} local/{name}")));
                self.names.push_back(name);
            }
            Step::DeleteOldestSnapshot => self.delete_oldest(),
            Step::Clone(from, is_old, to) => {
                let [ours, theirs] = match self.names.back().filter(|_| *is_old) {
                    Some(name) => [root.join(".snapshot").join(name), local.with_file_name(name)],
                    None => [root.into(), local.into()],
                };
                let [ours, theirs, copy, local_copy] =
                    [ours.join(from), theirs.join(from), root.join(to), local.join(to)];
                let is_copied = local_copy.symlink_metadata().is_err()
                    && run(format!("cp -aT {theirs:?} {local_copy:?}"));
                assert_eq!(run(format!("$CASFS clone {ours:?} {copy:?}")), is_copied, "{step:?}");
            }
            _ => return false,
        }
        true
    }

    fn delete_oldest(&mut self) {
        if let Some(name) = self.names.pop_front() {
            self.cluster.admin(&format!("snapshot delete {name} --yes"));
        }
    }
}

/// `CASFS_SEED` picks other cases.
#[test]
fn two_mounts_agree_with_a_local_directory() {
    // Not in memory: tmpfs cannot zero a range.
    let mut cluster = Cluster::inside(crate::harness::Sandbox::new(), 6, "");
    let roots = [cluster.mount("a"), cluster.mount("b"), cluster.path("local")];
    let seed = crate::harness::setting("CASFS_SEED", 1);
    let config = Config {
        cases: 60,
        rng_seed: RngSeed::Fixed(seed),
        failure_persistence: None,
        max_shrink_time: 120_000,
        ..Config::default()
    };
    let (case, succeeded) = (std::cell::Cell::new(0), std::cell::Cell::new(0));
    let result = TestRunner::new(config).run(&prop::collection::vec((0..2_usize, step()), 1..150), |steps| {
        let [a, b, local] = roots.each_ref().map(|root| root.join(case.get().to_string()));
        case.set(case.get() + 1);
        [&a, &local].map(fs::create_dir_all).into_iter().for_each(Result::unwrap);
        let (mut ours, mut theirs) = Default::default();
        let mut snapshots = Snapshots { cluster: &cluster, names: VecDeque::new() };
        for (index, (mount, step)) in (0..).zip(&steps) {
            if snapshots.apply(step, format!("{}-{index}", case.get()), [[&a, &b][*mount], &local]) {
                continue;
            }
            let got: Seen =
                apply([&a, &b][*mount], &mut ours, step, index).map_err(|error| error.raw_os_error());
            let expected: Seen =
                apply(&local, &mut theirs, step, index).map_err(|error| error.raw_os_error());
            succeeded.set(succeeded.get() + u32::from(got.is_ok()));
            prop_assert_eq!(got, expected, "step {}: {:?}", index, step);
        }
        while let Some(name) = snapshots.names.front() {
            prop_assert_eq!(tree(&b.join(".snapshot").join(name)), tree(&local.with_file_name(name)));
            snapshots.delete_oldest();
        }
        prop_assert_eq!(tree(&a), tree(&local));
        prop_assert_eq!(tree(&b), tree(&local));
        Ok(())
    });
    result.unwrap_or_else(|failure| panic!("with CASFS_SEED={seed}: {failure}"));
    assert!(succeeded.get() > 1000, "nearly every step failed, which shows little");
    cluster.admin("check");
    cluster.unmount("b");
    cluster.sh("rm -r a/*");
    eventually("nothing is left", || cluster.element_bytes() == 0);
}
