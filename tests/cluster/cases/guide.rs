//! Follows the commands in docs/operations.md, on seven node hosts and a client.
//!
//! The hosts have a network each, and share one private view of the files. `tests/cluster/stand-ins`
//! has what the guide takes from outside: ssh, scp, apt-get and systemctl.

use serde_json::Value;

use crate::harness::lan::Lan;
use crate::harness::{DESCRIBE, Sandbox, succeed};

const GUIDE: &str = include_str!("../../../docs/operations.md");
const PROJECT: &str = env!("CARGO_MANIFEST_DIR");

/// The shell commands under a heading, up to the next one of any rank.
fn commands(heading: &str) -> String {
    let (_, rest) = GUIDE.split_once(&format!("# {heading}\n")).unwrap();
    let blocks = rest.split("\n##").next().unwrap().split("```sh\n").skip(1);
    let commands: String = blocks.map(|block| block.split("```").next().unwrap()).collect();
    assert!(!commands.is_empty(), "{heading}");
    commands
}

/// A cluster as the guide deploys it, with the file `big` in it and a copy beside it.
struct Site(Sandbox);

impl Site {
    fn deployed() -> Self {
        let here = Sandbox::new();
        let mut lan = Lan::new(&here);
        let mut names = String::new();
        let hosts = (1..=7).map(|number| format!("host{number}")).chain(["client".into()]);
        for (number, host) in (1..).zip(hosts) {
            lan.plug_in(&here, &host, number);
            names += &format!("{} {host}\n", lan.address(&host));
        }
        here.sh("for folder in /etc /usr /var /mnt; do
            mkdir -p layers$folder/{upper,work}
            mount -t overlay overlay -o lowerdir=$folder,upperdir=$PWD/layers$folder/upper,workdir=$PWD/layers$folder/work $folder
        done
        [ -L /sbin ] || { cp -a /sbin sbin; mount --bind sbin /sbin; }
        cp -L /etc/hosts hosts; mount --bind hosts /etc/hosts; : >/etc/fstab; touch casfs_0_test.deb");
        std::fs::write(here.path("hosts"), names).unwrap();
        let site = Self(here);
        site.run(&commands("Deploying"));
        site.run("head -c 20M /dev/urandom >big; cp big /mnt/data; sync /mnt/data");
        site
    }

    /// Runs a script on the client, which is also the administrator's machine.
    #[track_caller]
    fn run(&self, script: &str) -> String {
        let path =
            format!("{PROJECT}/tests/cluster/stand-ins:{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap());
        let mut shell = self.0.command_on("client", "bash");
        shell
            .env("PATH", path)
            .env("PROJECT", PROJECT)
            .env("CASFS_CONFIG", self.0.path("cluster/admin.toml"));
        succeed(shell.args(["-exo", "pipefail", "-c", script]))
    }

    /// The mount that was there throughout still works, and a new one finds everything.
    #[track_caller]
    fn assert_works(&self) {
        self.run("date +%N | tee note >/mnt/data/note; umount /mnt/data; mount /mnt/data; cmp big /mnt/data/big; cmp note /mnt/data/note");
    }

    fn status(&self) -> Value {
        serde_json::from_str(&self.run("casfs status --json --wait-healthy 100")).unwrap()
    }

    fn of_nodes(&self, field: &str) -> String {
        let status = self.status();
        Vec::from_iter(status["nodes"].as_array().unwrap().iter().map(|node| node[field].as_str().unwrap()))
            .join(" ")
    }
}

#[test]
fn the_guide_leads_from_nothing_to_a_volume_whose_nodes_come_and_go() {
    let site = Site::deployed();
    assert!(site.run("findmnt -no FSTYPE,OPTIONS /mnt/data").contains("allow_other"));
    site.run(
        "mkdir /mnt/data/shared; sync /mnt/data
        mount -a; test $(grep -c ' /mnt/data ' /proc/mounts) = 1
        test -s /usr/share/man/man8/mount.casfs.8.gz; test -s /usr/share/bash-completion/completions/casfs
        mkdir ro; mount -t casfs /etc/casfs/client.toml ro -o ro,noatime,subdir=shared
        if touch ro/f; then false; fi
        if mount -t casfs /etc/casfs/client.toml ro; then false; fi; umount ro",
    );

    let shared = site.run(&format!("cp -a big /mnt/data/shared; {DESCRIBE} /mnt/data/shared"));
    site.run(&commands("Restoring a deleted folder"));
    assert_eq!(site.run(&format!("{DESCRIBE} /mnt/data/shared")), shared);
    // At every instant, the first of these files is as far as the second or one ahead.
    site.run("echo 0 | tee /mnt/data/1 >/mnt/data/2");
    let counter =
        "for ((n = 1; ; n++)); do echo $n >>/mnt/data/1; echo $n >>/mnt/data/2; done >/dev/null 2>&1 &";
    site.run(&format!("(set +x; {counter} echo $! >counter)\n{}\nkill $(cat counter)", commands("Backup")));
    site.run("mkdir restored; tar xf backup.tar -C restored; cd restored; cmp ../big shared/big
        ahead=$(($(wc -l <1) - $(wc -l <2))); ((ahead == 0 || ahead == 1)); (($(wc -l </mnt/data/2) > $(wc -l <1)))");

    site.run("kill -9 $(cat casfs-node@node3.pid); rm -r /var/lib/casfs/node3
        echo more >/mnt/data/during; sync /mnt/data; if casfs status --config cluster/admin.toml; then false; fi");
    site.run(&commands("Replacing a disk"));
    // With another node gone, every read needs the new one.
    site.run(
        "umount /mnt/data; kill -9 $(cat casfs-node@node1.pid); mount /mnt/data
        cmp big /mnt/data/big; grep more /mnt/data/during; casfs umount /mnt/data",
    );

    site.run(
        "ssh host1 systemctl restart casfs-node@node1; mount /mnt/data; casfs status --wait-healthy 100",
    );
    site.run(&commands("Growing and shrinking"));
    site.run(&commands("Undoing a slip"));
    assert_eq!(site.of_nodes("name"), "node1 node4 node5 node6 node7 node8");
    site.assert_works();
}

#[test]
fn the_guide_changes_the_keys_and_the_layout() {
    let site = Site::deployed();
    site.run("rm cluster/admin.toml");
    site.run(&commands("A lost or leaked admin.toml"));
    site.run("cp new-keys/admin.toml cluster");
    site.assert_works();

    site.run(&commands("A node that stays down"));
    assert!(site.run("casfs cluster heal --json").contains("7200"));
    site.run(&commands("Changing the layout"));
    assert_eq!(site.status()["can_stop"], 2);
    site.run("kill -9 $(cat casfs-node@node{1,2}.pid)");
    site.assert_works();
}

#[test]
fn the_guide_changes_all_addresses_and_then_one() {
    let site = Site::deployed();
    site.run(&commands("All nodes at once"));
    assert_eq!(site.of_nodes("address").matches(":7100").count(), 6);
    site.assert_works();

    site.run("sed -i '/^listen/s/7100/7000/' /var/lib/casfs/node3/node.toml");
    site.run(&commands("One node"));
    assert!(site.of_nodes("address").contains("host7:7000"));
    // With another node gone, every write needs the one that has moved.
    site.run("kill -9 $(cat casfs-node@node1.pid)");
    site.assert_works();
}
