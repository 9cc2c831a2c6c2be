//! Waits for the signals that ask a daemon to stop: SIGTERM and SIGINT, and for a mount also SIGHUP.

use std::io;

use tokio::signal::unix::{Signal, SignalKind, signal};

pub(crate) struct StopSignals {
    signals: [Signal; 2],
    hang_up: Option<Signal>,
    received_any: bool,
}

impl StopSignals {
    pub(crate) fn new() -> io::Result<Self> {
        Ok(Self {
            signals: [signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?],
            hang_up: None,
            received_any: false,
        })
    }

    /// SIGHUP is left ignored where `nohup` has set that.
    pub(crate) fn with_hang_up() -> io::Result<Self> {
        let status = procfs::process::Process::myself().and_then(|process| process.status());
        let is_ignored =
            status.is_ok_and(|status| status.sigign & 1 << (SignalKind::hangup().as_raw_value() - 1) != 0);
        let hang_up = (!is_ignored).then(|| signal(SignalKind::hangup())).transpose()?;
        Ok(Self { hang_up, ..Self::new()? })
    }

    pub(crate) async fn next(&mut self) {
        let [terminate, interrupt] = &mut self.signals;
        // The end of a login sends SIGHUP along with SIGTERM, so it counts only once, and never as a repetition.
        let hang_up = async { self.hang_up.as_mut()?.recv().await };
        let is_hang_up = tokio::select! { _ = terminate.recv() => false, _ = interrupt.recv() => false, Some(()) = hang_up => true };
        (self.hang_up, self.received_any) = (None, self.received_any || !is_hang_up);
    }

    /// Waits for a repeated signal: for two signals if none has come yet, and otherwise for one more.
    pub(crate) async fn repeated(&mut self) {
        self.hang_up = None;
        if !self.received_any {
            self.next().await;
        }
        self.next().await;
    }
}

/// Puts off the signals that ask the process to stop, until it is dropped. The process must have no other thread.
pub(crate) struct HeldSignals(libc::sigset_t);

impl HeldSignals {
    pub(crate) fn new() -> Self {
        // SAFETY: a set of signals is plain bits, for which zeros are valid, and each call gets only sets that are alive.
        unsafe {
            let (mut held, mut before) = (std::mem::zeroed(), std::mem::zeroed());
            libc::sigemptyset(&mut held);
            for signal in [libc::SIGINT, libc::SIGTERM, libc::SIGHUP] {
                libc::sigaddset(&mut held, signal);
            }
            libc::pthread_sigmask(libc::SIG_BLOCK, &held, &mut before);
            Self(before)
        }
    }
}

impl Drop for HeldSignals {
    fn drop(&mut self) {
        // SAFETY: the set is alive, and the call accepts a null pointer for the one that it would give back.
        unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, &self.0, std::ptr::null_mut()) };
    }
}
