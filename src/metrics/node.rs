//! A node's metrics.

use casfs_node::Vitals;

use super::page::Page;

pub(crate) fn fill(page: &mut Page, vitals: &Vitals) {
    let Vitals { disk, traffic, repair, .. } = vitals;
    for (name, help, value) in [
        ("serving", "Whether the cluster trusts this node", vitals.is_trusted.into()),
        ("has_leader", "Whether a leader has called lately", vitals.has_leader.into()),
        ("is_leader", "Whether this node leads", vitals.space.is_some().into()),
        ("cluster_level", "The cluster's level, as far as this node knows", vitals.level.0.into()),
        ("unreachable_peers", "Nodes that did not answer the last comparison", repair.unheard.len() as u64),
        ("missing_elements", "Elements that this node has yet to restore", repair.missing_blocks),
        ("lost_blocks", "Blocks that too few nodes have elements of", repair.lost_blocks),
        ("element_bytes", "Elements in use", disk.element_bytes),
        ("stored_bytes", "Segment files", disk.stored_bytes),
        ("disk_free_bytes", "Free on the node's filesystem", disk.free_bytes),
        ("disk_size_bytes", "The size of the node's filesystem", disk.total_bytes),
    ] {
        page.gauge(&format!("casfs_node_{name}"), help, value);
    }
    page.counter(
        "casfs_node_restored_elements",
        "Elements rebuilt or moved here",
        repair.restored_blocks as f64,
    );
    page.counter("casfs_node_received_bytes", "Elements received", traffic.element_bytes_in as f64);
    page.counter("casfs_node_sent_bytes", "Elements sent", traffic.element_bytes_out as f64);
    if let Some(space) = vitals.space {
        page.gauge("casfs_volume_free_bytes", "Room for file data", space.free_bytes);
        page.gauge("casfs_volume_size_bytes", "That, and what is used", space.total_bytes);
        page.gauge("casfs_volume_inodes", "Files, directories and links", space.inodes);
    }
    if let Some(summary) = vitals.summary {
        for (name, help, value) in [
            ("snapshots", "Snapshots that can be read", summary.snapshots),
            ("snapshots_being_deleted", "Snapshots whose space has yet to return", summary.deleted_snapshots),
            ("snapshots_due", "Snapshots that the schedule has yet to take", summary.due_snapshots),
            (
                "shared_blocks",
                "Blocks that are kept for snapshots or mapped by clones",
                summary.shared_blocks,
            ),
            ("quotas", "Directories with a quota", summary.quotas),
            ("nearly_full_quotas", "Quotas of which a tenth or less is left", summary.nearly_full_quotas),
        ] {
            page.gauge(&format!("casfs_volume_{name}"), help, value);
        }
    }
}
