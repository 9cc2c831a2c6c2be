//! Describes a cluster's layout to the user.

use casfs_protocol::{Algorithm, Layout};

use super::units;

/// A layout's parameters, storage overhead and fault tolerance, in one sentence.
pub(crate) fn describe(layout: &Layout) -> String {
    let (n, k, f) = (layout.n(), layout.k(), layout.f());
    let (name, block, cost) =
        (layout.algorithm().name(), units::size(layout.block_bytes()), layout.elements() as f64 / k as f64);
    let nodes = units::count(f as u64, "node");
    format!(
        "{name} with N={n}, k={k} and {block} blocks: {cost:.2} bytes stored per byte, and {nodes} may be down"
    )
}

/// One warning for each drawback of the layout's algorithm. The default algorithm has none.
pub(crate) fn warnings(layout: &Layout) -> impl Iterator<Item = String> {
    let algorithm = layout.algorithm();
    let grows = "keeps every version of a block, so space grows without bound as files are overwritten; deleting a file frees it";
    let stalls =
        "can stall reads for good when a mount and a node both die, so even synced data is not safe with it";
    let drawbacks = [(algorithm.keeps_every_version(), grows), (algorithm == Algorithm::Ccoas, stalls)];
    drawbacks
        .into_iter()
        .filter(|(applies, _)| *applies)
        .map(move |(_, text)| format!("Warning: {} {text}.", algorithm.name()))
}
