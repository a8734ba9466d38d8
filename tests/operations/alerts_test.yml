# For `promtool test rules`. Samples are a minute apart, and `0x9` is ten zeros.
rule_files:
  - ../../config/alerts.yml
evaluation_interval: 1m

tests:
  - name: one fault of each kind fires at once, and then clears
    interval: 1m
    input_series:
      - series: bus_audit_healthy{job="bus-auditd", instance="a"}
        values: 1x60
      - series: bus_audit_duplicates_allowed{job="bus-auditd", instance="a", flow="f", point="p"}
        values: 0x30
      - series: bus_audit_overall_status{job="bus-auditd", instance="a", flow="f", point="p", status="mismatch"}
        values: 0x9 1x20
      - series: bus_audit_missing{job="bus-auditd", instance="a", flow="f", point="p"}
        values: 0x9 1x20
      - series: bus_audit_late_total{job="bus-auditd", instance="a", flow="f", point="p"}
        values: 0x30
      - series: bus_audit_lost_total{job="bus-auditd", instance="a", flow="f", point="p"}
        values: 0x9 1x20
      - series: bus_audit_corrupted_total{job="bus-auditd", instance="a", flow="f", point="p"}
        values: 0x9 1x20
      - series: bus_audit_unbalanced_total{job="bus-auditd", instance="a", flow="f", point="p"}
        values: 0x9 1x20
      - series: bus_audit_duplicated_total{job="bus-auditd", instance="a", flow="f", point="p"}
        values: 0x9 1x20
      - series: bus_audit_unexpected_total{job="bus-auditd", instance="a", flow="f", point="p"}
        values: 0x9 1x20
      - series: bus_audit_reordered_total{job="bus-auditd", instance="a", flow="f", point="p"}
        values: 0x9 1x20
    alert_rule_test:
      - eval_time: 10m
        alertname: BusAuditLost
        exp_alerts:
          - exp_labels: {job: bus-auditd, instance: a, flow: f, point: p, severity: critical}
            exp_annotations: {summary: "f/p: messages did not arrive within the deadline", runbook: "docs/runbook.md#lost"}
      - eval_time: 10m
        alertname: BusAuditCorrupted
        exp_alerts:
          - exp_labels: {job: bus-auditd, instance: a, flow: f, point: p, severity: critical}
            exp_annotations: {summary: "f/p: messages arrived changed", runbook: "docs/runbook.md#corrupted"}
      - eval_time: 10m
        alertname: BusAuditUnbalanced
        exp_alerts:
          - exp_labels: {job: bus-auditd, instance: a, flow: f, point: p, severity: critical}
            exp_annotations: {summary: "f/p: what arrived differs from what was sent", runbook: "docs/runbook.md#unbalanced"}
      - eval_time: 10m
        alertname: BusAuditDuplicated
        exp_alerts:
          - exp_labels: {job: bus-auditd, instance: a, flow: f, point: p, severity: warning}
            exp_annotations: {summary: "f/p: messages arrived more than once", runbook: "docs/runbook.md#duplicated"}
      - eval_time: 10m
        alertname: BusAuditUnexpected
        exp_alerts:
          - exp_labels: {job: bus-auditd, instance: a, flow: f, point: p, severity: warning}
            exp_annotations: {summary: "f/p: messages arrived that were never sent", runbook: "docs/runbook.md#unexpected"}
      - eval_time: 10m
        alertname: BusAuditReordered
        exp_alerts:
          - exp_labels: {job: bus-auditd, instance: a, flow: f, point: p, severity: warning}
            exp_annotations: {summary: "f/p: messages arrived out of order", runbook: "docs/runbook.md#reordered"}
    promql_expr_test:
      - {eval_time: 9m, expr: 'count_over_time(ALERTS{alertstate="firing"}[9m])', exp_samples: []}
      - {eval_time: 16m, expr: 'ALERTS{alertstate="firing"}', exp_samples: []}

  - name: faults clear as soon as they are withdrawn or acknowledged
    interval: 1m
    input_series:
      - series: bus_audit_healthy{job="bus-auditd", instance="a"}
        values: 1x60
      - series: bus_audit_lost_total{job="bus-auditd", instance="a", flow="f", point="p"}
        values: 0x9 1x20
      - series: bus_audit_corrupted_total{job="bus-auditd", instance="a", flow="f", point="p"}
        values: 0x9 1x20
      - series: bus_audit_unbalanced_total{job="bus-auditd", instance="a", flow="f", point="p"}
        values: 0x9 1x20
      - series: bus_audit_duplicated_total{job="bus-auditd", instance="a", flow="f", point="p"}
        values: 0x9 1x20
      - series: bus_audit_unexpected_total{job="bus-auditd", instance="a", flow="f", point="p"}
        values: 0x9 1x20
      - series: bus_audit_reordered_total{job="bus-auditd", instance="a", flow="f", point="p"}
        values: 0x9 1x20
      - series: bus_audit_overall_status{job="bus-auditd", instance="a", flow="f", point="p", status="mismatch"}
        values: 0x9 1 0x19
    promql_expr_test:
      - eval_time: 10m
        expr: count by (alertname) (ALERTS{alertstate="firing"})
        exp_samples:
          - {labels: '{alertname="BusAuditLost"}', value: 1}
          - {labels: '{alertname="BusAuditCorrupted"}', value: 1}
          - {labels: '{alertname="BusAuditUnbalanced"}', value: 1}
          - {labels: '{alertname="BusAuditDuplicated"}', value: 1}
          - {labels: '{alertname="BusAuditUnexpected"}', value: 1}
          - {labels: '{alertname="BusAuditReordered"}', value: 1}
      - {eval_time: 11m, expr: 'ALERTS{alertstate="firing"}', exp_samples: []}

  - name: a loss that is withdrawn between two scrapes is quiet
    interval: 1m
    input_series:
      - series: bus_audit_healthy{job="bus-auditd", instance="a"}
        values: 1x60
      - series: bus_audit_lost_total{job="bus-auditd", instance="a", flow="f", point="p"}
        values: 0x9 1x20
      - series: bus_audit_overall_status{job="bus-auditd", instance="a", flow="f", point="p", status="mismatch"}
        values: 0x30
    promql_expr_test:
      - {eval_time: 30m, expr: 'count_over_time(ALERTS{alertstate="firing"}[30m])', exp_samples: []}

  - name: a withdrawn loss clears while an older fault stands
    interval: 1m
    input_series:
      - series: bus_audit_healthy{job="bus-auditd", instance="a"}
        values: 1x60
      - series: bus_audit_lost_total{job="bus-auditd", instance="a", flow="f", point="p"}
        values: 0x9 1x20
      - series: bus_audit_late_total{job="bus-auditd", instance="a", flow="f", point="p"}
        values: 0x30
      - series: bus_audit_missing{job="bus-auditd", instance="a", flow="f", point="p"}
        values: 0x9 1 0x19
      - series: bus_audit_overall_status{job="bus-auditd", instance="a", flow="f", point="p", status="mismatch"}
        values: 1x30
    promql_expr_test:
      - eval_time: 10m
        expr: count by (alertname) (ALERTS{alertstate="firing"})
        exp_samples:
          - {labels: '{alertname="BusAuditLost"}', value: 1}
      - {eval_time: 11m, expr: 'ALERTS{alertstate="firing"}', exp_samples: []}

  - name: a message that was really late fires, though no scrape saw it missing
    interval: 1m
    input_series:
      - series: bus_audit_healthy{job="bus-auditd", instance="a"}
        values: 1x60
      - series: bus_audit_lost_total{job="bus-auditd", instance="a", flow="f", point="p"}
        values: 0x9 1x20
      - series: bus_audit_late_total{job="bus-auditd", instance="a", flow="f", point="p"}
        values: 0x9 1x20
      - series: bus_audit_missing{job="bus-auditd", instance="a", flow="f", point="p"}
        values: 0x30
      - series: bus_audit_overall_status{job="bus-auditd", instance="a", flow="f", point="p", status="mismatch"}
        values: 0x9 1x20
    promql_expr_test:
      - eval_time: 10m
        expr: count by (alertname) (ALERTS{alertstate="firing"})
        exp_samples:
          - {labels: '{alertname="BusAuditLost"}', value: 1}
      - eval_time: 13m
        expr: count by (alertname) (ALERTS{alertstate="firing"})
        exp_samples:
          - {labels: '{alertname="BusAuditLost"}', value: 1}
      - {eval_time: 16m, expr: 'ALERTS{alertstate="firing"}', exp_samples: []}

  - name: a failed scrape does not clear a fault
    interval: 1m
    input_series:
      - series: bus_audit_healthy{job="bus-auditd", instance="a"}
        values: 1x60
      - series: bus_audit_lost_total{job="bus-auditd", instance="a", flow="f", point="p"}
        values: 0x9 1 stale 1x18
      - series: bus_audit_overall_status{job="bus-auditd", instance="a", flow="f", point="p", status="mismatch"}
        values: 0x9 1 stale 1x18
    promql_expr_test:
      - eval_time: 11m
        expr: count by (alertname) (ALERTS{alertstate="firing"})
        exp_samples:
          - {labels: '{alertname="BusAuditLost"}', value: 1}

  - name: stored totals, and restarts with and without them, are quiet
    interval: 1m
    input_series:
      - series: bus_audit_healthy{job="bus-auditd", instance="a"}
        values: 1x60
      - series: bus_audit_lost_total{job="bus-auditd", instance="a", flow="f", point="p"}
        values: _x3 7x5 stale 7x5 stale 0x20
      - series: bus_audit_overall_status{job="bus-auditd", instance="a", flow="f", point="p", status="mismatch"}
        values: 1x30
      - series: up{job="bus-auditd", instance="a"}
        values: 1x8 0 1x5 0 1x20
    promql_expr_test:
      - {eval_time: 30m, expr: 'count_over_time(ALERTS{alertstate="firing"}[30m])', exp_samples: []}

  - name: allowed duplicates are quiet, even once a reload forbids them
    interval: 1m
    input_series:
      - series: bus_audit_healthy{job="bus-auditd", instance="a"}
        values: 1x60
      - series: bus_audit_duplicated_total{job="bus-auditd", instance="a", flow="f", point="p"}
        values: 0+5x10 50x20
      - series: bus_audit_duplicates_allowed{job="bus-auditd", instance="a", flow="f", point="p"}
        values: 1x10 0x20
      - series: bus_audit_overall_status{job="bus-auditd", instance="a", flow="f", point="p", status="mismatch"}
        values: 1x30
    promql_expr_test:
      - {eval_time: 30m, expr: 'count_over_time(ALERTS{alertstate="firing"}[30m])', exp_samples: []}

  - name: blindness at start-up is quiet
    interval: 1m
    input_series:
      - series: bus_audit_healthy{job="bus-auditd", instance="a"}
        values: 1x60
      - series: bus_audit_unverified_total{job="bus-auditd", instance="a", flow="f", point="p"}
        values: 0 40x30
      - series: bus_audit_status{job="bus-auditd", instance="a", flow="f", point="p", status="inconclusive"}
        values: 1x1 0x30
      - series: bus_audit_overall_status{job="bus-auditd", instance="a", flow="f", point="p", status="inconclusive"}
        values: 1x1 0x30
    promql_expr_test:
      - {eval_time: 30m, expr: 'count_over_time(ALERTS{alertstate="firing"}[30m])', exp_samples: []}

  - name: a long start-up that the daemon forgives is quiet
    interval: 1m
    input_series:
      - series: bus_audit_healthy{job="bus-auditd", instance="a"}
        values: 1x60
      - series: bus_audit_status{job="bus-auditd", instance="a", flow="f", point="p", status="inconclusive"}
        values: 1x20 0x10
      - series: bus_audit_overall_status{job="bus-auditd", instance="a", flow="f", point="p", status="inconclusive"}
        values: 1x1 0x28
      - series: bus_audit_overall_status{job="bus-auditd", instance="a", flow="f", point="p", status="match"}
        values: 0x1 1x28
    promql_expr_test:
      - {eval_time: 30m, expr: 'count_over_time(ALERTS{alertstate="firing"}[30m])', exp_samples: []}

  - name: a short blind span is quiet
    interval: 1m
    input_series:
      - series: bus_audit_healthy{job="bus-auditd", instance="a"}
        values: 1x60
      - series: bus_audit_status{job="bus-auditd", instance="a", flow="f", point="p", status="inconclusive"}
        values: 0x9 1x2 0x20
      - series: bus_audit_overall_status{job="bus-auditd", instance="a", flow="f", point="p", status="inconclusive"}
        values: 0x9 1x22
    promql_expr_test:
      - {eval_time: 30m, expr: 'count_over_time(ALERTS{alertstate="firing"}[30m])', exp_samples: []}

  - name: a point that is never seen is inconclusive
    interval: 1m
    input_series:
      - series: bus_audit_healthy{job="bus-auditd", instance="a"}
        values: 1x60
      - series: bus_audit_status{job="bus-auditd", instance="a", flow="f", point="p", status="inconclusive"}
        values: 1x30
      - series: bus_audit_overall_status{job="bus-auditd", instance="a", flow="f", point="p", status="inconclusive"}
        values: 1x30
    alert_rule_test:
      - eval_time: 5m
        alertname: BusAuditInconclusive
        exp_alerts:
          - exp_labels: {job: bus-auditd, instance: a, flow: f, point: p, status: inconclusive, severity: warning}
            exp_annotations: {summary: "f/p: the auditor cannot vouch for this point", runbook: "docs/runbook.md#inconclusive"}
    promql_expr_test:
      - {eval_time: 4m, expr: 'ALERTS{alertstate="firing"}', exp_samples: []}

  - name: a point that keeps dropping out is inconclusive
    interval: 1m
    input_series:
      - series: bus_audit_healthy{job="bus-auditd", instance="a"}
        values: 1x60
      - series: bus_audit_status{job="bus-auditd", instance="a", flow="f", point="p", status="inconclusive"}
        values: 1 1 1 0 1 1 1 0 1 1 1 0
      - series: bus_audit_overall_status{job="bus-auditd", instance="a", flow="f", point="p", status="mismatch"}
        values: 1x30
    alert_rule_test:
      - eval_time: 11m
        alertname: BusAuditInconclusive
        exp_alerts:
          - exp_labels: {job: bus-auditd, instance: a, flow: f, point: p, status: inconclusive, severity: warning}
            exp_annotations: {summary: "f/p: the auditor cannot vouch for this point", runbook: "docs/runbook.md#inconclusive"}

  - name: lag past the limit fires, and clears when the evidence is in
    interval: 1m
    input_series:
      - series: bus_audit_healthy{job="bus-auditd", instance="a"}
        values: 1x60
      - series: bus_audit_max_lag_seconds{job="bus-auditd", instance="a", flow="f", point="p"}
        values: 23x30
      - series: bus_audit_lag_seconds{job="bus-auditd", instance="a", flow="f", point="p"}
        values: 1x9 30+60x4 1x15
    promql_expr_test:
      - {eval_time: 11m, expr: 'count_over_time(ALERTS{alertstate="firing"}[11m])', exp_samples: []}
      - {eval_time: 15m, expr: 'ALERTS{alertstate="firing"}', exp_samples: []}
    alert_rule_test:
      - eval_time: 12m
        alertname: BusAuditLagging
        exp_alerts:
          - exp_labels: {job: bus-auditd, instance: a, flow: f, point: p, severity: warning}
            exp_annotations: {summary: "f/p: verdicts are 2m 30s behind", runbook: "docs/runbook.md#lag"}

  - name: a short wait, and lag that a long deadline allows, are quiet
    interval: 1m
    input_series:
      - series: bus_audit_healthy{job="bus-auditd", instance="a"}
        values: 1x60
      - series: bus_audit_max_lag_seconds{job="bus-auditd", instance="a", flow="f", point="p"}
        values: 1203x30
      - series: bus_audit_lag_seconds{job="bus-auditd", instance="a", flow="f", point="p"}
        values: 600x9 1210 1270 600x18
    promql_expr_test:
      - {eval_time: 30m, expr: 'count_over_time(ALERTS{alertstate="firing"}[30m])', exp_samples: []}

  - name: a probe that keeps falling behind is inconclusive, though overall recovers each time
    interval: 1m
    input_series:
      - series: bus_audit_healthy{job="bus-auditd", instance="a"}
        values: 1x60
      - series: bus_audit_status{job="bus-auditd", instance="a", flow="f", point="p", status="inconclusive"}
        values: 1 1 0 1 1 0 1 1 0 1 1 0
      - series: bus_audit_overall_status{job="bus-auditd", instance="a", flow="f", point="p", status="inconclusive"}
        values: 1 1 0 1 1 0 1 1 0 1 1 0
    promql_expr_test:
      - eval_time: 10m
        expr: count by (alertname) (ALERTS{alertstate="firing"})
        exp_samples:
          - {labels: '{alertname="BusAuditInconclusive"}', value: 1}

  - name: a flow goes silent
    interval: 1m
    input_series:
      - series: bus_audit_healthy{job="bus-auditd", instance="a"}
        values: 1x60
      - series: bus_audit_sent_total{job="bus-auditd", instance="a", flow="f", point="p"}
        values: 0+100x10 1000x50
      - series: bus_audit_status{job="bus-auditd", instance="a", flow="f", point="p", status="inconclusive"}
        values: 0x60
    alert_rule_test:
      - eval_time: 41m
        alertname: BusAuditSilent
        exp_alerts:
          - exp_labels: {job: bus-auditd, instance: a, flow: f, severity: warning}
            exp_annotations: {summary: "f: nothing has been sent for 30 minutes", runbook: "docs/runbook.md#idle"}
    promql_expr_test:
      - {eval_time: 38m, expr: 'count_over_time(ALERTS{alertstate="firing"}[38m])', exp_samples: []}

  - name: a flow that never had traffic is quiet
    interval: 1m
    input_series:
      - series: bus_audit_healthy{job="bus-auditd", instance="a"}
        values: 1x60
      - series: bus_audit_sent_total{job="bus-auditd", instance="a", flow="f", point="p"}
        values: 0x60
    promql_expr_test:
      - {eval_time: 60m, expr: 'count_over_time(ALERTS{alertstate="firing"}[60m])', exp_samples: []}

  - name: reports stop, which is no silent flow
    interval: 1m
    input_series:
      - series: bus_audit_healthy{job="bus-auditd", instance="a"}
        values: 1x10 0x50
      - series: bus_audit_sent_total{job="bus-auditd", instance="a", flow="f", point="p"}
        values: 0+100x10 1000x50
    alert_rule_test:
      - eval_time: 12m
        alertname: BusAuditNoReports
        exp_alerts:
          - exp_labels: {job: bus-auditd, instance: a, severity: critical}
            exp_annotations: {summary: "a: bus-auditd answers, but its reports have stopped", runbook: "docs/runbook.md#no-reports"}
    promql_expr_test:
      - {eval_time: 11m, expr: 'ALERTS{alertstate="firing"}', exp_samples: []}
      - {eval_time: 50m, expr: 'ALERTS{alertname="BusAuditSilent"}', exp_samples: []}

  - name: the daemon never answers, which is one alert
    interval: 1m
    input_series:
      - series: up{job="bus-auditd", instance="a"}
        values: 0x30
    alert_rule_test:
      - eval_time: 2m
        alertname: BusAuditDown
        exp_alerts:
          - exp_labels: {job: bus-auditd, instance: a, severity: critical}
            exp_annotations: {summary: "a: bus-auditd does not answer", runbook: "docs/runbook.md#no-reports"}
    promql_expr_test:
      - {eval_time: 1m, expr: 'ALERTS{alertstate="firing"}', exp_samples: []}
      - {eval_time: 20m, expr: 'ALERTS{alertname="BusAuditAbsent"}', exp_samples: []}

  - name: the daemon dies under another job name, beside a stranger
    interval: 1m
    input_series:
      - series: up{job="x", instance="a"}
        values: 1x5 0x30
      - series: bus_audit_healthy{job="x", instance="a"}
        values: 1x5 stale
      - series: up{job="node", instance="b"}
        values: 0x30
    alert_rule_test:
      - eval_time: 20m
        alertname: BusAuditDown
        exp_alerts:
          - exp_labels: {job: x, instance: a, severity: critical}
            exp_annotations: {summary: "a: bus-auditd does not answer", runbook: "docs/runbook.md#no-reports"}

  - name: the target goes away
    interval: 1m
    input_series:
      - series: bus_audit_healthy{job="bus-auditd", instance="a"}
        values: 1x5 stale
      - series: up{job="bus-auditd", instance="a"}
        values: 1x5 stale
    alert_rule_test:
      - eval_time: 17m
        alertname: BusAuditAbsent
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "Prometheus scrapes no bus-auditd", runbook: "docs/runbook.md#no-reports"}
    promql_expr_test:
      - {eval_time: 15m, expr: 'ALERTS{alertstate="firing"}', exp_samples: []}

  - name: a backlog that moves raises nothing, and one that stands still warns
    interval: 1m
    input_series:
      - series: bus_audit_healthy{instance="a"}
        values: 1x40
      - series: bus_audit_lag_seconds{flow="f", point="p"}
        values: 0+60x30 0x10
      - series: bus_audit_max_lag_seconds{flow="f", point="p"}
        values: 23x40
      - series: bus_audit_behind_seconds{flow="f", point="p"}
        values: 0+60x30 0x10
      - series: bus_audit_stalled_seconds{flow="f", point="p"}
        values: 1x19 60+60x10 0x10
    alert_rule_test:
      - eval_time: 26m
        alertname: BusAuditStalled
        exp_alerts:
          - exp_labels: {flow: f, point: p, severity: warning}
            exp_annotations:
              summary: "f/p: the receiver is behind, and has not moved for 7m 0s"
              runbook: "docs/runbook.md#behind"
    promql_expr_test:
      - {eval_time: 24m, expr: 'ALERTS{alertstate="firing"}', exp_samples: []}
      - {eval_time: 32m, expr: 'ALERTS{alertstate="firing"}', exp_samples: []}
