//! Limits on the bytes and the files under a directory.

use std::fs::File;
use std::io::Write;

use crate::harness::{Cluster, MIB, eventually};

#[test]
fn a_quota_holds_across_mounts_and_shows_in_df() {
    let mut cluster = Cluster::start();
    let mounts = ["a", "b"].map(|name| cluster.mount(name));
    cluster.sh("mkdir -p a/home/ada; head -c 10M /dev/zero >a/home/old");
    cluster.admin("quota set /home --size 100MiB");
    cluster.admin("quota set home/ada --files 100");
    assert_eq!(cluster.sh("df -BM --output=size,used b/home | tail -1 | xargs"), "100M 10M\n");

    let fill = |name: &str| {
        let mut file = File::create(cluster.path(&format!("{name}/home/ada/{name}"))).unwrap();
        let refusal = (0..2000).find_map(|_| file.write_all(&[1; 100_000]).err()).unwrap();
        assert_eq!(refusal.raw_os_error(), Some(libc::EDQUOT));
        file.sync_all().unwrap();
        file.metadata().unwrap().len() as usize
    };
    let written: usize = std::thread::scope(|scope| {
        ["a", "b"]
            .map(|name| scope.spawn(move || fill(name)))
            .map(|writer| writer.join().unwrap())
            .iter()
            .sum()
    });
    assert!((85 * MIB..=90 * MIB).contains(&written), "{written}");
    assert_eq!(cluster.status()["nearly_full_quotas"], 1);
    cluster.refused("cp a/home/old a/home/clone", &["quota exceeded"]);

    // What a snapshot keeps does not count.
    cluster.admin("snapshot create one");
    cluster.sh("rm -f a/home/clone a/home/ada/*; sync a");
    eventually("there is room again", || {
        cluster.shell("head -c 80M /dev/zero >b/home/new").output().unwrap().status.success()
    });
    let made =
        (0..200).take_while(|n| File::create(mounts[n % 2].join(format!("home/ada/{n}"))).is_ok()).count();
    assert!((95..=100).contains(&made), "{made}");
    cluster.refused("mkdir b/home/ada/d", &["quota exceeded"]);
    cluster.sh("sync a b");
    let (report, _) = cluster.admin_json("quota list");
    assert_eq!(report["quotas"][0]["used_bytes"], 90 * MIB, "{report}");
    cluster.admin("quota remove /home/ada");
    cluster.sh("mkdir b/home/ada/d");
}

#[test]
fn edges_low_limits_and_bad_paths_get_clear_answers() {
    let mut cluster = Cluster::with_layout(3, "");
    cluster.mount("a");
    cluster.sh("mkdir -p a/q/d; head -c 8M /dev/zero >a/q/f; echo out >a/out");
    let said = cluster.sh("$CASFS quota set /q --size 1MiB --config c/admin.toml 2>&1");
    assert!(said.contains("holds more than that already"), "{said}");
    cluster.refused("head -c 1M /dev/zero >>a/q/f", &["quota exceeded"]);
    cluster.refused("ln a/out a/q/in", &["cross-device"]);
    assert_eq!(cluster.admin_json("check").0["over_quota"][0]["path"], "/q");
    cluster
        .sh("echo in place | dd of=a/q/f conv=notrunc; mv a/q/f a/q/d; mv a/q a/r; mv a/r/d/f a/f; sync a");
    eventually("there is room again", || cluster.shell("mv a/out a/r/in").output().unwrap().status.success());
    for (words, cause) in [
        ("set /missing --files 1", "no such directory"),
        ("set /f --files 1", "not a directory"),
        ("remove /r/d", "has no quota"),
    ] {
        cluster.refused(&format!("$CASFS quota {words} --config c/admin.toml"), &[cause]);
    }
    cluster.sh("rm -r a/r; sync a");
    eventually("the quota has gone with its folder", || cluster.status()["quotas"] == 0);
}
