//! Damage and absences on real nodes: repair, `scrub`, `check`, and disks that are full.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::FileExt;

use serde_json::Value;

use crate::harness::{Cluster, MIB, Sandbox, errno, eventually, noise};

impl Cluster {
    /// Overwrites a few bytes in every `stride` of the node's segments, but for the end of each, where
    /// damage cannot be told from a torn write. Returns how often.
    pub(crate) fn rot(&self, node: &str, stride: usize) -> usize {
        let files = fs::read_dir(self.path(&format!("c/{node}/data"))).unwrap().flatten();
        let segments = files.filter(|file| file.file_name().to_string_lossy().starts_with("elements-"));
        // Compaction may remove one meanwhile.
        let open = segments.filter_map(|file| File::options().read(true).write(true).open(file.path()).ok());
        let spoil = |mut segment: File| {
            let mut content = Vec::new();
            segment.read_to_end(&mut content).unwrap();
            let without_padding = content.iter().rposition(|&byte| byte != 0).unwrap_or(0) as u64;
            let places = (1000..without_padding * 3 / 4).step_by(stride);
            places.map(|at| segment.write_all_at(b"rot!", at).unwrap()).count()
        };
        open.map(spoil).sum()
    }

    /// Writes a file through a mount that then ends.
    pub(crate) fn put(&mut self, name: &str, data: &[u8]) {
        fs::write(self.mount("writer").join(name), data).unwrap();
        self.unmount("writer");
    }
}

pub(crate) fn of_node(status: &Value, node: &str, field: &str) -> u64 {
    let found = status["nodes"].as_array().unwrap().iter().find(|row| row["name"] == node);
    found.and_then(|row| row[field].as_u64()).unwrap_or_else(|| panic!("no {field} of {node} in {status}"))
}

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
fn a_disk_that_something_else_fills_leaves_the_volume_readable() {
    let (mut cluster, data) = (on_a_small_disk(), noise(1, 40 * MIB));
    cluster.put("f", &data);
    cluster.await_health();
    cluster.sh("! cat /dev/zero >c/filler 2>/dev/null");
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
