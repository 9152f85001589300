# Alerting rules for the metrics of `regenfs exporter`. List this file under
# rule_files in prometheus.yml.
groups:
  - name: regenfs
    rules:
      - alert: RegenfsDamaged
        expr: regenfs_state{state="damaged"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Some data of pool {{ $labels.pool }} cannot be read; run `regenfs status`.
      - alert: RegenfsNoRedundancy
        expr: regenfs_tolerates_disks == 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: Pool {{ $labels.pool }} survives no further loss.
      - alert: RegenfsDiskFailed
        expr: regenfs_disk_state{state=~"missing|failed|hung|read-only"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Slot {{ $labels.slot }} at {{ $labels.path }} is {{ $labels.state }}; `regenfs status` names its drive.
      - alert: RegenfsDiskRetired
        expr: regenfs_awaited_disks > 0
        labels: {severity: warning}
        annotations:
          summary: Pool {{ $labels.pool }} does without a disk that went missing; replace it.
      - alert: RegenfsDiskErrors
        expr: increase(regenfs_disk_errors_total[1d]) > 0
        labels: {severity: warning}
        annotations:
          summary: Slot {{ $labels.slot }} at {{ $labels.path }} has had {{ $labels.kind }} errors within a day.
      - alert: RegenfsDiskSlow
        expr: avg_over_time(regenfs_disk_slow[30m]) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Slot {{ $labels.slot }} at {{ $labels.path }} is far slower than the other disks.
      - alert: RegenfsNearlyFull
        expr: regenfs_used_bytes / (regenfs_used_bytes + regenfs_available_bytes) >= 0.9
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Pool {{ $labels.pool }} is {{ $value | humanizePercentage }} full.
      - alert: RegenfsJobStuck
        expr: regenfs_job_blocked == 1
        for: 12h
        labels: {severity: warning}
        annotations:
          summary: The {{ $labels.kind }} of pool {{ $labels.pool }} has been paused or held up for 12 hours.
      - alert: RegenfsScrubOverdue
        expr: time() - regenfs_last_scrub_timestamp_seconds > 40 * 86400 unless on (pool) regenfs_job_size_bytes{kind="scrub"}
        for: 1d
        labels: {severity: warning}
        annotations:
          summary: Pool {{ $labels.pool }} has had no scrub for 40 days, or none at all.
      - alert: RegenfsScrubLeftDamage
        expr: regenfs_last_scrub_unrepaired > 0
        labels: {severity: critical}
        annotations:
          summary: The last scrub of pool {{ $labels.pool }} could not repair everything.
      - alert: RegenfsDaemonSilent
        expr: regenfs_silent == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The daemon of {{ $labels.mountpoint }} does not answer; mount the pool again.
      - alert: RegenfsPoolGone
        expr: max by (pool, name) (max_over_time(regenfs_info[1d])) unless on (pool) regenfs_info
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Pool {{ $labels.name }} was mounted within the last day, and no longer reports.
