# promtool test rules regenfs.rules.test.yml
# Each alert is looked at once when it must be quiet, and once when it must fire.
rule_files: [regenfs.rules.yml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - {series: 'regenfs_state{pool="p",state="damaged"}', values: 0x9 1x9}
      - {series: 'regenfs_state{pool="p",state="degraded"}', values: 1x9 0x9}
    alert_rule_test:
      - {alertname: RegenfsDamaged, eval_time: 9m}
      - alertname: RegenfsDamaged
        eval_time: 12m
        exp_alerts:
          - exp_labels: {pool: p, state: damaged, severity: critical}
            exp_annotations:
              summary: Some data of pool p cannot be read; run `regenfs status`.
  - interval: 1m
    input_series:
      - {series: 'regenfs_tolerates_disks{pool="p"}', values: 2 0x4 1x9 0x19}
    alert_rule_test:
      - {alertname: RegenfsNoRedundancy, eval_time: 15m}
      - alertname: RegenfsNoRedundancy
        eval_time: 30m
        exp_alerts:
          - exp_labels: {pool: p, severity: critical}
            exp_annotations:
              summary: Pool p survives no further loss.
  - interval: 1m
    input_series:
      - {series: 'regenfs_disk_state{pool="p",slot="2",path="/mnt/disk3",state="behind"}', values: 1x9 0x9}
      - {series: 'regenfs_disk_state{pool="p",slot="2",path="/mnt/disk3",state="missing"}', values: 0x9 1x9}
    alert_rule_test:
      - {alertname: RegenfsDiskFailed, eval_time: 12m}
      - alertname: RegenfsDiskFailed
        eval_time: 16m
        exp_alerts:
          - exp_labels: {pool: p, slot: "2", path: /mnt/disk3, state: missing, severity: warning}
            exp_annotations:
              summary: Slot 2 at /mnt/disk3 is missing; `regenfs status` names its drive.
  - interval: 1m
    input_series:
      - {series: 'regenfs_awaited_disks{pool="p"}', values: 0x4 1x4}
    alert_rule_test:
      - {alertname: RegenfsDiskRetired, eval_time: 4m}
      - alertname: RegenfsDiskRetired
        eval_time: 6m
        exp_alerts:
          - exp_labels: {pool: p, severity: warning}
            exp_annotations:
              summary: Pool p does without a disk that went missing; replace it.
  - interval: 1m
    input_series:
      - {series: 'regenfs_disk_errors_total{pool="p",slot="2",path="/mnt/disk3",kind="checksum"}', values: 7x9 0x9 10x9}
    alert_rule_test:
      - {alertname: RegenfsDiskErrors, eval_time: 19m}
      - alertname: RegenfsDiskErrors
        eval_time: 21m
        exp_alerts:
          - exp_labels: {pool: p, slot: "2", path: /mnt/disk3, kind: checksum, severity: warning}
            exp_annotations:
              summary: Slot 2 at /mnt/disk3 has had checksum errors within a day.
  - interval: 1m
    input_series:
      - {series: 'regenfs_disk_slow{pool="p",slot="2",path="/mnt/disk3"}', values: 0x29 1x4 0x29 1x39}
    alert_rule_test:
      - {alertname: RegenfsDiskSlow, eval_time: 45m}
      - alertname: RegenfsDiskSlow
        eval_time: 100m
        exp_alerts:
          - exp_labels: {pool: p, slot: "2", path: /mnt/disk3, severity: warning}
            exp_annotations:
              summary: Slot 2 at /mnt/disk3 is far slower than the other disks.
  - interval: 1m
    input_series:
      - {series: 'regenfs_used_bytes{pool="p"}', values: 89x39 92x39}
      - {series: 'regenfs_available_bytes{pool="p"}', values: 11x39 8x39}
    alert_rule_test:
      - {alertname: RegenfsNearlyFull, eval_time: 39m}
      - alertname: RegenfsNearlyFull
        eval_time: 75m
        exp_alerts:
          - exp_labels: {pool: p, severity: warning}
            exp_annotations:
              summary: Pool p is 92% full.
  - interval: 1m
    input_series:
      - {series: 'regenfs_job_blocked{pool="p",kind="rebuild"}', values: 0x59 1x799}
    alert_rule_test:
      - {alertname: RegenfsJobStuck, eval_time: 12h}
      - alertname: RegenfsJobStuck
        eval_time: 14h
        exp_alerts:
          - exp_labels: {pool: p, kind: rebuild, severity: warning}
            exp_annotations:
              summary: The rebuild of pool p has been paused or held up for 12 hours.
  - interval: 1m
    input_series:
      - {series: 'regenfs_last_scrub_timestamp_seconds{pool="p"}', values: -4000000x3200}
      - {series: 'regenfs_job_size_bytes{pool="p",kind="scrub"}', values: 9x1599}
    alert_rule_test:
      - {alertname: RegenfsScrubOverdue, eval_time: 26h}
      - alertname: RegenfsScrubOverdue
        eval_time: 52h
        exp_alerts:
          - exp_labels: {pool: p, severity: warning}
            exp_annotations:
              summary: Pool p has had no scrub for 40 days, or none at all.
  - interval: 1m
    input_series:
      - {series: 'regenfs_last_scrub_unrepaired{pool="p"}', values: 0x4 3x4}
    alert_rule_test:
      - {alertname: RegenfsScrubLeftDamage, eval_time: 4m}
      - alertname: RegenfsScrubLeftDamage
        eval_time: 6m
        exp_alerts:
          - exp_labels: {pool: p, severity: critical}
            exp_annotations:
              summary: The last scrub of pool p could not repair everything.
  - interval: 1m
    input_series:
      - {series: 'regenfs_silent{mountpoint="/mnt/pool"}', values: _x5 1x9}
    alert_rule_test:
      - {alertname: RegenfsDaemonSilent, eval_time: 6m}
      - alertname: RegenfsDaemonSilent
        eval_time: 8m
        exp_alerts:
          - exp_labels: {mountpoint: /mnt/pool, severity: critical}
            exp_annotations:
              summary: The daemon of /mnt/pool does not answer; mount the pool again.
  - interval: 1m
    input_series:
      - {series: 'regenfs_info{pool="p",name="tank"}', values: 1x59}
    alert_rule_test:
      - {alertname: RegenfsPoolGone, eval_time: 59m}
      - alertname: RegenfsPoolGone
        eval_time: 90m
        exp_alerts:
          - exp_labels: {pool: p, name: tank, severity: warning}
            exp_annotations:
              summary: Pool tank was mounted within the last day, and no longer reports.
