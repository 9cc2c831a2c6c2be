//! Changing the layout, and healing around a node that stays down.

use std::time::Duration;

use casfs_protocol::{LayoutChoices, NodeId, Reshape};

use crate::harness::mount::{content, create, resolve};
use crate::harness::world::World;

fn reshape(world: &mut World, change: Reshape) {
    world.manage(async move |mut leader| leader.reshape(change).await.unwrap());
}

fn ask_for(world: &mut World, width: u16) {
    let choices = LayoutChoices { width: Some(width), k: None, tolerate: None, ..world.layout.into() };
    reshape(world, Reshape::Layout(choices.resolve(width.into()).unwrap()));
}

/// Files that spread over all groups, and a snapshot of them.
fn fill(world: &mut World) {
    let mount = world.mount();
    world.on(&mount, async |fs| {
        for number in 0..400_usize {
            fs.release(create(&fs, &number.to_string(), vec![number as u8; 5000]).await.1).await.unwrap();
        }
        fs.shut_down().await.unwrap();
    });
    world.snapshot("s");
}

fn verify(world: &mut World) {
    let mount = world.mount();
    world.on(&mount, async |fs| {
        for number in 0..400_usize {
            let file = resolve(&fs, &format!(".snapshot/s/{number}")).await.unwrap();
            assert_eq!(content(&fs, file).await.unwrap(), vec![number as u8; 5000]);
        }
        fs.shut_down().await.unwrap();
    });
}

#[test]
fn a_change_survives_a_blackout_can_be_turned_around_and_leaves_no_old_elements() {
    let mut world = World::started(6);
    fill(&mut world);
    ask_for(&mut world, 3);
    while world.map().recodings_left() > 6 {
        world.step();
    }
    assert!(world.map().recodings_left() > 0, "it has ended before the fault");
    world.node_ids().into_iter().for_each(|node| world.crash_node(node, true));
    world.start_nodes();
    ask_for(&mut world, 6);
    for (width, bytes_per_file) in [(6, 7500), (3, 15_000), (4, 10_000)] {
        ask_for(&mut world, width);
        world.assert_heals();
        world.pass(Duration::from_secs(10));
        assert_eq!(world.element_bytes_by_node().iter().sum::<u64>(), 400 * bytes_per_file);
        verify(&mut world);
    }
}

#[test]
fn the_others_rebuild_a_node_that_stays_down_and_use_it_again_when_it_returns() {
    let mut world = World::started(4);
    ask_for(&mut world, 3);
    world.await_health();
    fill(&mut world);
    reshape(&mut world, Reshape::HealAfter(Some(Duration::from_secs(60))));
    world.crash_node(NodeId(1), false);
    world.pass(Duration::from_secs(45));
    assert!(world.map().loads().contains_key(&NodeId(1)));
    world.pass(Duration::from_secs(60));
    assert!(!world.map().loads().contains_key(&NodeId(1)) && !world.map().members[&NodeId(1)].voter);
    world.crash_node(NodeId(2), false);
    verify(&mut world);
    world.start_nodes();
    world.assert_heals();
    assert!(world.map().loads()[&NodeId(1)] > 0);
}
