//! What a mount reports after it has lost changes, and that an ordinary end loses none.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};
use rustix::process::Signal;

use crate::harness::{Cluster, MIB, errno, eventually, noise};

/// Has the mount `a` expelled, because `b` reads `name` while it is frozen. Frozen nodes are thawed meanwhile.
///
/// This starts no program: that would close its copies of the test's files, which writes them back.
fn expel(cluster: &Cluster, name: &str) -> Vec<u8> {
    cluster.freeze("a");
    cluster.nodes.iter().for_each(|node| cluster.signal(node, Signal::CONT));
    let read = fs::read(cluster.path("b").join(name)).unwrap();
    cluster.signal("a", Signal::CONT);
    eventually("it has noticed", || cluster.mount_stats("a")["expulsions"] == 1);
    read
}

#[test]
fn a_loss_stays_with_its_file_until_an_fsync_has_reported_it() {
    let mut cluster = Cluster::with_layout(3, "");
    let (a, _) = (cluster.mount("a"), cluster.mount("b"));
    cluster.sh("cd a; for name in held closed draft good; do echo old >$name; done; sync .");
    let open = |name| File::options().write(true).open(a.join(name)).unwrap();
    let held = open("held");
    cluster.nodes.iter().for_each(|node| cluster.freeze(node));
    [&held, &open("closed"), &open("draft")].iter().for_each(|file| file.write_all_at(b"more", 4).unwrap());
    assert_eq!(expel(&cluster, "closed"), b"old\n");

    // Whoever has heard of it in another way, every descriptor that is opened before the first `fsync` hears of it too.
    assert_eq!([held.write_all_at(b"x", 0), open("closed").write_all_at(b"x", 0)].map(errno), [libc::EIO; 2]);
    assert_eq!(errno(File::open(&a).unwrap().sync_all()), libc::EIO);
    drop(held);
    for name in ["held", "closed"] {
        let fresh = [open(name), File::open(a.join(name)).unwrap()];
        assert_eq!(fresh.each_ref().map(|file| errno(file.sync_data())), [libc::EIO; 2], "{name}");
        fresh[0].sync_all().and(open(name).sync_all()).unwrap();
    }
    let publish = || fs::rename(a.join("draft"), a.join("good"));
    assert_eq!([publish(), publish(), open("draft").sync_all()].map(errno), [libc::EIO; 3]);
    assert_eq!(
        errno(fs::rename(a.join("closed"), a.join("good"))),
        libc::EIO,
        "another program's fsync hid it"
    );
    cluster.sh("echo whole >a/draft; mv a/draft a/good; grep whole b/good");
}

#[test]
fn a_page_that_was_dirtied_under_a_lost_lease_is_discarded_and_reported() {
    let mut cluster = Cluster::with_layout(3, "");
    let (a, b) = (cluster.mount("a"), cluster.mount("b"));
    cluster.sh("printf 'old page' >a/f; sync a");
    let file = File::options().read(true).write(true).open(a.join("f")).unwrap();
    // SAFETY: this makes a new mapping, and stores one byte within it and within the file.
    let page = unsafe {
        let page =
            mmap(std::ptr::null_mut(), 8, ProtFlags::READ | ProtFlags::WRITE, MapFlags::SHARED, &file, 0)
                .unwrap();
        page.cast::<u8>().write_volatile(b'!');
        page
    };
    assert_eq!(expel(&cluster, "f"), b"old page");
    File::options().write(true).open(b.join("f")).unwrap().write_all_at(b"new", 0).unwrap();
    assert_eq!(fs::read(a.join("f")).unwrap(), b"new page");
    assert_eq!([File::open(a.join("f")).unwrap().sync_all(), file.sync_all()].map(errno), [libc::EIO; 2]);
    // SAFETY: nothing refers to the mapping any more.
    unsafe { munmap(page, 8).unwrap() };
    assert_eq!(fs::read(b.join("f")).unwrap(), b"new page");
}

#[test]
fn the_end_of_a_login_loses_nothing() {
    crate::harness::stop_ignoring(Signal::HUP);
    let mut cluster = Cluster::with_layout(3, "");
    let b = cluster.mount("b");
    for signals in
        [&[Signal::HUP][..], &[Signal::TERM, Signal::HUP], &[Signal::HUP, Signal::HUP, Signal::TERM]]
    {
        let (a, name) = (cluster.mount("a"), signals.len().to_string());
        let file = File::options().read(true).write(true).create_new(true).open(a.join(&name)).unwrap();
        file.write_all_at(b"..", 0).unwrap();
        // SAFETY: this makes a new mapping, and stores one byte within it and within the file.
        let page = unsafe {
            let page =
                mmap(std::ptr::null_mut(), 2, ProtFlags::READ | ProtFlags::WRITE, MapFlags::SHARED, &file, 0)
                    .unwrap();
            page.cast::<u8>().write_volatile(b'!');
            page
        };
        cluster.nodes.iter().for_each(|node| cluster.freeze(node));
        file.write_all_at(&noise(1, MIB), MIB as u64).unwrap();
        signals.iter().for_each(|&signal| cluster.signal("a", signal));
        eventually("it is detached", || {
            !fs::read_to_string("/proc/thread-self/mounts").unwrap().contains(&format!("{} ", a.display()))
        });
        cluster.nodes.iter().for_each(|node| cluster.signal(node, Signal::CONT));
        assert!(cluster.wait("a").success(), "{signals:?}");
        let saved = fs::read(b.join(&name)).unwrap();
        assert!(saved[..2] == *b"!." && saved[MIB..] == noise(1, MIB), "{signals:?}");
        // SAFETY: nothing refers to the mapping any more.
        unsafe { munmap(page, 2).unwrap() };
    }
}

#[test]
fn a_replaced_file_lives_while_the_kernel_uses_it_and_its_space_returns_afterwards() {
    let mut cluster = Cluster::with_layout(3, "");
    let _ = [cluster.mount("a"), cluster.mount("b")];
    let stored = || cluster.status()["nodes"][0]["element_bytes"].as_u64().unwrap();
    cluster.sh("for name in bound idle linked; do head -c 4M /dev/zero >a/$name; done; ln a/linked a/second
        echo old | tee a/here >a/there; touch bound here there; ls -l b >/dev/null
        mount --bind a/here here; mount --bind b/there there; mount --bind b/bound bound
        sed -i s/old/new/ a/here a/there; rm a/{bound,idle,linked,second}; sync a");
    // Nothing on `b` looks at the removed names again.
    eventually("only the bound file takes space", || stored() < 5 * MIB as u64);
    std::thread::sleep(std::time::Duration::from_secs(5));
    assert_eq!(cluster.sh("cat here there; wc -c <bound; umount bound"), format!("old\nold\n{}\n", 4 * MIB));
    eventually("its space has returned", || stored() < MIB as u64);
}
