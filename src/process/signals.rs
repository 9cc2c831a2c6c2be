//! Waits for the signals that ask a daemon to stop: SIGTERM and SIGINT.

use std::io;

use tokio::signal::unix::{Signal, SignalKind, signal};

pub(crate) struct StopSignals {
    signals: [Signal; 2],
    received_any: bool,
}

impl StopSignals {
    pub(crate) fn new() -> io::Result<Self> {
        Ok(Self {
            signals: [signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?],
            received_any: false,
        })
    }

    pub(crate) async fn next(&mut self) {
        let [terminate, interrupt] = &mut self.signals;
        tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
        self.received_any = true;
    }

    /// Waits for a repeated signal: for two signals if none has come yet, and otherwise for one more.
    pub(crate) async fn repeated(&mut self) {
        if !self.received_any {
            self.next().await;
        }
        self.next().await;
    }
}
