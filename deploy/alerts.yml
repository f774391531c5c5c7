# Prometheus alert rules. The cluster mends most things by itself, so only `page` is worth a night's
# sleep; `ticket` can wait for the morning. Scrape every node's /metrics in a job named `dstore`.
groups:
  - name: dstore
    rules:
      - alert: DStoreUnavailable
        expr: max by (job) (dstore_cluster_available) == 0 or max by (job) (up{job="dstore"}) == 0
        for: 1m
        labels: {severity: page}
        annotations:
          summary: No node can read and write every key. Run `dstore status`.
      - alert: DStoreCallsFail
        expr: |
          sum by (job) (rate(dstore_calls_total{outcome=~"unavailable|unknown"}[2m]))
            > 0.01 * sum by (job) (rate(dstore_calls_total[2m]))
        for: 5m
        labels: {severity: page}
        annotations:
          summary: Over 1% of calls fail, from overload, full disks or a split network.
      - alert: DStoreNeedsPerson
        expr: max by (job) (dstore_cluster_needs_person) > 0
        for: 10m
        labels: {severity: ticket}
        annotations:
          summary: The cluster cannot mend something by itself. `dstore status` says what.
      - alert: DStoreBrickOut
        expr: max by (job, brick) (avg_over_time(dstore_brick_online[10m])) < 0.5
        for: 30m
        labels: {severity: ticket}
        annotations:
          summary: "{{ $labels.brick }} is mostly out, so its keys have a copy less."
      - alert: DStoreBrickKeepsRestarting
        expr: |
          sum by (job, brick) (increase(dstore_brick_restarts_total{cause!~"operator|rejuvenation|fault"}[1h])) > 10
        labels: {severity: ticket}
        annotations:
          summary: "{{ $labels.brick }} fails again and again. `dstore events` says why."
      - alert: DStoreReplicaLags
        expr: dstore_brick_behind_keys > 1000 and deriv(dstore_brick_behind_keys[10m]) >= 0
        for: 30m
        labels: {severity: ticket}
        annotations:
          summary: "{{ $labels.brick }} has missed writes, and is not catching up."
      - alert: DStoreDiskFilling
        # Giving space back needs as much room as the live data takes.
        expr: |
          dstore_brick_disk_free_bytes < dstore_brick_data_bytes
            or predict_linear(dstore_brick_disk_free_bytes[6h], 2 * 86400) < 0
        for: 1h
        labels: {severity: ticket}
        annotations:
          summary: "{{ $labels.brick }} is running out of disk. Free some, or add a brick."
      - alert: DStoreBackupIsOld
        expr: max by (job) (dstore_backup_age_seconds) > 2 * max by (job) (dstore_backup_interval_seconds)
        for: 10m
        labels: {severity: ticket}
        annotations:
          summary: Two backups in a row are missing. `dstore status` says why.
      - alert: DStoreCertificateExpires
        expr: dstore_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        labels: {severity: ticket}
        annotations:
          summary: "The certificate of {{ $labels.instance }} expires within 30 days."
