//! Damage and absences on real nodes: repair, `scrub`, `check`, and disks that are full.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use crate::harness::{Cluster, MIB, Sandbox, errno, eventually, noise, of_node};

#[test]
fn a_node_that_was_away_catches_up_and_status_tells_the_truth_meanwhile() {
    let mut cluster = Cluster::start();
    let (before, during) = (noise(1, 16 * MIB), noise(2, 4 * MIB));
    cluster.put("before", &before);
    cluster.await_health();
    cluster.kill(&["node6"]);
    cluster.put("during", &during);
    eventually("the other five have answered", || {
        let status = cluster.status();
        assert_eq!(status["healthy"], false);
        status["can_lose"] == 1 && status["can_stop"] == 0
    });
    let (check, intact) = cluster.admin_json("check");
    assert!(intact && check["degraded_blocks"] == 320 && check["unheard_nodes"][0] == "node6", "{check}");

    cluster.start_nodes(&["node6"]);
    assert_eq!(of_node(&cluster.await_health(), "node6", "restored_elements"), 64);
    // Now its elements are needed.
    cluster.kill(&["node1", "node2"]);
    let a = cluster.mount("a");
    assert!(fs::read(a.join("before")).unwrap() == before && fs::read(a.join("during")).unwrap() == during);
}

#[test]
fn damage_is_read_around_and_rewritten_and_what_is_beyond_that_is_named() {
    let mut cluster = Cluster::start();
    let (name, data) = ("a \"bad\"\nname", noise(1, 8 * MIB));
    cluster.put(name, &data);
    cluster.await_health();
    assert!(["node1", "node2"].iter().all(|node| cluster.rot(node, 4000) > 0));
    assert!(fs::read(cluster.mount("a").join(name)).unwrap() == data);
    cluster.unmount("a");
    let (scrub, _) = cluster.admin_json("scrub");
    assert!(scrub["checked_elements"] == 6 * 128, "{scrub}");
    let status = cluster.await_health();
    for node in ["node1", "node2"] {
        assert!(
            cluster.log(node).contains("an element is damaged")
                && of_node(&status, node, "restored_elements") > 64
        );
    }
    assert_eq!(cluster.admin_json("scrub").0["damaged_elements"], 0);

    assert!(["node3", "node4", "node5"].iter().all(|node| cluster.rot(node, 4000) > 0));
    cluster.put("fine", b"intact");
    let (check, intact) = cluster.admin_json("check");
    assert!(!intact && check["damaged"].as_array().unwrap().len() == 1, "{check}");
    assert_eq!(check["damaged"][0]["path"], format!("/{name}"));
    assert!(cluster.sh("! $CASFS check --config c/admin.toml").starts_with("/a \"bad\"\\nname: "));
    eventually("status says so", || cluster.status()["problems"].to_string().contains("cannot rebuild"));
    let a = cluster.mount("a");
    assert_eq!(
        (errno(fs::read(a.join(name))), fs::read(a.join("fine")).unwrap()),
        (libc::EIO, b"intact".into())
    );
    fs::remove_file(a.join(name)).unwrap();
    cluster.await_health();
}

fn on_a_small_disk() -> Cluster {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir c; mount -t tmpfs -o size=400M none c");
    Cluster::inside(sandbox, 3, "")
}

#[test]
fn a_full_volume_refuses_writes_stays_readable_and_can_be_emptied() {
    let mut cluster = on_a_small_disk();
    let (mounts, data) = (["a", "b"].map(|name| cluster.mount(name)), noise(1, MIB));
    let fill = |mount: &std::path::PathBuf| {
        let file = File::create(mount.join(mount.file_name().unwrap())).unwrap();
        let (mib, error) = (0..400)
            .find_map(|mib| Some((mib, file.write_all_at(&data, (mib * MIB) as u64).err()?)))
            .unwrap();
        assert_eq!(error.raw_os_error(), Some(libc::ENOSPC));
        file.sync_all().expect("all that was accepted has found room");
        mib
    };
    let accepted = std::thread::scope(|scope| {
        mounts.each_ref().map(|mount| scope.spawn(|| fill(mount))).map(|writer| writer.join().unwrap())
    });
    assert!(accepted.iter().sum::<usize>() > 70, "{accepted:?}");
    for (name, mib) in ["a", "b"].into_iter().zip(accepted) {
        let written = fs::read(mounts[1].join(name)).unwrap();
        assert!(written.len() >= mib * MIB && written.chunks(MIB).all(|chunk| data.starts_with(chunk)));
    }
    cluster.sh("rm a/a a/b");
    eventually("there is room again", || fs::write(mounts[0].join("again"), noise(2, 30 * MIB)).is_ok());
}

#[test]
fn names_and_attributes_that_do_not_fit_are_refused_and_stop_no_node() {
    let mut cluster = on_a_small_disk();
    let a = cluster.mount("a");
    cluster.sh("echo kept >a/precious; head -c 60M /dev/zero >a/big; sync a");
    let with_attribute = |number: usize| {
        let file = File::create(a.join(number.to_string()))?;
        Ok(rustix::fs::fsetxattr(&file, "user.a", &[7; 60_000], rustix::fs::XattrFlags::empty())?)
    };
    let refusal: std::io::Error = (0..20_000).find_map(|number| with_attribute(number).err()).unwrap();
    assert_eq!(refusal.raw_os_error(), Some(libc::ENOSPC));
    cluster.sh("sync a; ! cat /dev/zero >>a/big 2>/dev/null");
    let refusal =
        (0..100_000).find_map(|number| File::create(a.join(format!("empty{number}"))).err()).unwrap();
    assert_eq!(refusal.raw_os_error(), Some(libc::ENOSPC));
    cluster.sh("sync a");
    let status = cluster.await_health();
    assert!(status["warnings"].to_string().contains("nearly full"), "{status}");

    cluster.sh("mv a/precious a/moved; chmod 600 a/moved; rm a/big");
    eventually("there is room again", || fs::write(a.join("after"), "x").is_ok());
    assert_eq!(fs::read(a.join("moved")).unwrap(), b"kept\n");
}

#[test]
fn a_disk_that_something_else_fills_leaves_the_volume_readable() {
    let (mut cluster, data) = (on_a_small_disk(), noise(1, 40 * MIB));
    cluster.put("f", &data);
    cluster.await_health();
    cluster.sh("! cat /dev/zero >c/filler 2>error; grep -q 'No space left' error");
    let a = cluster.mount("a");
    assert!(fs::read(a.join("f")).unwrap() == data);
    assert!(cluster.status()["problems"].to_string().contains("full disk"));
    eventually("the mount has been told", || rustix::fs::statvfs(&a).unwrap().f_bavail == 0);
    assert_eq!(errno(fs::write(a.join("g"), "more")), libc::ENOSPC);
    cluster.sh("rm a/f; sync a");
    eventually("there is room again", || fs::write(a.join("g"), "more").is_ok());
    assert!(cluster.nodes.iter().any(|node| cluster.log(node).contains("the disk is full")));
    cluster.await_health();
}
