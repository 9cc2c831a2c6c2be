//! Running commands, waiting, settings and test data.

use std::fs;
use std::process::{Child, Command, Output};
use std::thread;
use std::time::{Duration, Instant};

use rand::{RngCore, SeedableRng, rngs::SmallRng};

pub(crate) const MIB: usize = 1 << 20;
/// Runs the command after it without root's rights.
pub(crate) const AS_USER: &str = "setpriv --reuid 1000 --regid 1000 --clear-groups";
/// Prints all that a copy of the tree after it must have too.
pub(crate) const DESCRIBE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/conformance/describe_copy");
const WAIT_LIMIT: Duration = Duration::from_secs(300);

#[track_caller]
pub(crate) fn succeed(command: &mut Command) -> String {
    let Output { status, stdout, stderr } =
        command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let [stdout, stderr] = [stdout, stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    assert!(status.success(), "{command:?}: {status}\n{stdout}\n{stderr}");
    stdout
}

#[track_caller]
pub(crate) fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + WAIT_LIMIT;
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(20));
    }
}

/// `CASFS_PROGRAM` can name another build, by its full path.
pub(super) fn program_under_test() -> String {
    std::env::var("CASFS_PROGRAM").unwrap_or(env!("CARGO_BIN_EXE_casfs").into())
}

/// A number from the environment.
pub(crate) fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name)
        .map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{name} is not a number")))
}

pub(crate) fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    SmallRng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

#[track_caller]
pub(crate) fn errno<T>(result: std::io::Result<T>) -> i32 {
    result.err().expect("the call should have failed").raw_os_error().unwrap()
}

fn waits_in(process: &Child, functions: [&str; 2]) -> bool {
    let place = fs::read_to_string(format!("/proc/{}/wchan", process.id())).unwrap_or_default();
    functions.iter().any(|function| place.contains(function))
}

/// Whether the process is blocked in a request to a FUSE daemon.
pub(crate) fn waits_on_a_mount(process: &Child) -> bool {
    waits_in(process, ["request_wait_answer", "fuse"])
}

/// The page may be of any filesystem, so this also holds while a program is being loaded from the disk.
pub(crate) fn waits_for_a_page(process: &Child) -> bool {
    waits_in(process, ["folio_wait", "wait_on_page"])
}

/// Children inherit what `nohup` or a shell's `&` has had the tests ignore. Those that start from now on get `signal`.
pub(crate) fn stop_ignoring(signal: rustix::process::Signal) {
    // SAFETY: the default action runs none of this program's code.
    assert_ne!(unsafe { libc::signal(signal.as_raw(), libc::SIG_DFL) }, libc::SIG_ERR);
}
