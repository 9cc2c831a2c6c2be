//! What the nodes store and send.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;

use crate::harness::{Cluster, MIB, Sandbox, eventually, noise, of_node};

fn write_synced(path: &std::path::Path, data: &[u8]) {
    let file = File::options().create(true).write(true).truncate(false).open(path).unwrap();
    file.write_all_at(data, 0).unwrap();
    file.sync_all().unwrap();
}

#[test]
fn a_byte_costs_one_and_a_half_on_disk_and_on_the_wire_and_comes_back_on_removal() {
    let mut cluster = Cluster::inside(Sandbox::new(), 6, "");
    let (file, data) = (cluster.mount("a").join("f"), noise(1, 256 * MIB));
    let (disk_before, network_before) = (cluster.disk_bytes(), cluster.network_bytes());
    write_synced(&file, &data);
    cluster.unmount("a");
    let mib = |bytes: u64| bytes as f64 / MIB as f64;
    let sent = mib(cluster.network_bytes() - network_before);
    // A node that lags on a busy machine has its elements rebuilt, from a block's worth of others each.
    let status = cluster.await_health();
    let rebuilt: u64 = cluster.nodes.iter().map(|node| of_node(&status, node, "restored_elements")).sum();
    let (leeway, stored) = (mib(rebuilt << 16), mib(cluster.disk_bytes() - disk_before));
    println!("256 MiB took {stored:.1} MiB on disk and {sent:.1} MiB on the wire");
    assert!((384.0..384.0 * 1.05).contains(&stored), "{stored} MiB stored");
    assert!((384.0 - leeway..384.0 * 1.10 + leeway).contains(&sent), "{sent} MiB sent");

    cluster.mount("a");
    let network_before = cluster.network_bytes();
    assert!(fs::read(&file).unwrap() == data);
    let fetched = mib(cluster.network_bytes() - network_before);
    assert!((256.0..384.0).contains(&fetched), "{fetched} MiB fetched: a read needs no parity");

    write_synced(&file, &noise(2, 128 * MIB));
    eventually("the old versions are gone", || mib(cluster.disk_bytes() - disk_before) < 384.0 * 1.2);
    fs::remove_file(&file).unwrap();
    eventually("the space is back", || mib(cluster.disk_bytes().saturating_sub(disk_before)) < 40.0);
}

#[test]
fn other_layouts_hold_data_too() {
    for (nodes, flags) in
        [(1, ""), (2, "--block-size 1M"), (3, "--block-size 4k"), (8, "--width 5 --delta 0")]
    {
        let mut cluster = Cluster::with_layout(nodes, flags);
        let (a, b, data) = (
            cluster.mount("a"),
            cluster.mount("b"),
            noise(1, 64 * MIB / (1 + 3 * usize::from(nodes < 8)) + 1),
        );
        fs::write(a.join("f"), &data).unwrap();
        (0..50).for_each(|i| fs::write(a.join(i.to_string()), &data[..i * 999]).unwrap());
        assert!(fs::read(b.join("f")).unwrap() == data, "{nodes} nodes {flags}");
        assert!(
            (0..50).all(|i| fs::read(b.join(i.to_string())).unwrap() == data[..i * 999]),
            "{nodes} nodes {flags}"
        );
        let status = cluster.await_health();
        assert!(cluster.nodes.iter().all(|node| of_node(&status, node, "element_bytes") > 0), "{status}");
    }
}

#[test]
fn tiny_caches_lose_nothing() {
    let mut cluster = Cluster::start();
    for name in ["a", "b"] {
        cluster.mount_with(name, "cache=1M,inode_cache=1M");
    }
    cluster.sh(
        "cp -a /usr/include/linux a/one; cp -a a/one b/two; mkdir a/wide; cd a/wide; seq 8000 | xargs touch",
    );
    assert_eq!(
        cluster.sh("diff -r /usr/include/linux a/two; ls -l b/wide | grep -c ^-; rm -r b/wide a/one; ls a"),
        "8000\ntwo\n"
    );
    // Large for this cache, so that scattered reads fetch only parts of elements.
    let data = noise(1, 8 * MIB + 77);
    fs::write(cluster.path("a/f"), &data).unwrap();
    let file = File::open(cluster.path("b/f")).unwrap();
    for (offset, len) in (0..400).map(|i| (i * 1_000_003 % data.len(), 1 + i * 97 % 20_000)) {
        let mut got = vec![0; len.min(data.len() - offset)];
        file.read_exact_at(&mut got, offset as u64).unwrap();
        assert!(got == data[offset..][..got.len()], "at {offset}");
    }
}

#[test]
fn small_files_that_are_read_in_any_order_are_fetched_together_even_beyond_the_cache() {
    const FILES: usize = 400;
    let mut cluster = Cluster::start();
    let (a, b) = (cluster.mount("a"), cluster.mount_with("b", "cache=16M"));
    let content = |number: usize| noise(number as u64, 60_000);
    // The second set shows that the first has left nothing in the way.
    for set in ["first", "second"] {
        fs::create_dir(a.join(set)).unwrap();
        (0..FILES).for_each(|number| fs::write(a.join(format!("{set}/{number}")), content(number)).unwrap());
        // This brings the leases, which otherwise come only once the folder has been quiet for a while.
        assert!(fs::read_dir(b.join(set)).unwrap().all(|entry| entry.unwrap().metadata().is_ok()));
        let misses = || cluster.mount_stats("b")["cache_misses"].as_u64().unwrap() as usize;
        let (before, mut order) = (misses(), Vec::from_iter(0..FILES));
        order.shuffle(&mut StdRng::seed_from_u64(1));
        assert!(
            order
                .into_iter()
                .all(|number| fs::read(b.join(format!("{set}/{number}"))).unwrap() == content(number))
        );
        assert!(misses() - before < FILES * 2 / 3, "{} misses in the {set} set", misses() - before);
    }
}
