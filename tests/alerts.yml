# For `promtool test rules`.
rule_files: [../deploy/alerts.yml]
tests:
  - name: a node that is down for long is a ticket, and no page
    interval: 1m
    input_series:
      - {series: 'up{job="dstore", instance="a"}', values: 1+0x60}
      - {series: 'up{job="dstore", instance="b"}', values: 0+0x60}
      - {series: 'dstore_cluster_available{job="dstore", instance="a"}', values: 1+0x60}
      - {series: 'dstore_cluster_needs_person{job="dstore", instance="a"}', values: 1+0x60}
      - {series: 'dstore_brick_online{job="dstore", instance="a", brick="b"}', values: 0+0x60}
      - {series: 'dstore_calls_total{job="dstore", outcome="ok"}', values: 0+1000x60}
      - {series: 'dstore_calls_total{job="dstore", outcome="unknown"}', values: 0+1x60}
    alert_rule_test:
      - {eval_time: 50m, alertname: DStoreUnavailable, exp_alerts: []}
      - {eval_time: 50m, alertname: DStoreCallsFail, exp_alerts: []}
      - eval_time: 50m
        alertname: DStoreNeedsPerson
        exp_alerts:
          - exp_labels: {job: dstore, severity: ticket}
            exp_annotations: {summary: "The cluster cannot mend something by itself. `dstore status` says what."}
      - eval_time: 50m
        alertname: DStoreBrickOut
        exp_alerts:
          - exp_labels: {job: dstore, brick: b, severity: ticket}
            exp_annotations: {summary: "b is mostly out, so its keys have a copy less."}
  - name: a lost quorum pages
    interval: 1m
    input_series:
      - {series: 'dstore_cluster_available{job="dstore", instance="a"}', values: 0+0x60}
      - {series: 'dstore_calls_total{job="dstore", outcome="unavailable"}', values: 0+10x60}
    alert_rule_test:
      - eval_time: 10m
        alertname: DStoreUnavailable
        exp_alerts:
          - exp_labels: {job: dstore, severity: page}
            exp_annotations: {summary: "No node can read and write every key. Run `dstore status`."}
      - eval_time: 10m
        alertname: DStoreCallsFail
        exp_alerts:
          - exp_labels: {job: dstore, severity: page}
            exp_annotations: {summary: "Over 1% of calls fail, from overload, full disks or a split network."}
  - name: one missed backup is nothing, and two are a ticket
    interval: 1m
    input_series:
      - {series: 'dstore_backup_age_seconds{job="dstore", instance="a"}', values: 0+60x200}
      - {series: 'dstore_backup_interval_seconds{job="dstore", instance="a"}', values: 3600+0x200}
    alert_rule_test:
      - {eval_time: 110m, alertname: DStoreBackupIsOld, exp_alerts: []}
      - eval_time: 140m
        alertname: DStoreBackupIsOld
        exp_alerts:
          - exp_labels: {job: dstore, severity: ticket}
            exp_annotations: {summary: "Two backups in a row are missing. `dstore status` says why."}
