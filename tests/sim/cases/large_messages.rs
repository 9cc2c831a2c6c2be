//! State that is too large for one frame still gets through.

use bytes::Bytes;
use casfs_protocol::Inode;
use casfs_protocol::namespace::{RenameMode, XattrMode};

use crate::harness::mount::{mkdir, name};
use crate::harness::world::World;

#[test]
fn a_move_under_ancestors_with_more_attributes_than_a_frame_holds_gets_its_leases() {
    for is_old in [false, true] {
        let mut world = World::new(casfs_protocol::LayoutChoices::default().resolve(1).unwrap(), 1);
        world.begin_at_level_one();
        world.start_nodes();
        let maker = world.mount();
        let (top, deep) = world.on(&maker, async |fs| {
            let top = mkdir(&fs, Inode::ROOT, "top").await;
            let mut deep = top;
            for _ in 0..70 {
                deep = mkdir(&fs, deep, "d").await;
                for key in ["user.a", "user.b"] {
                    let value = Some(Bytes::from(vec![7; 64_000]));
                    fs.set_xattr(deep, key.into(), value, XattrMode::Any, |_| true).await.unwrap();
                }
            }
            mkdir(&fs, Inode::ROOT, "moved").await;
            fs.shut_down().await.unwrap();
            (top, deep)
        });
        world.new_mounts_are_old = is_old;
        let mount = world.mount();
        world.on(&mount, async move |fs| {
            fs.rename((Inode::ROOT, &name("moved")), (deep, &name("moved")), RenameMode::NoReplace)
                .await
                .unwrap();
            fs.lookup(deep, &name("moved")).await.unwrap();
            assert_eq!(fs.lookup(top, &name("d")).await.unwrap().attr.xattrs.len(), 2);
        });
    }
}
