//! The commands as a user types them, and as a user mistypes them.

use std::net::UdpSocket;

use crate::harness::{Cluster, Sandbox, eventually};

const FINGERPRINT: &str = "find c -type f -exec sha256sum {} + | sort; find c | sort";

#[test]
fn up_after_down_brings_the_same_files_back() {
    let here = Sandbox::new();
    let said = here.sh("$CASFS up ./mnt");
    assert!(said.contains(".local/share/casfs") && said.contains("casfs down"), "{said}");
    here.sh("$CASFS status --wait-healthy 300; $CASFS up ./mnt");
    here.sh("cp -a /usr/include mnt/
        git init -q origin; cp -r /usr/include/linux origin; cd origin; git add .
        git -c user.name=test -c user.email=test@example.org commit -qm headers
        git clone -q --no-local . ../mnt/clone");
    here.sh("$CASFS down");
    assert_eq!(
        here.sh("ls -A mnt; $CASFS status --json | grep -o '\"up\":false' | wc -l || true").trim(),
        "6"
    );

    here.refused("$CASFS up ./mnt --k 2", &["already holds a cluster", "k=4"]);
    here.sh("$CASFS up ./mnt");
    assert_eq!(here.sh("diff -r --no-dereference /usr/include mnt/include"), "");
    let describe = |root| here.sh(&format!("cd {root}/include; find . -printf '%p %m %U %G %T@\\n' | sort"));
    assert!(describe("/usr") == describe("mnt"), "modes, owners or times differ");
    assert_eq!(here.sh("git -C mnt/clone fsck --strict; git -C mnt/clone status --short"), "");
    here.sh("$CASFS down");
    assert_eq!(
        here.sh("cd .local/share/casfs; cat *.log */*.log"),
        "",
        "all was well, so the logs are empty"
    );
}

#[test]
fn a_user_without_root_can_mount() {
    let here = Sandbox::new();
    // Distributions open the device to all users; this test's own /dev/fuse is set up like that.
    here.sh("mkdir dev home; mount -t tmpfs none dev; mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse
        cp $CASFS home/casfs; chown nobody home");
    let as_nobody = |script| {
        here.sh(&format!(
            "cd home; HOME=$PWD setpriv --reuid nobody --regid nogroup --clear-groups sh -ec '{script}'"
        ))
    };
    as_nobody("./casfs up \"my mnt\" --nodes 3; echo mine >\"my mnt/f\"; ./casfs down");
    assert_eq!(
        as_nobody(
            "./casfs up \"my mnt\" >/dev/null; stat -c %U \"my mnt\"; cat \"my mnt/f\"; ./casfs down >/dev/null"
        ),
        "nobody\nmine\n"
    );
}

#[test]
fn init_refuses_bad_input_and_writes_nothing() {
    let here = Sandbox::new();
    let init = |flags| format!("$CASFS init c $(seq -f '--node 127.0.0.1:700%g' 6) {flags}");
    here.refused(&init("--k 5"), &["k ≤ N−2f", "--width 6 --k 4 --tolerate 1"]);
    here.refused(&init("--tolerate 3"), &["k ≤ N−2f", "--width 6 --k 1 --tolerate 2"]);
    here.refused(&init("--width 7"), &["number of nodes", "--width 6"]);
    here.refused(&init("--block-size 100k"), &["power of two", "128KiB"]);
    here.refused(&init("--node 127.0.0.1:7001"), &["twice"]);
    here.refused(&init("--node $'host\\n:1'"), &["not an address"]);
    here.refused("$CASFS up mnt --k 5", &["k ≤ N−2f"]);
    assert_eq!(here.sh("ls -A"), "");

    here.sh(&init(""));
    assert_eq!(here.sh("stat -c %a c/*.toml c/*/*.toml | sort -u"), "600\n");
    let before = here.sh(FINGERPRINT);
    here.refused(&init(""), &["never overwrites"]);
    assert_eq!(here.sh(FINGERPRINT), before);
}

#[test]
fn a_node_that_cannot_start_says_why_and_changes_nothing() {
    let here = Sandbox::new();
    here.sh("$CASFS init c --node 127.0.0.1:7001");
    let before = here.sh(FINGERPRINT);
    let taken = UdpSocket::bind("127.0.0.1:7001").unwrap();
    here.refused("$CASFS node c/node1", &["127.0.0.1:7001", "in use"]);
    here.refused("$CASFS up mnt --dir c", &["127.0.0.1:7001", "in use"]);
    here.sh("rm c/node1/node.log; test ! -e mnt");
    drop(taken);
    here.refused("$CASFS node c", &["node.toml", "No such file"]);
    assert_eq!(here.sh(FINGERPRINT), before);

    here.sh("$CASFS up mnt --dir c; echo data >mnt/f");
    here.refused("$CASFS node c/node1", &["in use by a running node"]);
    here.sh("$CASFS down --dir c; cp -a c whole");
    for (damage, words) in [
        ("sed -i 's/^format = .*/format = 99/' node.toml", &["format 99 is newer", "upgrade"][..]),
        ("rm data/raft-*", &["raft-", "missing", "backup"]),
        ("rm data/elements.redb", &["elements.redb", "missing"]),
        ("sed -i 's/^block_bytes = .*/block_bytes = 4096/' node.toml", &["another layout", "[node.layout]"]),
    ] {
        here.sh(&format!("rm -r c; cp -a whole c; cd c/node1; {damage}"));
        let logs = "sha256sum c/node1/data/*.log";
        let before = here.sh(logs);
        here.refused("$CASFS node c/node1", words);
        assert_eq!(here.sh(logs), before, "{damage}");
    }
}

#[test]
fn a_mount_that_cannot_start_says_why() {
    let mut cluster = Cluster::with_layout(1, "");
    cluster.sh("mkdir mnt; $CASFS init other --node 127.0.0.1:7001");
    cluster.refused("$CASFS mount other/client.toml mnt", &["another cluster"]);
    cluster.refused("$CASFS status --config other/admin.toml", &["another cluster"]);
    cluster.refused("$CASFS status --config c/client.toml", &["admin.toml"]);
    cluster.refused("$CASFS mount c/node1/node.toml mnt", &["client.toml"]);
    cluster.refused("$CASFS mount c/client.toml nowhere", &["nowhere", "No such file"]);
    cluster.refused("$CASFS mount c/client.toml c/client.toml", &["not a folder"]);
    cluster
        .refused("$CASFS mount c/client.toml mnt -o allow_others", &["allow_others", "mean `allow_other`"]);
    cluster.refused("$CASFS mount c/client.toml mnt -o cache", &["cache", "needs a value"]);
    cluster.refused("$CASFS mount c/client.toml mnt -o subdir=/none", &["/none", "create it first"]);
    cluster.refused("$CASFS mount c/client.toml mnt -o metrics=9700", &["metrics", "127.0.0.1:9700"]);
    cluster.refused("$CASFS mount c/client.toml mnt -o timeout=soon", &["timeout", "soon"]);
    cluster.refused(
        "sed 's/^format = 1/format = 9/' c/client.toml >new.toml; $CASFS mount new.toml mnt",
        &["format 9", "upgrade"],
    );
    cluster.refused(
        "sed 's/^private_key/privat_key/' c/client.toml >bad.toml; $CASFS mount bad.toml mnt",
        &["line ", "privat_key", "mean `private_key`"],
    );
    cluster.refused("$CASFS umount mnt", &["no casfs volume"]);
    let without_fuse = "unshare -m sh -c 'mount -t tmpfs none /dev; exec $CASFS";
    cluster.refused(&format!("{without_fuse} mount c/client.toml mnt'"), &["/dev/fuse is missing"]);
    cluster.refused(&format!("{without_fuse} up new --dir new.d'"), &["/dev/fuse is missing"]);
    cluster.sh("test ! -e new; test ! -e new.d");
    eventually("no mount is left", || cluster.status()["mounts"] == 0);

    cluster.mount("mnt");
    cluster.refused("$CASFS mount c/client.toml mnt", &["already mounted"]);
    cluster.refused("cd mnt; $CASFS umount .", &["in use"]);
    cluster.unmount("mnt");
    eventually("no mount is left", || cluster.status()["mounts"] == 0);
}

#[test]
fn up_never_mounts_over_its_own_data_and_leaves_nothing_when_it_fails() {
    let here = Sandbox::new();
    here.sh("mkdir real; ln -s real link");
    here.refused("$CASFS up link --dir real/data", &["hidden under the mount"]);
    here.refused("$CASFS up real --dir link/../link/data", &["hidden under the mount"]);
    here.refused("$CASFS up /proc/nowhere --dir new/data", &["/proc/nowhere"]);
    here.refused("$CASFS up fresh/mnt --dir /proc/nowhere", &["/proc/nowhere"]);
    assert_eq!(here.sh("find . | sort"), ".\n./link\n./real\n");
}

#[test]
fn settings_mean_the_same_however_they_were_saved() {
    let here = Sandbox::new();
    here.sh("printf '::1 six\\n' >hosts; mount --bind hosts /etc/hosts; $CASFS init c --node six:7001 --node [::1]:7002 --node 127.0.0.1:7003
        $CASFS up mnt --dir c; echo data >mnt/f; $CASFS down --dir c
        sed -i 's/^block_bytes = .*/block_bytes = \"64k\"/' c/node1/node.toml
        sed -i 's/^block_bytes = .*/block_bytes = \" 64 KiB\"/; s/^\\[node\\]/&\\ncache = \"8M\"/' c/node2/node.toml
        sed -i 's/^/  /; s/$/ \\r/; 1s/^/\\xef\\xbb\\xbf/' c/*.toml c/*/node.toml");
    assert_eq!(here.sh("$CASFS up mnt --dir c >/dev/null; cat mnt/f"), "data\n");
    here.sh("$CASFS status --config c/admin.toml --wait-healthy 300; $CASFS down --dir c");
    let line = here.sh(
        "grep -n tolerate c/node1/node.toml | cut -d: -f1; sed -i s/tolerate/tolerant/ c/node1/node.toml",
    );
    here.refused(
        "$CASFS node c/node1",
        &[&format!("line {}:", line.trim()), "`tolerant`", "mean `tolerate`"],
    );
}

#[test]
fn a_subdirectory_is_a_volume_of_its_own_and_stays_current() {
    let mut cluster = Cluster::with_layout(1, "");
    cluster.mount("all");
    cluster.sh("mkdir -p all/home/ann; touch all/secret");
    cluster.mount_with("part", "subdir=/home/ann/");
    cluster.sh("mkdir part/d; echo one >part/d/f; mv part/d/f part/g; ln part/g part/h; stat part >/dev/null
        chmod 700 all/home/ann; mv all/home/ann all/bob");
    assert_eq!(cluster.sh("stat -c %a part; ls part; cat all/bob/h"), "700\nd\ng\nh\none\n");
    cluster.unmount("part");
}

#[test]
fn the_help_of_every_command_has_an_example() {
    let (here, mut commands) = (Sandbox::new(), vec![String::new()]);
    let mut seen = 0;
    while let Some(command) = commands.pop() {
        let help = here.sh(&format!("$CASFS {command} --help"));
        assert!(help.contains("\nExample"), "{help}");
        let listed = help
            .split("Commands:\n")
            .skip(1)
            .flat_map(|rest| rest.lines().take_while(|line| !line.is_empty()));
        let names = listed.filter_map(|line| line.split_whitespace().next()).filter(|&name| name != "help");
        commands.extend(names.map(|name| format!("{command} {name}")));
        seen += 1;
    }
    assert!(seen > 20, "only {seen} commands were found");
}

#[test]
fn a_node_that_has_moved_is_found_by_new_keys_too() {
    let here = Sandbox::new();
    here.sh("$CASFS init c --node 127.0.0.1:7001; $CASFS up mnt --dir c; $CASFS down --dir c
        sed -i s/:7001/:7002/ c/*.toml c/*/node.toml; $CASFS up mnt --dir c
        export CASFS_CONFIG=c/admin.toml; $CASFS key issue new --out new.toml
        grep :7002 new.toml; $CASFS status --wait-healthy 300 | grep :7002; $CASFS down --dir c");
}

#[test]
fn when_no_node_answers_the_cause_is_given() {
    let here = Sandbox::new();
    let report = here.sh("$CASFS init c --node 127.0.0.1:7001; $CASFS status --config c/admin.toml || true");
    assert!(report.contains("(node1: no answer)"), "{report}");
}

#[test]
fn first_nodes_whose_settings_differ_say_so() {
    let here = Sandbox::new();
    here.sh("$CASFS init c --node 127.0.0.1:7001 --node 127.0.0.1:7002
        sed -i 's/^block_bytes = .*/block_bytes = 4096/' c/node2/node.toml
        for i in 1 2; do $CASFS node c/node$i >$i.log 2>&1 & done");
    eventually("it says so", || here.sh("cat 1.log").contains("cannot form"));
}

#[test]
fn a_live_mounts_options_are_compared_by_what_they_mean() {
    let here = Sandbox::new().in_memory();
    here.sh("$CASFS up mnt --dir c --nodes 1 -o cache=1M");
    here.sh("$CASFS up mnt --dir c -o ro,cache=1024KiB,nosuid,rw");
    here.refused("$CASFS up mnt --dir c -o rw,cache=1M,ro", &["other options", "cache=1048576"]);
    here.sh("$CASFS init other --node 127.0.0.1:7001");
    here.refused("$CASFS up mnt --dir other -o ro", &["another casfs volume"]);
}

#[test]
fn a_newcomers_slips_are_named() {
    let here = Sandbox::new().in_memory();
    here.sh("mkdir mnt; echo mine >mnt/f");
    let said = here.sh("$CASFS up mnt --dir c --nodes 3 2>&1");
    assert!(said.contains("not empty") && said.contains("its 3 local"), "{said}");
    here.refused("$CASFS mount c c/client.toml", &["comes first", "casfs mount c/client.toml c"]);
    here.refused("$CASFS mount c/client.toml c -o uid=5", &["no mount option uid", "chown"]);
    here.refused("$CASFS init d --node host", &["no port", "host:7000"]);
    here.refused(
        "sed '/^node1/s/\"//g' c/client.toml >bare.toml; $CASFS mount bare.toml c",
        &["needs quotes", "node1 = \"127.0.0.1:"],
    );
    assert!(here.sh("$CASFS init d --node host:1,capacity=3.84TB").contains("only weighs"));

    let mut busy = here.shell("exec 3>mnt/open; echo saved >&3; exec sleep 1000").spawn().unwrap();
    crate::harness::eventually("it is in use", || {
        here.shell("grep -q saved mnt/open").output().unwrap().status.success()
    });
    here.refused("$CASFS down --dir c", &[&format!("(process {})", busy.id()), "--lazy"]);
    let said = here.sh("$CASFS down --dir c --lazy 2>&1; grep mine mnt/f; rm -r c/node3/data");
    assert!(said.contains("now give errors") && !said.contains("serves its open files"), "{said}");
    busy.kill().unwrap();
    busy.wait().unwrap();
    let said = here.sh("$CASFS up mnt --dir c 2>&1; grep saved mnt/open");
    assert!(said.contains("node3 has stopped") && said.contains("its 2 local"), "{said}");
    here.shell("$CASFS key revoke client --config c/admin.toml").output().unwrap();
    crate::harness::eventually("the mount knows", || here.mount_stats("mnt")["is_closed"] == true);
    here.refused("$CASFS up mnt --dir c", &["revoked"]);
}

#[test]
fn up_goes_by_the_layout_and_the_nodes_that_the_cluster_has_now() {
    let here = Sandbox::new().in_memory();
    here.sh("$CASFS up mnt --dir c --nodes 4; export CASFS_CONFIG=c/admin.toml
        $CASFS cluster layout --width 3 --yes; $CASFS status --wait-healthy 100; $CASFS down --dir c");
    here.refused("$CASFS up mnt --dir c --width 2", &["already holds", "N=3"]);
    // The command that made the cluster may stand in a script that runs at every boot.
    assert!(here.sh("$CASFS up mnt --dir c --nodes 4 --width 4").contains("N=3"));
    assert!(here.sh("$CASFS up mnt --dir c --width 3").contains("N=3"));

    here.sh("export CASFS_CONFIG=c/admin.toml; $CASFS cluster remove node1 --yes; $CASFS status --wait-healthy 100");
    let said = here.sh("$CASFS down --dir c; $CASFS up mnt --dir c 2>&1; cat c/client.toml");
    assert!(
        said.contains("its 3 local") && !said.contains("node1") && !said.contains("without a folder"),
        "{said}"
    );
}

/// The signal comes after more and more of the cluster's files have been written.
#[test]
fn after_an_early_ctrl_c_up_and_down_agree() {
    crate::harness::stop_ignoring(rustix::process::Signal::INT);
    let here = Sandbox::new().in_memory();
    for written in ["c", "c/node2/node.toml", "c/client.toml", "c/node1/node.log"] {
        let mut up = here.shell("exec $CASFS up mnt --dir c --nodes 3 >/dev/null").spawn().unwrap();
        while !here.path(written).exists() {
            assert_eq!(up.try_wait().unwrap(), None);
        }
        rustix::process::kill_process(rustix::process::Pid::from_child(&up), rustix::process::Signal::INT)
            .unwrap();
        assert!(!up.wait().unwrap().success(), "it has ended before the signal");
        here.sh("$CASFS down --dir c; $CASFS up mnt --dir c; echo x >mnt/f; $CASFS down --dir c; rm -r c");
    }
}
