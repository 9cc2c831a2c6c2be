//! `cp` and `casfs clone`, which share data.

use rustix::process::{Pid, Signal, kill_process};

use crate::harness::{AS_USER, Cluster, DESCRIBE, MIB, eventually};

#[test]
fn cp_shares_blocks_and_the_copies_then_go_their_own_ways() {
    let mut cluster = Cluster::start();
    let _ = [cluster.mount("a"), cluster.mount("b")];
    cluster.sh("head -c 40000000 /dev/urandom >one; cp one two; cp one a/one; sync a/one");
    let sent = cluster.network_bytes();
    cluster.sh("cp b/one b/two; sync b/two");
    assert!(cluster.network_bytes() - sent < 2 * MIB as u64);
    cluster.sh("for root in . a; do
            echo first | dd of=$root/one bs=1 seek=70000 conv=notrunc; truncate -s 30000001 $root/one
            echo second | dd of=$root/two bs=1 seek=70003 conv=notrunc; echo more >>$root/two
        done
        cmp one b/one; cmp two b/two; rm a/one; sync a");
    eventually("the first one's own blocks are gone", || {
        cluster.status()["shared_blocks"].as_u64() < Some(620)
    });
    cluster.admin("check");
    cluster.mount("fresh");
    cluster.sh("cmp two fresh/two; rm fresh/two");
    eventually("the space has returned", || cluster.element_bytes() == 0);
}

#[test]
fn a_clone_has_every_attribute_and_replaces_nothing() {
    let mut cluster = Cluster::with_layout(3, "");
    let _ = [cluster.mount("a"), cluster.mount("b")];
    cluster.sh("mkdir -p a/t/d/locked; cd a/t; head -c 9M /dev/urandom >f; ln f d/link; ln -s nowhere sym; mkfifo pipe
        mknod null c 1 3; echo x >$'odd\\n\\xff'; chown -h 7:8 f sym; chmod 4755 f
        setfattr -n user.k -v v f; setfacl -m d:u:9:rx d; touch d/locked/f; chmod 500 d/locked; touch -d 2001-01-01 d .");
    let before = cluster.sh(&format!("{DESCRIBE} a/t"));
    cluster.admin("snapshot create one");
    cluster.sh("$CASFS clone a/t a/copy; rm -r a/t; $CASFS clone b/.snapshot/one/t b/t; $CASFS clone a/t/f a/file; cmp b/file b/t/f");
    for path in ["b/copy", "a/t"] {
        assert_eq!(cluster.sh(&format!("{DESCRIBE} {path}")), before);
    }
    cluster.sh("truncate -s 1T a/sparse; echo end >>a/sparse; $CASFS clone a/sparse a/t/sparse; tail -c4 b/t/sparse | grep end");
    cluster.refused("$CASFS clone a/t a/copy", &["exists"]);
    cluster.refused("$CASFS clone a/t b/other", &["not on one casfs mount"]);
    cluster.refused("$CASFS clone a/missing a/other", &["a/missing", "No such file"]);
    cluster.sh("chmod 777 a; cp $CASFS casfs");
    cluster.refused(&format!("{AS_USER} ./casfs clone a/t a/other"), &["locked", "nothing was created"]);
    assert_eq!(cluster.sh("ls -A a"), "copy\nfile\nsparse\nt\n");

    cluster.sh(
        "mkdir a/u a/u/x a/log; echo real >a/u/x/f; mv a/u/x a/u/.snapshot; ln -s u a/link; chattr +a a/log
        $CASFS clone a/link/ a/v/; test ! -L b/v; grep real b/v/.snapshot/f",
    );
    cluster.refused("$CASFS clone a/file a/w/", &["no folder"]);
    cluster.refused("$CASFS clone a/file a/log/f", &["append-only"]);
    assert_eq!(cluster.sh("ls -A a/log"), "");
}

#[test]
fn an_interrupted_clone_leaves_nothing_under_the_targets_name() {
    let mut cluster = Cluster::with_layout(3, "");
    cluster.mount("a");
    cluster.sh("mkdir a/t; cd a/t; seq 10000 | xargs touch");
    for (signal, left) in [(Signal::INT, 1), (Signal::KILL, 2)] {
        let mut clone = cluster.shell("exec $CASFS clone a/t a/copy").spawn().unwrap();
        eventually("it is under way", || {
            cluster.shell("ls -d a/.casfs-clone-*/clone").output().unwrap().status.success()
        });
        kill_process(Pid::from_child(&clone), signal).unwrap();
        assert!(!clone.wait().unwrap().success());
        assert_eq!(cluster.sh("ls a; ls -A a | wc -l"), format!("t\n{left}\n"));
    }
}
