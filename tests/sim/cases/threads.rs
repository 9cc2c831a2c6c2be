//! Races between the threads of one mount. A simulated host has one thread, so the other is played by polling a
//! call at the very moment when it is woken.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use casfs_protocol::Inode;
use parking_lot::Mutex;

use crate::harness::world::World;

enum Progress<T> {
    Running(Pin<Box<dyn Future<Output = T> + Send>>),
    Done(Option<T>),
}

struct Eager<T>(Mutex<Progress<T>>);

impl<T: Send + 'static> Wake for Eager<T> {
    fn wake(self: Arc<Self>) {
        if let Some(mut progress) = self.0.try_lock()
            && let Progress::Running(call) = &mut *progress
            && let Poll::Ready(result) =
                call.as_mut().poll(&mut Context::from_waker(&Waker::from(self.clone())))
        {
            *progress = Progress::Done(Some(result));
        }
    }
}

/// Runs `call` as if on a thread that is always quicker than the one that wakes it.
async fn on_a_quick_thread<T: Send + 'static>(call: impl Future<Output = T> + Send + 'static) -> T {
    let eager = Arc::new(Eager(Mutex::new(Progress::Running(Box::pin(call)))));
    loop {
        eager.clone().wake();
        if let Progress::Done(result) = &mut *eager.0.lock() {
            return result.take().unwrap();
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}

#[test]
fn a_call_that_waits_for_a_lease_when_its_mount_is_expelled_goes_on_in_the_next_session() {
    let mut world = World::started(3);
    let (mount, other) = (world.mount(), world.mount());
    world.on(&mount, async |fs| fs.attr(Inode::ROOT).await.unwrap());
    world.isolate(mount.address, (true, true));
    let call = world.begin(&mount, |fs| {
        on_a_quick_thread(
            async move { fs.set_attr(Inode::ROOT, None, |_| Default::default()).await.map(drop) },
        )
    });
    world.expel(&mount, &other);
    world.reconnect();
    assert_eq!(world.finish(call), Ok(()));
}
