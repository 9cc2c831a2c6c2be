//! Asks the leader about quotas. That waits for no lease, so the caller may keep those that it has.

use std::sync::Arc;
use std::time::Duration;

use casfs_protocol::Inode;
use casfs_protocol::quota::{QuotaAnswer, QuotaQuestion, Usage};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep};

use super::QuotaNeed;
use crate::Error;
use crate::session::Session;

/// Also about as long as another mount takes to send a removal that has just returned.
const RETRY_PAUSE: Duration = Duration::from_millis(60);
/// A file that has been removed and closed is gone within this time.
const REAPING_TIME: Duration = Duration::from_secs(3);

impl Session {
    pub(in crate::session) async fn ask_about_quota(self: &Arc<Self>, need: QuotaNeed) -> Result<(), Error> {
        match need {
            QuotaNeed::Innermost(inode) => {
                // The leader may not know the inode yet.
                if let Some((goal, _)) = self.unsynced(inode) {
                    self.sync(goal).await?;
                }
                self.ask(QuotaQuestion::Innermost(inode)).await.map(drop)
            }
            QuotaNeed::Room(quota, need) => self.reserve(quota, need).await,
        }
    }

    pub(crate) async fn ask(self: &Arc<Self>, question: QuotaQuestion) -> Result<QuotaAnswer, Error> {
        loop {
            let (waiter, answer) = oneshot::channel();
            let mut waiter = Some(waiter);
            self.until(|state| state.ask_about_quota(question, &mut waiter)).await?;
            if let Ok(answer) = answer.await {
                return Ok(answer);
            }
        }
    }

    async fn reserve(self: &Arc<Self>, quota: Inode, need: Usage) -> Result<(), Error> {
        let (began, mut was_refused) = (Instant::now(), false);
        loop {
            let answer = {
                let _alone = self.reserving.lock().await;
                let Some(wish) = self.state().begin_reserving(quota, need) else { return Ok(()) };
                self.sync_all().await?;
                self.ask(QuotaQuestion::Reserve { quota, need, wish }).await?
            };
            let gives_up = match answer {
                QuotaAnswer::Reserved(_) => return Ok(()),
                QuotaAnswer::Contended => false,
                QuotaAnswer::HeldByUnlinked(held) => {
                    self.state().stays_unlinked(held, began.elapsed() > REAPING_TIME)
                }
                _ => std::mem::replace(&mut was_refused, true),
            };
            if gives_up {
                return Err(Error::OverQuota);
            }
            sleep(RETRY_PAUSE).await;
        }
    }
}
