//! Mount options, and mount(8) and umount(8) with their helpers.

use std::fs;

use rustix::process::Signal;

use crate::harness::{Cluster, Sandbox, eventually};

/// A cluster on a machine that has the helpers installed, and its own `/etc/fstab`.
fn installed() -> Cluster {
    let here = Sandbox::new().in_memory();
    here.sh("for folder in /etc /var $(realpath /sbin); do
            mkdir -p layers$folder/{upper,work}
            mount -t overlay overlay -o lowerdir=$folder,upperdir=$PWD/layers$folder/upper,workdir=$PWD/layers$folder/work $folder
        done
        mount -t tmpfs -o mode=777 none /run; : >/etc/fstab; mkdir m; cp $CASFS casfs
        for helper in {,u}mount.{,fuse.}casfs; do ln -sf $PWD/casfs /sbin/$helper; done");
    Cluster::inside(here, 3, "")
}

fn put_in_fstab(cluster: &Cluster, options: &str) {
    cluster.sh(&format!("echo $PWD/c/client.toml $PWD/m casfs {options} 0 0 >/etc/fstab"));
}

#[test]
fn a_plain_umount_waits_for_the_changes_and_reports_a_loss() {
    let mut cluster = installed();
    let b = cluster.mount("b");
    put_in_fstab(&cluster, "_netdev");
    assert_eq!(cluster.sh("mount m; findmnt -no FSTYPE m; findmnt -no FSTYPE b"), "fuse.casfs\nfuse.casfs\n");
    cluster.sh("mkdir m/d bound; mount --bind m bound; umount bound; mount --bind m/d bound; umount bound; touch m/f");
    let daemon = cluster.sh("getfattr --only-values -n system.casfs.pid m");
    cluster.nodes.iter().for_each(|node| cluster.freeze(node));
    let mut umount = cluster.shell("echo saved >m/f; exec umount m").spawn().unwrap();
    std::thread::sleep(std::time::Duration::from_secs(2));
    assert!(umount.try_wait().unwrap().is_none(), "it has not waited");
    cluster.nodes.iter().for_each(|node| cluster.signal(node, Signal::CONT));
    assert!(umount.wait().unwrap().success());
    assert!(
        !cluster.sh(&format!("cat /proc/{daemon}/status || true")).contains("State:\tS"),
        "the daemon still runs"
    );
    assert_eq!(fs::read(b.join("f")).unwrap(), b"saved\n");

    let daemon = cluster.sh("mount m; touch m/g; sync m; getfattr --only-values -n system.casfs.pid m");
    cluster.kill(&cluster.nodes.clone());
    cluster.sh(&format!("echo lost >>m/g; kill -STOP {daemon}"));
    cluster.start_nodes(&cluster.nodes.clone());
    assert_eq!(fs::read(b.join("g")).unwrap(), b"");
    let said = cluster.sh(&format!(
        "kill -CONT {daemon}; exec 3<m; umount m 2>&1 || echo $?; exec 3<&-; umount m; findmnt m || true"
    ));
    assert!(said.contains("some changes were not saved") && said.ends_with("\n32\n"), "{said}");
}

#[test]
fn systemd_unmounts_before_it_stops_the_network() {
    let cluster = installed();
    cluster.sh("mount -t casfs -o _netdev $PWD/c/client.toml m");
    assert!(cluster.sh("findmnt -mno OPTIONS m").contains("_netdev"));
    let units =
        cluster.sh("setpriv --reuid 65534 /lib/systemd/systemd --test --system --unit=sysinit.target");
    let unit = units
        .split("-> Unit ")
        .find(|unit| unit.contains(&format!("Where: {}\n", cluster.path("m").display())));
    assert!(unit.unwrap().contains("After: network.target"), "{unit:?}");
}

#[test]
fn a_mount_can_be_made_read_only_and_writable_again() {
    let mut cluster = installed();
    put_in_fstab(&cluster, "allow_other,cache=9M");
    cluster.sh("mount m; $CASFS key issue reader --read-only --out reader.toml --config c/admin.toml");
    cluster.mount("a");
    for path in ["m", "a"] {
        cluster.sh(&format!(
            "echo 1 >{path}/f; mount -o remount,ro {path}; if touch {path}/f; then false; fi; grep 1 {path}/f
            mount -o remount,rw {path}; echo 2 >{path}/f; findmnt -no OPTIONS {path} | grep ^rw,nosuid,nodev,noatime"
        ));
    }
    let refusal = |script| cluster.sh(&format!("if {script} 2>&1; then false; fi"));
    assert!(refusal("mount -o remount,cache=5M m").contains("a remount cannot set"));
    assert!(refusal("exec 3>m/f; mount -o remount,ro m").contains("open for writing"));
    assert!(refusal("mkdir r; $CASFS mount reader.toml r; mount -o remount,rw r").contains("may only read"));
}

#[test]
fn a_user_can_mount_and_unmount_what_fstab_allows() {
    let cluster = installed();
    cluster.sh("mknod -m 666 fuse c 10 229; mount --bind fuse /dev/fuse; mkdir home; sed -i \"/^nobody:/s|/nonexistent|$PWD/home|\" /etc/passwd
        chown -R nobody m home c/client.toml; chmod 755 c");
    for option in ["user", "users"] {
        put_in_fstab(&cluster, &format!("{option},noauto"));
        let script = "mount m; ls m; findmnt -no FSTYPE m; umount m; findmnt m || echo gone";
        let as_nobody = format!("setpriv --reuid 65534 --regid 65534 --clear-groups sh -ec '{script}'");
        assert_eq!(cluster.sh(&as_nobody), "fuse.casfs\ngone\n", "{option}");
    }
    let without_rights = "mkdir roots; setpriv --reuid 65534 --regid 65534 --clear-groups ./casfs mount c/client.toml roots -o log=home/log";
    cluster.refused(without_rights, &["fusermount3", "roots\n"]);
}

#[test]
fn with_bg_a_machine_can_boot_before_its_cluster() {
    let mut cluster = installed();
    cluster.put("f", b"there");
    cluster.kill(&cluster.nodes.clone());
    put_in_fstab(&cluster, "bg");
    assert!(cluster.sh("mount -a").contains("will be mounted once it does"));
    cluster.start_nodes(&cluster.nodes.clone());
    eventually("it is mounted", || cluster.path("m/f").exists());
    cluster.sh("umount m");
}

#[test]
fn inode32_gives_short_numbers_that_are_the_same_everywhere() {
    let mut cluster = Cluster::with_layout(3, "");
    let _ = [cluster.mount("long"), cluster.mount_with("a", "inode32"), cluster.mount_with("b", "inode32")];
    cluster.sh("mkdir long/d; touch long/d/{1..50} a/d/{51..99}; ln a/d/1 a/d/again");
    let script = "import os, sys
entries = sorted(os.scandir(sys.argv[1] + '/d'), key=lambda entry: entry.name)
numbers = [entry.inode() for entry in entries]
assert numbers == [os.stat(entry).st_ino for entry in entries] == [os.fstat(os.open(entry, 0)).st_ino for entry in entries]
print(len(set(numbers)), max(numbers) < 2 ** 32, sum(numbers))";
    let [long, a, b] =
        ["long", "a", "b"].map(|mount| cluster.sh(&format!("python3 -c \"{script}\" {mount}")));
    assert!(long.starts_with("99 False") && a.starts_with("99 True") && a == b, "{long} {a} {b}");
}

#[test]
fn a_mount_that_has_left_its_path_still_follows_the_others() {
    let mut cluster = Cluster::with_layout(3, "");
    let _ = [cluster.mount("a"), cluster.mount("b")];
    cluster.sh("mkdir a/old moved; mount --bind b moved; umount -i b; cd moved/old; mv $HOME/a/{old,new}
        timeout 200 sh -c 'until readlink /proc/self/cwd | grep moved/new; do sleep 0.1; done'");
}
