//! `casfs stats`: prints a line of a mount's activity at each interval.

use std::io::{self, Write};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Context;
use casfs_fs::{Calls, STATS_XATTR, Stats};
use serde::Serialize;

use crate::mounts;
use crate::output::units;

const LINES_PER_HEADER: u64 = 20;
const HEADER: &str =
    "    READ/s    WRITE/s   CALLS/s   READ ms  WRITE ms   SYNC ms  OTHER ms  CACHE HITS     UNSENT";

/// The fields of `--json`, over one interval. A mean is null if the interval had nothing to average.
#[derive(Serialize)]
struct Line {
    read_bytes_s: f64,
    written_bytes_s: f64,
    calls_s: f64,
    read_ms: Option<f64>,
    write_ms: Option<f64>,
    sync_ms: Option<f64>,
    other_ms: Option<f64>,
    cache_hit_share: Option<f64>,
    unsent_bytes: u64,
    connected: bool,
}

pub(crate) fn run(
    mountpoint: &Path,
    interval: Duration,
    count: Option<u64>,
    json: bool,
) -> anyhow::Result<()> {
    let path = mounts::table::require(mountpoint)?.path;
    let sample = || {
        let mut text = [0; 4096];
        let len = rustix::fs::getxattr(&path, STATS_XATTR, &mut text).with_context(|| {
            format!("cannot reach the mount on {}; has it ended, or is it another user's?", path.display())
        })?;
        anyhow::Ok((Instant::now(), serde_json::from_slice::<Stats>(&text[..len])?))
    };
    let mut last = sample()?;
    for number in 0..count.unwrap_or(u64::MAX) {
        std::thread::sleep(interval);
        let (then, before) = std::mem::replace(&mut last, sample()?);
        let line = Line::between(&before, &last.1, last.0 - then);
        let text = match (json, number % LINES_PER_HEADER) {
            (true, _) => serde_json::to_string(&line)?,
            (false, 0) => format!("{HEADER}\n{}", line.text()),
            (false, _) => line.text(),
        };
        if writeln!(io::stdout(), "{text}").is_err() {
            break;
        }
    }
    Ok(())
}

impl Line {
    fn between(before: &Stats, after: &Stats, span: Duration) -> Self {
        let increase =
            |counter: &dyn Fn(&Stats) -> u64| counter(after).saturating_sub(counter(before)) as f64;
        let mean = |sum: f64, count: f64| (count > 0.0).then(|| sum / count);
        let mean_ms = |calls: fn(&Stats) -> Calls| {
            mean(increase(&|stats| calls(stats).nanos) / 1e6, increase(&|stats| calls(stats).count))
        };
        let calls = increase(&|stats| {
            stats.reads.count + stats.writes.count + stats.syncs.count + stats.others.count
        });
        let hits = increase(&|stats| stats.cache_hits);
        Self {
            read_bytes_s: increase(&|stats| stats.read_bytes) / span.as_secs_f64(),
            written_bytes_s: increase(&|stats| stats.written_bytes) / span.as_secs_f64(),
            calls_s: calls / span.as_secs_f64(),
            read_ms: mean_ms(|stats| stats.reads),
            write_ms: mean_ms(|stats| stats.writes),
            sync_ms: mean_ms(|stats| stats.syncs),
            other_ms: mean_ms(|stats| stats.others),
            cache_hit_share: mean(hits, hits + increase(&|stats| stats.cache_misses)),
            unsent_bytes: after.unsent_bytes,
            connected: after.is_connected,
        }
    }

    fn text(&self) -> String {
        let [read, written, unsent] =
            [self.read_bytes_s as u64, self.written_bytes_s as u64, self.unsent_bytes].map(units::size);
        let means = [self.read_ms, self.write_ms, self.sync_ms, self.other_ms];
        let means =
            means.map(|ms| format!("{:>10}", ms.map_or("-".into(), |ms| format!("{ms:.2}")))).concat();
        let hits = self.cache_hit_share.map_or("-".into(), |share| format!("{:.0}%", share * 100.0));
        let note = if self.connected { "" } else { "  waiting for the cluster" };
        format!("{read:>10} {written:>10}{:>10.0}{means}{hits:>12} {unsent:>10}{note}", self.calls_s)
    }
}
