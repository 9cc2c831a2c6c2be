//! Snapshots, as users and administrators meet them.

use std::fs::{self, File};
use std::io::Read;

use serde_json::{Value, json};

use crate::harness::{AS_USER, Cluster, DESCRIBE, MIB, Sandbox, errno, eventually};

fn listed(cluster: &Cluster) -> Vec<Value> {
    cluster.admin_json("snapshot list").0["snapshots"].as_array().unwrap().clone()
}

#[test]
fn a_snapshot_holds_what_every_mount_had_done_and_never_changes() {
    let mut cluster = Cluster::start();
    let _ = [cluster.mount("a"), cluster.mount("b")];
    cluster.sh("mkdir -p a/d/sub; head -c 3M /dev/urandom >a/d/big; echo old >b/d/sub/f; ln b/d/big b/d/link
        ln -s big a/d/sym; mkfifo a/d/pipe; setfattr -n user.k -v old a/d/big; setfacl -m u:7:r b/d/sub/f");
    let before = cluster.sh(&format!("{DESCRIBE} a/d"));
    // These are neither closed nor synced.
    cluster.sh("exec 3>a/open 4>b/mapped; echo from a >&3; echo from b >&4
        $CASFS snapshot create one --config c/admin.toml; echo later >&3");
    cluster.sh(
        "dd if=/dev/urandom of=b/d/big bs=5000 seek=100 count=100 conv=notrunc,fsync; truncate -s 1 a/d/sub/f
        setfattr -n user.k -v new b/d/link; chmod 700 a/d/sub; mv a/d/sub a/moved; rm b/d/sym b/d/link",
    );
    for path in ["a/d/.snapshot/one", "b/.snapshot/one/d"] {
        assert_eq!(cluster.sh(&format!("{DESCRIBE} {path}")), before);
    }
    assert_eq!(
        cluster.sh("cat b/.snapshot/one/open a/.snapshot/one/mapped a/moved/.snapshot/one/f"),
        "from a\nfrom b\nold\n"
    );
    cluster.sh(
        "test ! a/d/big -ef a/d/.snapshot/one/big; test a/d/.snapshot/one/big -ef a/d/.snapshot/one/link",
    );
    cluster.admin("snapshot create two");
    assert_eq!(
        cluster.admin("snapshot diff one two"),
        "M /\nM /d\nM /d/big\n- /d/link\n- /d/sym\nR /d/sub -> /moved\nM /moved\nM /moved/f\nM /open\n"
    );

    cluster.sh("rm -r a/d a/moved; sync a");
    cluster.kill(&cluster.nodes.clone());
    cluster.start_nodes(&cluster.nodes.clone()[1..]);
    cluster.mount_with("old", "snapshot=one,subdir=/d");
    assert_eq!(cluster.sh(&format!("{DESCRIBE} old")), before);
}

#[test]
fn users_find_their_old_files_with_their_old_permissions_and_cannot_change_them() {
    let mut cluster = Cluster::with_layout(3, "");
    cluster.mount("a");
    cluster.sh(
        "mkdir -p a/own/.snapshot a/d/empty; echo real >a/own/.snapshot/f
        echo mine >a/d/mine; chown 1000 a/d a/d/mine; echo secret >a/d/secret; chmod 600 a/d/mine a/d/secret",
    );
    cluster.admin("snapshot create one");
    cluster.sh("chmod 644 a/d/secret; rm a/d/mine; mkdir a/d/new");
    assert_eq!(
        cluster.sh(&format!("{AS_USER} cat a/d/.snapshot/one/mine; ls a/d/.snapshot a/own/.snapshot")),
        "mine\na/d/.snapshot:\none\n\na/own/.snapshot:\nf\n"
    );
    cluster.refused(&format!("{AS_USER} cat a/d/.snapshot/one/secret"), &["Permission denied"]);
    assert_eq!(cluster.sh("find a -name .snapshot"), "a/own/.snapshot\n");
    cluster.refused("cat a/d/new/.snapshot/one/f", &["No such file"]);
    for change in [
        "touch new",
        "touch mine",
        "rm mine",
        "rmdir empty",
        "mkdir ../two",
        "chmod 777 mine",
        "ln mine again",
        "truncate -s 0 mine",
        "setfattr -n user.k -v v mine",
        "ln -s a b",
        "mv mine other",
        "rmdir ../one",
    ] {
        cluster.refused(&format!("cd a/d/.snapshot/one; {change}"), &["Read-only file system"]);
    }
    cluster.refused("ln a/d/.snapshot/one/mine a/d/linked", &["Read-only file system"]);
    cluster
        .sh("cd a/d/.snapshot/one/empty; test $(/bin/pwd) = $HOME/a/d/.snapshot/one/empty; test -f ../mine");
}

#[test]
fn what_cannot_be_done_gets_a_clear_answer() {
    let mut cluster = Cluster::with_layout(3, "");
    let a = cluster.mount("a");
    let refused = |cluster: &Cluster, words: &str, causes: &[&str]| {
        cluster.refused(&format!("$CASFS snapshot {words} --config c/admin.toml"), causes)
    };
    cluster.sh("head -c 1M /dev/urandom >a/f");
    cluster.admin("snapshot create one");
    refused(&cluster, "create one", &["\"one\" exists already"]);
    for name in ["a/b", "..", "''", "$'new\\nline'", &"x".repeat(256)] {
        refused(&cluster, &format!("create {name}"), &["cannot be the name of a snapshot"]);
    }
    refused(&cluster, "diff one two", &["no snapshot named \"two\""]);
    refused(&cluster, "delete one", &["--yes"]);
    refused(&cluster, "schedule --hourly 1000 --daily 1000", &["at most"]);
    cluster
        .refused("mkdir no; $CASFS mount c/client.toml no -o snapshot=two", &["no snapshot named \"two\""]);
    for words in ["snapshot create two", "snapshot delete one --yes", "quota set / --files 1"] {
        cluster.refused(&format!("$CASFS {words} --config c/client.toml"), &["admin"]);
    }

    cluster.mount_with("old", "snapshot=one");
    cluster.refused("touch old/f", &["Read-only file system"]);
    refused(&cluster, "delete one --yes", &["is mounted on", "/old"]);
    cluster.unmount("old");
    let mut open = File::open(a.join(".snapshot/one/f")).unwrap();
    cluster.admin("snapshot delete one --yes");
    assert_eq!(errno(open.read(&mut [0])), libc::ESTALE);
    assert_eq!((listed(&cluster).len(), fs::read(a.join("f")).unwrap().len()), (0, MIB));
    cluster.sh("echo new >a/f; $CASFS snapshot create one --config c/admin.toml; grep new a/.snapshot/one/f");
}

#[test]
fn repair_and_the_check_cover_what_only_a_snapshot_has_and_deleting_it_returns_the_space() {
    let mut cluster = Cluster::start();
    cluster.mount("a");
    cluster.sh("head -c 64M /dev/urandom >data; cp data a/f; cp data a/kept");
    cluster.kill(&["node6"]);
    cluster.sh("cp data a/late");
    cluster.admin("snapshot create one");
    cluster.sh("rm a/f a/late; sync a");
    assert_eq!(listed(&cluster)[0]["freed_bytes"], 128 * MIB);
    cluster.start_nodes(&["node6"]);
    assert_eq!(cluster.await_health()["snapshots"], 1);
    cluster.admin("scrub");
    let (report, is_whole) = cluster.admin_json("check");
    assert!(is_whole && report["snapshot_blocks"].as_u64() >= Some(2048), "{report}");
    cluster.kill(&["node1"]);
    cluster.mount("b");
    cluster.sh("cmp data b/.snapshot/one/f; cmp data b/.snapshot/one/late");
    cluster.start_nodes(&["node1"]);

    cluster.admin("snapshot delete one --yes");
    eventually("nothing is shared", || {
        let status = cluster.status();
        status["shared_blocks"] == 0 && status["snapshots_being_deleted"] == 0
    });
    cluster.sh("cmp data b/kept; rm b/kept");
    eventually("the space has returned", || cluster.element_bytes() == 0);
}

#[test]
fn a_snapshot_can_be_deleted_on_a_full_volume() {
    let here = Sandbox::new();
    here.sh("mkdir c; mount -t tmpfs -o size=400M none c");
    let mut cluster = Cluster::inside(here, 3, "");
    cluster.mount("a");
    cluster.sh("head -c 50M /dev/urandom >data; cp data a/f");
    cluster.admin("snapshot create one");
    cluster.refused("rm a/f; cat /dev/zero >a/fill", &["No space left"]);
    cluster.sh("sync a; cmp data a/.snapshot/one/f");
    assert!(cluster.status()["warnings"][0].as_str().unwrap().contains("delete snapshots"));
    cluster.admin("snapshot delete one --yes");
    eventually("there is room again", || {
        cluster.shell("head -c 30M data >a/again").output().unwrap().status.success()
    });
}

#[test]
fn the_schedule_is_off_until_it_is_asked_for() {
    let cluster = Cluster::with_layout(3, "");
    assert_eq!(cluster.admin_json("snapshot schedule").0, json!({"hourly": 0, "daily": 0, "weekly": 0}));
    assert_eq!(listed(&cluster).len(), 0);
    cluster.admin("snapshot schedule --daily 2 --weekly 1");
    eventually("both are taken", || {
        let periods: Vec<_> = listed(&cluster).iter().map(|snapshot| snapshot["schedule"].clone()).collect();
        periods.contains(&json!("daily")) && periods.contains(&json!("weekly"))
    });
}
