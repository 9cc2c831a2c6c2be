//! Brings the kernel up to date, in the background, with what it never asks about again.
//!
//! `getcwd` reads the kernel's own tree of names, and only a lookup of the new path moves a directory there.
//! A splice, a copy or an asynchronous read at the end of an open file, and a fault beyond it, go by the size that
//! the kernel last saw.

use std::sync::{Arc, Weak};
use std::time::Duration;

use casfs_protocol::Inode;
use casfs_protocol::namespace::{Content, Cookie, Name, Refusal, View};
use casfs_protocol::session::lease::LeaseMode;
use futures::stream::{self, StreamExt};
use tokio::time::sleep;

use super::{Shared, Volume};
use crate::Error;
use crate::kernel_cache::Walk;
use crate::session::Host;

/// Following takes the lease from whoever is writing the file, so it is not done more often than this.
const FILE_PAUSE: Duration = Duration::from_millis(700);
/// Renames that follow each other closely are followed once. Each lookup makes the next wait for the name to expire.
const DIRECTORY_PAUSE: Duration = Duration::from_millis(200);
const AT_ONCE: usize = 16;
/// The kernel moves a directory only if nobody has its old parent locked.
const LOOKUP_TRIES: usize = 5;
const LISTING_PAGE: usize = 4096;
/// No longer path can be looked up.
const MAX_DEPTH: usize = libc::PATH_MAX as usize / 2;

pub(super) async fn keep_following(host: Arc<Host>, shared: Weak<Shared>) {
    let directories = async {
        loop {
            host.follower.await_directories().await;
            sleep(DIRECTORY_PAUSE).await;
            Volume(shared.upgrade()?).follow_directories().await;
        }
    };
    let files = async {
        loop {
            let mut files = host.follower.take_files().await;
            sleep(FILE_PAUSE).await;
            let volume = &Volume(shared.upgrade()?);
            files.retain(|&file| host.uses.lock().is_open(file, |mode| mode.reads));
            stream::iter(files)
                .for_each_concurrent(AT_ONCE, async |file| _ = volume.refresh_kernel(file).await)
                .await;
        }
    };
    let _: (Option<()>, Option<()>) = tokio::join!(directories, files);
}

impl Volume {
    /// Follows all moves that have been reported. What it has begun goes on if this is cancelled.
    pub(super) async fn follow_directories(&self) {
        let (volume, (moved, turn)) = (self.clone(), self.0.host.follower.take_directories().await);
        let following = tokio::spawn(async move {
            let _turn = turn;
            let follow = |(dir, name)| volume.follow_directory(dir, name);
            stream::iter(moved).for_each_concurrent(AT_ONCE, follow).await;
        });
        let _ = following.await;
    }

    async fn follow_directory(&self, dir: Inode, new_name: Option<Name>) {
        for _ in 0..LOOKUP_TRIES {
            if !matches!(self.walk_to(dir, new_name.clone()).await, Ok(Some(Walk::Busy | Walk::Failed))) {
                break;
            }
            sleep(DIRECTORY_PAUSE / 4).await;
        }
    }

    /// Has the kernel look up a directory's present path. Returns `None` where there is no need, or no such path.
    pub(super) async fn walk_to(&self, dir: Inode, new_name: Option<Name>) -> Result<Option<Walk>, Error> {
        let host = &self.0.host;
        let (kernel, &root) = host.kernel.get().zip(self.0.root.get()).ok_or(Error::Closed)?;
        let in_kernel = host.uses.lock().names.of(dir);
        if in_kernel.is_empty() {
            return Ok(None);
        }
        let place = self.place_of(dir, new_name.clone()).await?;
        if new_name.is_none() && in_kernel == [place.clone()] {
            return Ok(None);
        }
        let walk = match self.path_to(place.clone(), root).await? {
            Some(path) => Some(kernel.look_up(path).await),
            None => None,
        };
        // The kernel has a directory in one place only. If the agent cannot get there, waiting for it is no use either.
        let mut uses = host.uses.lock();
        if walk != Some(Walk::Busy) && uses.names.is_at((place.0, &place.1), dir) {
            for (parent, name) in in_kernel.iter().filter(|old| **old != place) {
                if uses.names.is_at((*parent, name), dir) {
                    uses.names.remove((*parent, name));
                }
            }
        }
        Ok(walk)
    }

    /// The names from `root` down to a place. There are none if that is outside the part that is mounted.
    async fn path_to(
        &self,
        (mut parent, name): (Inode, Name),
        root: Inode,
    ) -> Result<Option<Vec<Name>>, Error> {
        let mut path = vec![name];
        while parent != root {
            if parent == Inode::ROOT || path.len() > MAX_DEPTH {
                return Ok(None);
            }
            let (above, name) = self.place_of(parent, None).await?;
            path.push(name);
            parent = above;
        }
        path.reverse();
        Ok(Some(path))
    }

    /// A directory's parent, and its name there. The parent is listed only if no likely name is right.
    async fn place_of(&self, dir: Inode, likely: Option<Name>) -> Result<(Inode, Name), Error> {
        let attr = self.peek(dir).await?;
        let (Content::Directory { parent, .. }, 1..) = (attr.content, attr.links) else {
            Err(Refusal::NotFound)?
        };
        let in_kernel = self.0.host.uses.lock().names.of(dir);
        for name in likely.into_iter().chain(in_kernel.into_iter().map(|(_, name)| name)) {
            let entry = self.with(|txn| txn.entry(parent, &name, LeaseMode::Nothing)).await?;
            if entry.is_some_and(|entry| entry.inode == dir) {
                return Ok((parent, name));
            }
        }
        let mut from = Cookie::FIRST;
        loop {
            let page = self.with(|txn| txn.page(parent, from, LISTING_PAGE)).await?;
            from = page.last().ok_or(Refusal::NotFound)?.1.cookie.next();
            if let Some((name, _)) = page.into_iter().find(|(_, entry)| entry.inode == dir) {
                return Ok((parent, name));
            }
        }
    }
}
