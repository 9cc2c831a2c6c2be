//! `casfs bench costs`: what each algorithm really sends and stores, beside the paper's formulas.
//!
//! `temp_cluster` starts the nodes, and `measure` runs one algorithm on them.

mod measure;
mod temp_cluster;

use casfs_protocol::{Algorithm, Layout, LayoutChoices};
use serde::Serialize;

use crate::output::{say_report, units};
use crate::process;

/// Each block is written δ times plus this many. That is more than δ+1, so garbage collection has work to do.
const EXTRA_VERSIONS: usize = 2;

/// Bytes per byte of value. The fields of these types are those of `--json`.
#[derive(Debug, Clone, Copy, Serialize)]
struct Costs {
    write: f64,
    read: f64,
    stored: f64,
}

#[derive(Debug, Clone, Copy, Serialize)]
struct Measured {
    /// Coded elements and copies alone.
    payload: Costs,
    /// With all overhead: every UDP payload byte, gossip included, and the growth of the nodes' folders.
    total: Costs,
}

#[derive(Serialize)]
struct Row {
    algorithm: Algorithm,
    k: usize,
    /// Whether `stored` is for each version, as the algorithm keeps them all.
    stored_per_version: bool,
    paper: Costs,
    shortcuts_off: Measured,
    shortcuts_on: Measured,
}

#[derive(Serialize)]
struct Report {
    width: usize,
    tolerate: usize,
    delta: usize,
    block_bytes: u64,
    blocks: u32,
    versions: usize,
    algorithms: Vec<Row>,
}

/// The paper's formulas.
fn paper(layout: &Layout) -> Costs {
    let [n, k, f, delta] = [layout.n(), layout.k(), layout.f(), layout.delta()].map(|number| number as f64);
    let (write, read, stored) = match layout.algorithm() {
        Algorithm::Cas => (n / k, n / k, n / k),
        Algorithm::Casgc => (n / k, n / k, (delta + 1.0) * n / k),
        Algorithm::Ccoas => (n / (n - f), n / (n - f), n / (n - f)),
        Algorithm::Abd => (n, 2.0 * n, n),
        Algorithm::Ldr => (2.0 * f + 1.0, f + 1.0, 2.0 * f + 1.0),
    };
    Costs { write, read, stored }
}

pub(crate) fn run(choices: LayoutChoices, blocks: u32, json: bool) -> anyhow::Result<()> {
    // CASGC accepts every layout flag, so resolving it also checks and fills in those of the other algorithms.
    let casgc = LayoutChoices { algorithm: Some(Algorithm::Casgc), ..choices }.resolve(usize::MAX)?;
    let shared = LayoutChoices { k: None, delta: None, ..casgc.into() };
    let versions = casgc.delta() + EXTRA_VERSIONS;
    let mut algorithms = Vec::new();
    for algorithm in
        Algorithm::ALL.into_iter().filter(|&algorithm| choices.algorithm.is_none_or(|only| only == algorithm))
    {
        let layout = match algorithm {
            Algorithm::Casgc => casgc,
            Algorithm::Cas => {
                LayoutChoices { algorithm: Some(algorithm), k: choices.k, ..shared }.resolve(casgc.n())?
            }
            _ => LayoutChoices { algorithm: Some(algorithm), ..shared }.resolve(casgc.n())?,
        };
        // Each run gets its own runtime, so that no task of one cluster is still running during the next.
        let measure =
            |shortcuts| process::runtime()?.block_on(measure::run(layout, shortcuts, blocks, versions));
        let (stored_per_version, paper) = (algorithm.keeps_every_version(), paper(&layout));
        algorithms.push(Row {
            algorithm,
            k: layout.k(),
            stored_per_version,
            paper,
            shortcuts_off: measure(false)?,
            shortcuts_on: measure(true)?,
        });
    }
    let report = Report {
        width: casgc.n(),
        tolerate: casgc.f(),
        delta: casgc.delta(),
        block_bytes: casgc.block_bytes(),
        blocks,
        versions,
        algorithms,
    };
    say_report(&report, json, Report::table)?;
    Ok(())
}

impl Report {
    fn table(&self) -> String {
        let Self { width, tolerate, delta, blocks, versions, .. } = self;
        let size = units::size(self.block_bytes);
        let mut lines = vec![
            format!(
                "Bytes per byte of value. N={width}, f={tolerate}, δ={delta}; {blocks} blocks of {size}, each written {versions} times and read once."
            ),
            format!("\n{:>45}{:>19}", "shortcuts off", "shortcuts on"),
            format!("{:<22}{:>6}{:>10}{:>7}{:>12}{:>7}", "", "paper", "payload", "total", "payload", "total"),
        ];
        for row in &self.algorithms {
            let (off, on) = (row.shortcuts_off, row.shortcuts_on);
            let columns = [row.paper, off.payload, off.total, on.payload, on.total]
                .map(|costs| [costs.write, costs.read, costs.stored]);
            let stored = if row.stored_per_version { "stored/version" } else { "stored" };
            for (i, (name, what)) in
                [(row.algorithm.name(), "write"), ("", "read"), ("", stored)].into_iter().enumerate()
            {
                let [paper, a, b, c, d] = columns.map(|costs| costs[i]);
                lines.push(format!("{name:<7}{what:<15}{paper:>6.2}{a:>10.2}{b:>7.2}{c:>12.2}{d:>7.2}"));
            }
        }
        lines.join("\n")
    }
}
