# Prometheus alert rules. They expect the nodes to be scraped as the job "casfs-node".
groups:
  - name: casfs
    rules:
      - alert: CasfsNodeDown
        expr: up{job="casfs-node"} == 0 or casfs_node_serving == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not serve. Start it again, or replace it."
      - alert: CasfsSeveralNodesUnreachable
        expr: min by (cluster) (casfs_node_unreachable_peers) > 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "More than one node is out of reach, so writes may be waiting. See `casfs status`."
      - alert: CasfsNoLeader
        expr: max by (cluster) (casfs_node_has_leader) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The cluster has no leader, and all calls wait. Start the nodes that are down."
      - alert: CasfsBlocksLost
        expr: casfs_node_lost_blocks > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Some blocks cannot be rebuilt. `casfs check` names their files."
      - alert: CasfsRepairStuck
        expr: min_over_time(casfs_node_missing_elements[30m]) > 0 and increase(casfs_node_restored_elements_total[30m]) == 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} lacks elements and restores none. See `casfs status`."
      - alert: CasfsVolumeNearlyFull
        expr: casfs_volume_free_bytes / casfs_volume_size_bytes < 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Less than a tenth of the volume is free. Delete snapshots, remove files, or add a node."
      - alert: CasfsSnapshotOverdue
        expr: casfs_volume_snapshots_due > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The schedule cannot take a snapshot. See `casfs status`."
      - alert: CasfsQuotaNearlyFull
        expr: casfs_volume_nearly_full_quotas > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "A tenth or less of some quota is left. `casfs quota list` shows which."
      - alert: CasfsMountCutOff
        expr: casfs_mount_connected == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The mount {{ $labels.instance }} does not reach the leader, and its calls wait."
      - alert: CasfsMountExpelled
        expr: increase(casfs_mount_expulsions_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The mount {{ $labels.instance }} was expelled, and may have lost unsynced changes."
