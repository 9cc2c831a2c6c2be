//! One fault after another, against nodes and mounts on separate hosts, under a checked workload.
//!
//! Each kind of fault comes once. With `CASFS_SOAK_SECONDS`, rounds follow until that time is up, the
//! workload is heavier, and some faults outlast a lease. `CASFS_SEED` picks the order and the victims.

use std::thread;
use std::time::{Duration, Instant};

use casfs_protocol::session::lease::LEASE;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{Rng, SeedableRng, rngs::SmallRng};
use rustix::process::Signal;

use crate::harness::churn::Churn;
use crate::harness::damage::rot;
use crate::harness::lan::Lan;
use crate::harness::{Cluster, MIB, Sandbox, eventually, setting, succeed};

const MOUNTS: [&str; 3] = ["mount1", "mount2", "mount3"];
/// The cache is so small that most reads reach the nodes.
const MOUNT_OPTIONS: &str = "cache=1M";
const MAX_DISK_BYTES: u64 = 1 << 30;
const BEYOND_A_LEASE: Duration = LEASE.saturating_add(Duration::from_secs(2));

/// Causes a fault, makes sure that it has happened, undoes it, and says what it did.
type Fault = fn(&mut Soak) -> String;

const FAULTS: &[(&str, Fault)] = &[
    ("kill a follower", |soak| soak.with_follower(kill_node)),
    ("kill the leader", |soak| soak.with_leader(kill_node)),
    ("kill all nodes", kill_all_nodes),
    ("kill a mount", kill_mount),
    ("freeze a follower", |soak| soak.with_follower(freeze_node)),
    ("freeze the leader", |soak| soak.with_leader(freeze_node)),
    ("freeze a mount", freeze_mount),
    ("isolate the leader", |soak| soak.with_leader(isolate_node)),
    ("cut a node off one way", cut_node_off_one_way),
    ("split the nodes", split_nodes),
    ("cut a mount off", cut_mount_off),
    ("lose packets", lose_packets),
    ("replace a node", replace_node),
    ("rot a disk", rot_disk),
    ("rot a table or Raft's log", rot_other_files),
    ("cut a file", cut_file),
    ("go back to an old copy", go_back),
    ("close the leader's port", |soak| soak.with_leader(close_port)),
    ("narrow a mount's link", narrow_link),
];

/// In odd rounds the node is lost, and its successor gets its address. In even ones it hands over.
fn replace_node(soak: &mut Soak) -> String {
    let old = soak.cluster.nodes.choose(&mut soak.random).unwrap().clone();
    soak.newest_node += 1;
    let (new, is_lost) = (format!("node{}", soak.newest_node), soak.round % 2 == 1);
    let taken: Vec<_> = soak.cluster.nodes.iter().map(|node| soak.lan.number(node)).collect();
    let number =
        if is_lost { soak.lan.number(&old) } else { (1..).find(|number| !taken.contains(number)).unwrap() };
    if is_lost {
        soak.cluster.kill(&[&old]);
    }
    soak.lan.plug_in(&soak.cluster, &new, number);
    let said =
        soak.cluster.change(&format!("replace {old} --with {}:7000", soak.lan.address(&new)), Some(&new));
    if !said.contains("Give up") {
        assert!(soak.cluster.wait(&old).success());
    }
    soak.cluster.sh(&format!("rm -r c/{old}"));
    soak.cluster.nodes.retain(|node| *node != old);
    soak.cluster.nodes.push(new.clone());
    format!("{old} by {new}, {}", if said.contains("Give up") { "rebuilt" } else { "drained" })
}

fn rot_disk(soak: &mut Soak) -> String {
    let node = soak.cluster.nodes.choose(&mut soak.random).unwrap().clone();
    let found = |soak: &Soak| soak.cluster.log(&node).matches("an element is damaged").count();
    let before = found(soak);
    // Most of a segment may be dead already.
    eventually("live elements are hit", || {
        soak.cluster.rot(&node, 3001);
        soak.cluster.admin_json("scrub");
        found(soak) > before
    });
    format!("{node}, {} elements found damaged", found(soak) - before)
}

const OTHER_FILES: [(&str, &str); 3] = [("elements", ".redb"), ("namespace", ".redb"), ("raft-", ".log")];

fn rot_other_files(soak: &mut Soak) -> String {
    let (node, (prefix, suffix)) = (soak.voter(), *OTHER_FILES.choose(&mut soak.random).unwrap());
    let found = |soak: &Soak| soak.cluster.log(&node).matches(&format!("cause={prefix}")).count();
    let before = found(soak);
    // The node may overwrite a page before anything has read it.
    eventually("the damage is found", || {
        soak.cluster.files_of(&node, prefix, suffix).iter().for_each(|file| _ = rot(file, 3001));
        soak.cluster.admin_json("scrub");
        found(soak) > before
    });
    format!("{prefix}*{suffix} of {node}")
}

fn cut_file(soak: &mut Soak) -> String {
    let (node, (prefix, suffix)) = (soak.voter(), *OTHER_FILES.choose(&mut soak.random).unwrap());
    soak.cluster.kill(&[&node]);
    let file = soak.cluster.files_of(&node, prefix, suffix).pop().unwrap();
    std::fs::File::options().write(true).open(&file).unwrap().set_len(30).unwrap();
    soak.restart_until_it_says(&node, "is damaged");
    format!("{prefix}*{suffix} of {node}")
}

fn go_back(soak: &mut Soak) -> String {
    let node = soak.voter();
    soak.cluster.freeze(&node);
    soak.cluster.sh(&format!("cp -a c/{node}/data old"));
    soak.cluster.signal(&node, Signal::CONT);
    soak.cluster.await_health();
    soak.work_on();
    soak.cluster.kill(&[&node]);
    soak.cluster.sh(&format!("rm -r c/{node}/data; mv old c/{node}/data"));
    soak.restart_until_it_says(&node, "older than it once was");
    node
}

fn close_port(soak: &mut Soak, node: String) -> String {
    let nft = |soak: &Soak, rules| succeed(soak.cluster.command_on(&node, "nft").arg(rules));
    nft(
        soak,
        "add table ip t; add chain ip t i { type filter hook input priority 0; }; add rule ip t i udp dport 7000 counter drop",
    );
    soak.work_on();
    assert!(!nft(soak, "list table ip t").contains("packets 0 "));
    nft(soak, "delete table ip t");
    node
}

/// The mount is not excused: it has to keep its leases.
fn narrow_link(soak: &mut Soak) -> String {
    let name = *MOUNTS.choose(&mut soak.random).unwrap();
    let tc = |soak: &Soak, words: &str| succeed(soak.cluster.command_on(name, "tc").args(words.split(' ')));
    tc(soak, "qdisc add dev eth0 root tbf rate 20mbit burst 64kb latency 30ms");
    eventually("the link has held packets back", || {
        soak.work_on();
        !tc(soak, "-s qdisc show dev eth0").contains("overlimits 0 ")
    });
    tc(soak, "qdisc del dev eth0 root");
    name.into()
}

fn kill_node(soak: &mut Soak, node: String) -> String {
    soak.cluster.kill(&[&node]);
    soak.work_on();
    soak.cluster.start_nodes(&[&node]);
    node
}

fn kill_all_nodes(soak: &mut Soak) -> String {
    let nodes = soak.cluster.nodes.clone();
    soak.cluster.kill(&nodes);
    thread::sleep(soak.span());
    soak.cluster.start_nodes(&nodes);
    format!("{} nodes", nodes.len())
}

fn kill_mount(soak: &mut Soak) -> String {
    let (index, name) = soak.doomed_mount();
    soak.cluster.kill(&[&name]);
    thread::sleep(soak.span());
    let _held = soak.churn.hold_back(index);
    soak.cluster.mount_with(&name, MOUNT_OPTIONS);
    name
}

fn freeze_node(soak: &mut Soak, node: String) -> String {
    soak.cluster.freeze(&node);
    soak.work_on();
    soak.cluster.signal(&node, Signal::CONT);
    node
}

fn freeze_mount(soak: &mut Soak) -> String {
    let (_, name) = soak.doomed_mount();
    soak.cluster.freeze(&name);
    // Even a run of one round should see a mount come back from expulsion.
    if soak.round == 1 || soak.random.random() {
        thread::sleep(BEYOND_A_LEASE);
        soak.churn.await_progress();
    } else {
        thread::sleep(soak.span());
    }
    soak.cluster.signal(&name, Signal::CONT);
    name
}

fn isolate_node(soak: &mut Soak, node: String) -> String {
    soak.cut_off(node, Direction::Both, Soak::work_on)
}

fn cut_node_off_one_way(soak: &mut Soak) -> String {
    let (role, node) =
        if soak.random.random() { ("leader", soak.cluster.leader()) } else { ("follower", soak.follower()) };
    let direction = *[Direction::In, Direction::Out].choose(&mut soak.random).unwrap();
    format!("{role} {}", soak.cut_off(node, direction, Soak::work_on))
}

/// The mounts reach both sides, and so perhaps two nodes that claim to lead.
fn split_nodes(soak: &mut Soak) -> String {
    let (mut nodes, leader) = (soak.cluster.nodes.clone(), soak.cluster.leader());
    nodes.shuffle(&mut soak.random);
    nodes.sort_by_key(|node| *node != leader);
    let (some, rest) = nodes.split_at(soak.random.random_range(1..=3));
    let filters =
        [(some, rest), (rest, some)].map(|(from, to)| soak.lan.filter(&soak.cluster, from, to, 100));
    thread::sleep(soak.span() + Duration::from_secs(2));
    format!("{some:?} from the rest, {:?} packets dropped", filters.map(|filter| filter.lift(&soak.cluster)))
}

fn cut_mount_off(soak: &mut Soak) -> String {
    let (_, name) = soak.doomed_mount();
    let direction = *[Direction::In, Direction::Out, Direction::Both].choose(&mut soak.random).unwrap();
    soak.cut_off(name, direction, |soak| thread::sleep(soak.span()))
}

fn lose_packets(soak: &mut Soak) -> String {
    let (hosts, percent) = (soak.lan.hosts(), soak.random.random_range(2..=15));
    let filter = soak.lan.filter(&soak.cluster, &hosts, &hosts, percent);
    soak.work_on();
    format!("{percent}%, {} packets dropped", filter.lift(&soak.cluster))
}

/// Which of a host's packets are dropped.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Direction {
    In,
    Out,
    Both,
}

struct Soak {
    churn: Churn,
    cluster: Cluster,
    lan: Lan,
    random: SmallRng,
    round: u32,
    newest_node: u32,
}

impl Soak {
    fn start(seed: u64, length: Duration) -> Self {
        let sandbox = Sandbox::lasting(length + Duration::from_secs(1200));
        let mut lan = Lan::new(&sandbox);
        let mut addresses = Vec::new();
        for number in 1..=6 {
            let name = format!("node{number}");
            lan.plug_in(&sandbox, &name, number);
            addresses.push(format!("{}:7000", lan.address(&name)));
        }
        (101..).zip(MOUNTS).for_each(|(number, name)| lan.plug_in(&sandbox, name, number));
        let mut cluster = Cluster::at(sandbox, &addresses, "");
        let mounts = MOUNTS.map(|name| cluster.mount_with(name, MOUNT_OPTIONS));
        let pause = Duration::from_millis(if length.is_zero() { 60 } else { 10 });
        let churn = Churn::start(&mounts, seed, pause);
        churn.await_recovery();
        Self { churn, cluster, lan, random: SmallRng::seed_from_u64(seed), round: 1, newest_node: 6 }
    }

    /// How long a fault lasts, at least.
    fn span(&mut self) -> Duration {
        match self.random.random_range(0..4) {
            0 if self.round > 1 => BEYOND_A_LEASE,
            1 if self.round > 1 => LEASE.mul_f64(self.random.random_range(0.1..1.1)),
            _ => Duration::from_millis(self.random.random_range(300..1500)),
        }
    }

    /// Waits while a fault lasts, and checks that the mounts make progress in spite of it.
    fn work_on(&mut self) {
        thread::sleep(self.span());
        self.churn.await_progress();
    }

    fn follower(&mut self) -> String {
        let leader = self.cluster.leader();
        let followers: Vec<_> = self.cluster.nodes.iter().filter(|node| **node != leader).collect();
        followers.choose(&mut self.random).unwrap().to_string()
    }

    fn voter(&mut self) -> String {
        self.cluster.voters().choose(&mut self.random).unwrap().clone()
    }

    fn restart_until_it_says(&mut self, node: &str, words: &str) {
        let before = self.cluster.log(node).matches(words).count();
        self.cluster.start_nodes(&[node]);
        eventually("the node has noticed", || self.cluster.log(node).matches(words).count() > before);
    }

    fn with_follower(&mut self, fault: fn(&mut Self, String) -> String) -> String {
        let node = self.follower();
        fault(self, node)
    }

    fn with_leader(&mut self, fault: fn(&mut Self, String) -> String) -> String {
        let node = self.cluster.leader();
        fault(self, node)
    }

    /// Picks a mount, whose calls may fail until it has recovered from this fault.
    fn doomed_mount(&mut self) -> (usize, String) {
        let index = self.random.random_range(0..MOUNTS.len());
        self.churn.excuse(index);
        (index, MOUNTS[index].into())
    }

    fn cut_off(&mut self, name: String, direction: Direction, meanwhile: fn(&mut Self)) -> String {
        let (host, others): (Vec<_>, Vec<_>) = self.lan.hosts().into_iter().partition(|host| *host == name);
        let ways = [(Direction::In, &others, &host), (Direction::Out, &host, &others)];
        let cut = ways.into_iter().filter(|(way, ..)| [*way, Direction::Both].contains(&direction));
        let filters: Vec<_> =
            cut.map(|(_, from, to)| self.lan.filter(&self.cluster, from, to, 100)).collect();
        meanwhile(self);
        let dropped: Vec<_> = filters.into_iter().map(|filter| filter.lift(&self.cluster)).collect();
        format!("{name} ({direction:?}), {dropped:?} packets dropped")
    }
}

#[test]
fn nothing_synced_is_lost_under_any_fault() {
    let (seed, length) = (setting("CASFS_SEED", 1), Duration::from_secs(setting("CASFS_SOAK_SECONDS", 0)));
    let (mut soak, start) = (Soak::start(seed, length), Instant::now());
    let (mut to_come, mut faults, mut peak_disk_bytes) = (Vec::new(), 0, 0);
    while faults < FAULTS.len() || start.elapsed() < length {
        if to_come.is_empty() {
            soak.round = (faults / FAULTS.len()) as u32 + 1;
            to_come = FAULTS.to_vec();
            to_come.shuffle(&mut soak.random);
        }
        let (name, fault) = to_come.pop().unwrap();
        print!("seed {seed}, {:4} s: {name}: ", start.elapsed().as_secs());
        print!("{}", fault(&mut soak));
        soak.cluster.await_health();
        println!("; longest iteration {:.2?}", soak.churn.await_recovery());
        faults += 1;
        peak_disk_bytes = soak.cluster.disk_bytes().max(peak_disk_bytes);
        assert!(peak_disk_bytes < MAX_DISK_BYTES, "the nodes take {peak_disk_bytes} bytes");
    }

    let totals = soak.churn.stop();
    soak.cluster.await_health();
    let (check, intact) = soak.cluster.admin_json("check");
    assert!(intact && check["degraded_blocks"] == 0, "{check}");
    let fresh = soak.cluster.mount("fresh");
    let files = soak.churn.verify(&fresh);
    assert!(files > 0);
    println!("the shared file: {}", soak.churn.verify_shared_file(&fresh));
    for (name, totals) in MOUNTS.iter().zip(totals) {
        println!(
            "{name}: {} synced changes and checked reads, {} MiB written, {} MiB checked, {} excused errors",
            totals.iterations,
            totals.bytes_written / MIB,
            totals.bytes_checked / MIB,
            totals.excused_errors
        );
    }
    println!(
        "{faults} faults in {} s, {} files verified, epoch {}, at most {} MiB on disk",
        start.elapsed().as_secs(),
        files,
        soak.cluster.epoch(),
        peak_disk_bytes / MIB as u64
    );
}
