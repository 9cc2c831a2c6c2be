//! The kernel's reads, and the pages that it writes back. See [`crate::pages`].

use std::sync::Arc;

use bytes::Bytes;
use casfs_protocol::Inode;
use casfs_protocol::namespace::Refusal;

use super::rewrite::Loading;
use super::write::{self, WriteAt};
use super::{Pieces, Volume, read::Reader};
use crate::pages::{Reason, WHOLE_FILE};
use crate::session::{Intent, Txn, Urgency};
use crate::uses::OpenMode;
use crate::{Error, Handle};

impl Volume {
    /// A read by the kernel, for its page cache or straight for a program.
    pub(crate) async fn read_for_kernel(
        &self,
        handle: Handle,
        offset: u64,
        len: u32,
        is_for_pages: bool,
    ) -> Result<Pieces, Error> {
        self.read_as(if is_for_pages { Reader::PageCache } else { Reader::Program }, handle, offset, len)
            .await
    }

    /// Takes pages that were changed through a mapping. Nobody waits for the result, so a failure counts as a loss.
    /// The kernel is not told of it, since it would fail the next direct read, and not the next `fsync`.
    /// `interrupt` resolves when the wait has to end.
    pub(crate) async fn write_back(
        &self,
        inode: Inode,
        offset: u64,
        data: Bytes,
        interrupt: impl Future<Output = Error>,
    ) {
        let (host, data, _timing) = (&self.0.host, &data, self.0.host.meters.writes.start());
        let range = &(offset..offset.saturating_add(data.len() as u64));
        let _arrived = host.pages.begin_write_back(inode);
        let judge = || {
            let verdict = host.pages.judge_write_back(inode, range.clone());
            if verdict.loses_data {
                host.uses.lock().lose(&[inode].into(), &[].into(), Error::Expelled);
            }
            verdict.kept
        };
        let written = async {
            // Lost pages must go even while there is no session.
            if judge().is_empty() {
                return Ok(());
            }
            let session = self.session().await?;
            let access = Arc::new(session.access_urgently(inode, Intent::Write, Urgency::WriteBack).await?);
            for part in judge() {
                let bytes = data.slice((part.start - offset) as usize..(part.end - offset) as usize);
                write::write(&session, &access, (WriteAt::Within(part.start), Loading::First), &bytes, false)
                    .await?;
            }
            Ok(())
        };
        let result = tokio::select! { biased; result = written => result, cause = interrupt => Err(cause) };
        if let Err(cause) = result {
            let is_news = {
                let mut uses = host.uses.lock();
                let is_news = !uses.has_loss_to_report(inode);
                match cause {
                    Error::Refused(Refusal::NotPermitted) => uses.refuse_store(inode, cause),
                    _ => uses.lose(&[inode].into(), &[].into(), cause),
                }
                is_news
            };
            if is_news {
                tracing::warn!(inode = inode.0, %cause, "pages that were changed through a mapping are lost");
            }
            // The kernel takes the page for clean, and would go on showing what no other mount sees.
            drop(host.evict_pages(inode, range, Reason::Recalled));
        }
    }

    /// Has the kernel write back what mappings have changed in a file.
    pub(super) async fn collect_mapped_stores(&self, inode: Inode) {
        if self.0.host.uses.lock().is_open(inode, OpenMode::may_dirty_pages) {
            self.0.host.evict_pages(inode, &WHOLE_FILE, Reason::Recalled).await;
        }
    }

    /// Waits until the kernel has a file's current size, mode and owner.
    pub(super) async fn refresh_kernel(&self, inode: Inode) -> Result<(), Error> {
        self.in_session(|session| async move {
            let lease = |txn: &mut Txn| {
                txn.need_listening_kernel(inode)
                    .and_then(|()| txn.hold(inode, txn.mode_for_attributes(inode)))
            };
            while !session.refresh_kernel(inode, &session.with(None, lease).await?).await? {}
            Ok(())
        })
        .await
    }
}
