//! Writes to standard output and standard error.

use std::fmt::Display;
use std::io::{self, Write};

use indicatif::{ProgressBar, ProgressStyle};

use super::printable;

/// Prints a line on standard output. Errors are ignored, because the reader may have closed the pipe.
pub(crate) fn say(text: impl Display) {
    let _ = writeln!(io::stdout(), "{text}");
}

/// Prints a report, as one JSON object or as the text that `text` makes of it.
pub(crate) fn say_report<R: serde::Serialize>(
    report: &R,
    json: bool,
    text: fn(&R) -> String,
) -> serde_json::Result<()> {
    say(if json { serde_json::to_string(report)? } else { text(report) });
    Ok(())
}

/// Prints a warning or an error on standard error.
pub(crate) fn complain(text: impl Display) {
    let _ = writeln!(io::stderr(), "casfs: {text}");
}

/// Prints an error and its causes as one line, and returns that line. Control characters, which may come
/// from a path or a peer, are escaped.
pub(crate) fn report_error(error: &anyhow::Error) -> String {
    // What another program has said ends in a line break.
    let causes: Vec<_> = error.chain().map(|cause| cause.to_string().trim_end().to_owned()).collect();
    let line = printable(&causes.join(": "));
    complain(&line);
    line
}

/// A progress bar that is drawn only on a terminal.
pub(crate) fn progress_bar(template: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    ProgressBar::new(0).with_style(style)
}

/// Shows a spinner with `message` on a terminal, until `work` has ended.
pub(crate) async fn while_waiting<T>(message: &'static str, work: impl Future<Output = T>) -> T {
    let bar = progress_bar("{spinner} {elapsed} {msg}").with_message(message);
    bar.enable_steady_tick(std::time::Duration::from_millis(200));
    let result = work.await;
    bar.finish_and_clear();
    result
}
