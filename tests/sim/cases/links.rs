//! Whichever one node cannot be reached, by whomever and in whichever direction, work goes on within 5 s.

use std::time::Duration;

use casfs_fs::Durability;
use casfs_protocol::NodeId;
use casfs_protocol::wire::Call;

use crate::harness::mount::{Mount, create, open};
use crate::harness::network::Address;
use crate::harness::tamper::rewritten;
use crate::harness::world::World;

const LONGEST_STALL: Duration = Duration::from_secs(5);

#[derive(Debug, Clone, Copy)]
enum Break {
    /// The others' connections to the node fail, and its own work.
    Port,
    /// No packet gets to it.
    Inward,
    /// No packet of its own arrives.
    Outward,
}

#[derive(Debug, Clone, Copy)]
enum Others {
    All,
    Nodes,
    OneNode,
    Mounts,
    OneMount,
    NodesAndOneMount,
}

fn break_paths(world: &mut World, node: NodeId, (how, whose): (Break, Others), one_mount: Address) {
    let one_node = Address::Node(NodeId(node.0 % 3 + 1));
    let is_cut = |host| match (whose, host) {
        (Others::All, _) | (Others::Nodes | Others::NodesAndOneMount, Address::Node(_)) => true,
        (Others::Mounts, Address::Mount(_)) => true,
        (Others::OneNode, _) => host == one_node,
        (Others::OneMount | Others::NodesAndOneMount, _) => host == one_mount,
        _ => false,
    };
    let (here, hosts) = (Address::Node(node), world.hosts.keys().copied());
    let others: Vec<_> = hosts.filter(|&host| host != here && is_cut(host)).collect();
    match how {
        Break::Port => world.deafen(node, is_cut),
        Break::Inward => world.network.0.lock().blocked.extend(others.into_iter().map(|other| (other, here))),
        Break::Outward => {
            world.network.0.lock().blocked.extend(others.into_iter().map(|other| (here, other)))
        }
    }
}

/// One mount writes and syncs a new file, and the other reads it. Returns how long that took.
fn hand_over(world: &mut World, [writer, reader]: [&Mount; 2], name: &str) -> Duration {
    let (start, [written, read]) = (world.elapsed, [(); 2].map(|()| name.to_owned()));
    world.on(writer, async move |fs| {
        fs.sync(create(&fs, &written, b"data".into()).await.1, Durability::All).await.unwrap();
    });
    let data = world.on(reader, async move |fs| fs.read(open(&fs, &read).await, 0, 9).await.unwrap());
    assert_eq!(data, &b"data"[..]);
    world.elapsed - start
}

fn work_goes_on(pick_node: fn(NodeId) -> NodeId) {
    use Others::*;
    for how in [Break::Port, Break::Inward, Break::Outward] {
        for whose in [All, Nodes, OneNode, Mounts, OneMount, NodesAndOneMount] {
            println!("{how:?} {whose:?}");
            let mut world = World::started(6);
            let (a, b) = (world.mount(), world.mount());
            hand_over(&mut world, [&a, &b], "before");
            let node = pick_node(world.leader().0);
            break_paths(&mut world, node, (how, whose), a.address);
            // It has to last, too: the connections that were open when the path broke have ended by the last round.
            for round in 0..8 {
                let mounts = if round % 2 == 0 { [&a, &b] } else { [&b, &a] };
                let stall = hand_over(&mut world, mounts, &format!("during {round}"));
                assert!(stall <= LONGEST_STALL, "round {round} took {stall:?}");
                world.pass(Duration::from_secs(2));
            }
            world.reconnect();
            world.assert_heals();
            assert_eq!(world.leader().1.epoch.0, 0, "a mount was expelled");
        }
    }
}

#[test]
fn work_goes_on_whoever_cannot_reach_the_leader() {
    work_goes_on(|leader| leader);
}

/// Just before the election, a mount may ask the next leader for a way to the old one.
#[test]
fn work_goes_on_at_whichever_moment_the_leaders_port_closes() {
    for moment in (0..25).map(|step| step * Duration::from_millis(20)) {
        let mut world = World::started(6);
        let (a, b) = (world.mount(), world.mount());
        hand_over(&mut world, [&a, &b], "before");
        world.pass(moment);
        let leader = world.leader().0;
        world.deafen(leader, |_| true);
        let stall = hand_over(&mut world, [&a, &b], "during");
        assert!(stall <= LONGEST_STALL, "closed after {moment:?}, it took {stall:?}");
        assert_ne!(world.leader().0, leader);
    }
}

#[test]
fn without_calling_back_a_leader_whose_port_is_closed_hangs_the_volume() {
    let mut world = World::started(6);
    let (mount, leader) = (world.mount(), world.leader().0);
    world.network.0.lock().tamper[0] = Some(|bytes| {
        rewritten(bytes, |call| (*call == Call::CallBack).then(|| *call = Call::Leader).is_some())
    });
    world.deafen(leader, |_| true);
    let synced = world.begin(&mount, async |fs| (create(&fs, "f", Vec::new()).await, fs.sync_all().await).1);
    world.pass(12 * LONGEST_STALL);
    assert!(!synced.is_finished());
}

#[test]
fn work_goes_on_whoever_cannot_reach_another_voter() {
    work_goes_on(|leader| NodeId(leader.0 % 5 + 1));
}

#[test]
fn work_goes_on_whoever_cannot_reach_a_node_without_a_vote() {
    work_goes_on(|_| NodeId(6));
}

#[test]
fn a_machine_that_cannot_reach_the_leader_can_mount() {
    let mut world = World::started(4);
    let (other, leader) = (world.mount(), world.leader().0);
    world.network.0.lock().deaf.insert((Address::Mount(2), leader));
    let mount = world.mount();
    assert_eq!(mount.address, Address::Mount(2));
    hand_over(&mut world, [&mount, &other], "f");
    assert_eq!(world.leader().0, leader);
}

#[test]
fn a_leader_stays_when_no_other_could_do_better() {
    let mut world = World::started(3);
    let (a, b) = (world.mount(), world.mount());
    let leader = world.leader().0;
    world.crash_node(NodeId(leader.0 % 3 + 1), false);
    world.deafen(leader, |host| matches!(host, Address::Node(_)));
    world.pass(Duration::from_secs(10));
    assert!(hand_over(&mut world, [&a, &b], "f") <= LONGEST_STALL);
}

#[test]
fn a_leader_stays_when_the_other_voters_can_call_nobody() {
    let mut world = World::started(3);
    let (a, b) = (world.mount(), world.mount());
    let leader = world.leader().0;
    (1..=3).for_each(|node| {
        world.deafen(NodeId(node), |host| matches!(host, Address::Node(caller) if caller != leader));
    });
    world.pass(Duration::from_secs(10));
    assert!(hand_over(&mut world, [&a, &b], "f") <= LONGEST_STALL);
    assert_eq!(world.leader().0, leader);
}
