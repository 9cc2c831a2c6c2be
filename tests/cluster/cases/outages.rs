//! Calls while there is no quorum.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::process::ExitStatusExt;
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};

use crate::harness::{Cluster, errno, eventually, waits_on_a_mount};

const HALF: [&str; 3] = ["node1", "node2", "node3"];

/// Leaves three voters down and no leader, and returns those three. The others are restarted, because
/// a leader that loses its majority rightly goes on granting until the mounts' leases run out.
fn lose_the_majority(cluster: &mut Cluster) -> Vec<String> {
    let (all, down) = (cluster.nodes.clone(), cluster.voters()[..3].to_vec());
    cluster.kill(&all);
    cluster.start_nodes(&all.iter().filter(|node| !down.contains(node)).collect::<Vec<_>>());
    down
}

#[test]
fn calls_wait_for_a_quorum_unless_a_fatal_signal_or_the_timeout_ends_them() {
    let mut cluster = Cluster::start();
    let (a, bounded) = (cluster.mount("a"), cluster.mount_with("bounded", "timeout=5"));
    cluster.mount("b");
    cluster.sh("echo before >b/old; touch b/{1,2,3}; sync b");
    let mut pending = File::create(a.join("new")).unwrap();
    let down = lose_the_majority(&mut cluster);
    pending.write_all(b"during").unwrap();

    let handler = "import ctypes, signal\nsignal.signal(signal.SIGUSR1, lambda *_: None)\nexit(ctypes.CDLL(None).access(b'a/2', 0))";
    let mut patient = cluster.command("grep").args(["-q", "before", "a/old"]).spawn().unwrap();
    let mut killed = cluster.command("cat").arg("a/1").spawn().unwrap();
    let mut handling = cluster
        .shell(&format!("exec $(python3 -c 'import sys; print(sys.executable)') -c \"{handler}\""))
        .spawn()
        .unwrap();
    eventually("all three wait", || [&patient, &killed, &handling].into_iter().all(waits_on_a_mount));
    kill_process(Pid::from_child(&killed), Signal::TERM).unwrap();
    kill_process(Pid::from_child(&handling), Signal::USR1).unwrap();
    assert_eq!(killed.wait().unwrap().signal(), Some(libc::SIGTERM));
    // Three of these outlast a lease.
    (0..3).for_each(|_| assert_eq!(errno(fs::metadata(bounded.join("3"))), libc::EIO));
    for process in [&mut patient, &mut handling] {
        assert!(waits_on_a_mount(process), "its exit status is {:?}", process.try_wait());
    }

    cluster.start_nodes(&down);
    assert!(patient.wait().unwrap().success() && handling.wait().unwrap().success());
    pending.sync_all().unwrap();
    eventually("the other mount is back too", || bounded.join("new").exists());
    assert_eq!(fs::read(bounded.join("new")).unwrap(), b"during");
    assert_eq!(cluster.epoch(), 0, "an outage expels nobody");
}

#[test]
fn a_handled_signal_does_not_make_a_synchronous_append_happen_twice() {
    let mut cluster = Cluster::start();
    let a = cluster.mount("a");
    let script = "import os, signal, sys
fd = os.open('a/log', os.O_WRONLY | os.O_CREAT | os.O_APPEND | os.O_DSYNC)
os.write(fd, b'first ')
signal.signal(signal.SIGALRM, lambda *_: None)
signal.setitimer(signal.ITIMER_REAL, 0.2, 0.2)
print(flush=True), sys.stdin.readline()
os.write(fd, b'second')
os._exit(0)  # An ordinary exit drops the handler while the timer still runs.";
    let mut writer = cluster
        .command("python3")
        .args(["-c", script])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    writer.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
    cluster.kill(&HALF);
    writer.stdin.take().unwrap().write_all(b"\n").unwrap();
    std::thread::sleep(std::time::Duration::from_secs(5));
    assert!(writer.try_wait().unwrap().is_none());
    cluster.start_nodes(&HALF);
    assert_eq!(writer.wait().unwrap(), Default::default());
    assert_eq!(fs::read_to_string(a.join("log")).unwrap(), "first second");
}
