//! Follows the commands in docs/operations.md, on six node hosts and a client.
//!
//! The hosts have a network each, and share one private view of the files. `tests/cluster/stand-ins`
//! has what the guide takes from outside: ssh, scp, apt-get and systemctl.

use crate::harness::lan::Lan;
use crate::harness::{DESCRIBE, Sandbox, succeed};

const GUIDE: &str = include_str!("../../../docs/operations.md");
const PROJECT: &str = env!("CARGO_MANIFEST_DIR");

/// The shell commands under a heading.
fn commands(heading: &str) -> String {
    let (_, rest) = GUIDE.split_once(&format!("\n## {heading}\n")).unwrap();
    let blocks = rest.split("\n## ").next().unwrap().split("```sh\n").skip(1);
    let commands: String = blocks.map(|block| block.split("```").next().unwrap()).collect();
    assert!(!commands.is_empty(), "{heading}");
    commands
}

#[test]
fn the_guide_leads_from_nothing_to_a_volume_that_loses_and_replaces_a_node() {
    let here = Sandbox::new();
    let mut lan = Lan::new(&here);
    let mut names = String::new();
    for (number, host) in (1..).zip(["host1", "host2", "host3", "host4", "host5", "host6", "client"]) {
        lan.plug_in(&here, host, number);
        names += &format!("{} {host}\n", lan.address(host));
    }
    here.sh("for folder in /etc /usr /var /mnt; do
            mkdir -p layers$folder/{upper,work}
            mount -t overlay overlay -o lowerdir=$folder,upperdir=$PWD/layers$folder/upper,workdir=$PWD/layers$folder/work $folder
        done
        [ -L /sbin ] || { cp -a /sbin sbin; mount --bind sbin /sbin; }
        cp -L /etc/hosts hosts; mount --bind hosts /etc/hosts; : >/etc/fstab; touch casfs_0_test.deb");
    std::fs::write(here.path("hosts"), names).unwrap();
    let path =
        format!("{PROJECT}/tests/cluster/stand-ins:{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap());
    let on_client = |script: &str| {
        let mut shell = here.command_on("client", "bash");
        succeed(shell.args(["-exo", "pipefail", "-c", script]).env("PATH", &path).env("PROJECT", PROJECT))
    };

    on_client(&commands("Deploying"));
    assert!(on_client("findmnt -no FSTYPE,OPTIONS /mnt/data").contains("allow_other"));
    on_client(
        "head -c 20M /dev/urandom >big; cp big /mnt/data; mkdir /mnt/data/shared; sync /mnt/data
        mount -a; test $(grep -c ' /mnt/data ' /proc/mounts) = 1
        test -s /usr/share/man/man8/mount.casfs.8.gz; test -s /usr/share/bash-completion/completions/casfs
        mkdir ro; mount -t casfs /etc/casfs/client.toml ro -o ro,noatime,subdir=shared
        if touch ro/f; then false; fi
        if mount -t casfs /etc/casfs/client.toml ro; then false; fi; umount ro",
    );

    let as_admin =
        |script: &str| on_client(&format!("export CASFS_CONFIG=$PWD/cluster/admin.toml\n{script}"));
    let shared = on_client(&format!("cp -a big /mnt/data/shared; {DESCRIBE} /mnt/data/shared"));
    as_admin(&commands("Restoring a deleted folder"));
    assert_eq!(on_client(&format!("{DESCRIBE} /mnt/data/shared")), shared);
    // At every instant, the first of these files is as far as the second or one ahead.
    on_client("echo 0 | tee /mnt/data/1 >/mnt/data/2");
    let counter =
        "for ((n = 1; ; n++)); do echo $n >>/mnt/data/1; echo $n >>/mnt/data/2; done >/dev/null 2>&1 &";
    as_admin(&format!("(set +x; {counter} echo $! >counter)\n{}\nkill $(cat counter)", commands("Backup")));
    on_client("mkdir restored; tar xf backup.tar -C restored; cd restored; cmp ../big shared/big
        ahead=$(($(wc -l <1) - $(wc -l <2))); ((ahead == 0 || ahead == 1)); (($(wc -l </mnt/data/2) > $(wc -l <1)))");

    on_client("kill -9 $(cat casfs-node@node3.pid); rm -r /var/lib/casfs/node3
        echo more >/mnt/data/during; sync /mnt/data; if casfs status --config cluster/admin.toml; then false; fi");
    as_admin(&commands("Replacing a disk"));
    // With another node gone, every read needs the new one.
    on_client(
        "umount /mnt/data; kill -9 $(cat casfs-node@node1.pid); mount /mnt/data
        cmp big /mnt/data/big; grep more /mnt/data/during; casfs umount /mnt/data",
    );
}
