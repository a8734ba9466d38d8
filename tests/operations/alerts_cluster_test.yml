# For `promtool test rules`: the daemons a and b of the cluster c. Samples are a minute apart, `0x9` is
# ten zeros, `_x9` is nine scrapes without the series, and `stale` is the first such scrape.
#
# count_over_time(ALERTS) gives each alert that there ever was, and the minutes for which it fired.
rule_files:
  - ../../config/alerts.yml
evaluation_interval: 1m

tests:
  - name: stored totals on a new owner, and higher ones back on the old, are no new fault
    interval: 1m
    input_series:
      - series: bus_audit_cluster_info{job="bus-auditd", instance="a", pod="a", audit_cluster="c"}
        values: 1x60
      - series: bus_audit_cluster_info{job="bus-auditd", instance="b", pod="b", audit_cluster="c"}
        values: 1x60
      - series: bus_audit_lost_total{job="bus-auditd", instance="a", pod="a", flow="f", point="p"}
        values: 5x6 stale _x12 7x10
      - series: bus_audit_overall_status{job="bus-auditd", instance="a", pod="a", flow="f", point="p", status="mismatch"}
        values: 1x6 stale _x12 1x10
      - series: bus_audit_lost_total{job="bus-auditd", instance="b", pod="b", flow="f", point="p"}
        values: _x8 5x1 7x9 stale
      - series: bus_audit_overall_status{job="bus-auditd", instance="b", pod="b", flow="f", point="p", status="mismatch"}
        values: _x8 1x11 stale
      - series: bus_audit_last_found_timestamp_seconds{job="bus-auditd", instance="b", pod="b", flow="f", point="p", kind="lost"}
        values: _x10 600x9 stale
      - series: bus_audit_last_found_timestamp_seconds{job="bus-auditd", instance="a", pod="a", flow="f", point="p", kind="lost"}
        values: _x20 600x10
    promql_expr_test:
      - eval_time: 30m
        expr: sum without (alertstate) (count_over_time(ALERTS{alertstate="firing", alertname!="BusAuditAbsent"}[30m]))
        exp_samples:
          - labels: '{alertname="BusAuditLost", job="bus-auditd", audit_cluster="c", flow="f", point="p", severity="critical"}'
            value: 5

  - name: a fault just before a kill is one alert, through a gap and a new owner with no report yet
    interval: 1m
    input_series:
      - series: bus_audit_cluster_info{job="bus-auditd", instance="a", pod="a", audit_cluster="c"}
        values: 1x7 stale
      - series: bus_audit_cluster_info{job="bus-auditd", instance="b", pod="b", audit_cluster="c"}
        values: 1x60
      - series: bus_audit_lost_total{job="bus-auditd", instance="a", pod="a", flow="f", point="p"}
        values: 0x6 3 stale
      - series: bus_audit_overall_status{job="bus-auditd", instance="a", pod="a", flow="f", point="p", status="mismatch"}
        values: 0x6 1 stale
      - series: bus_audit_overall_status{job="bus-auditd", instance="a", pod="a", flow="f", point="p", status="match"}
        values: 1x6 0 stale
      - series: bus_audit_last_found_timestamp_seconds{job="bus-auditd", instance="a", pod="a", flow="f", point="p", kind="lost"}
        values: _x7 420 stale
      - series: bus_audit_lost_total{job="bus-auditd", instance="b", pod="b", flow="f", point="p"}
        values: _x9 3x12
      - series: bus_audit_overall_status{job="bus-auditd", instance="b", pod="b", flow="f", point="p", status="mismatch"}
        values: _x9 0 1x11
    promql_expr_test:
      - eval_time: 20m
        expr: sum without (alertstate) (count_over_time(ALERTS{alertstate="firing", alertname!="BusAuditAbsent"}[20m]))
        exp_samples:
          - labels: '{alertname="BusAuditLost", job="bus-auditd", audit_cluster="c", flow="f", point="p", severity="critical"}'
            value: 5
    alert_rule_test:
      - eval_time: 9m
        alertname: BusAuditLost
        exp_alerts:
          - exp_labels: {job: bus-auditd, audit_cluster: c, flow: f, point: p, severity: critical}
            exp_annotations: {summary: "f/p: messages did not arrive within the deadline", runbook: "docs/runbook.md#lost"}

  - name: faults during a move fire once, though only the new owner has them
    interval: 1m
    input_series:
      - series: bus_audit_cluster_info{job="bus-auditd", instance="a", pod="a", audit_cluster="c"}
        values: 1x60
      - series: bus_audit_cluster_info{job="bus-auditd", instance="b", pod="b", audit_cluster="c"}
        values: 1x60
      - series: bus_audit_lost_total{job="bus-auditd", instance="a", pod="a", flow="f", point="p"}
        values: 0x6 stale
      - series: bus_audit_lost_total{job="bus-auditd", instance="b", pod="b", flow="f", point="p"}
        values: _x8 1x12
      - series: bus_audit_corrupted_total{job="bus-auditd", instance="a", pod="a", flow="f", point="p"}
        values: 0x6 stale
      - series: bus_audit_corrupted_total{job="bus-auditd", instance="b", pod="b", flow="f", point="p"}
        values: _x8 1x12
      - series: bus_audit_unbalanced_total{job="bus-auditd", instance="a", pod="a", flow="f", point="p"}
        values: 0x6 stale
      - series: bus_audit_unbalanced_total{job="bus-auditd", instance="b", pod="b", flow="f", point="p"}
        values: _x8 1x12
      - series: bus_audit_duplicated_total{job="bus-auditd", instance="a", pod="a", flow="f", point="p"}
        values: 0x6 stale
      - series: bus_audit_duplicated_total{job="bus-auditd", instance="b", pod="b", flow="f", point="p"}
        values: _x8 1x12
      - series: bus_audit_unexpected_total{job="bus-auditd", instance="a", pod="a", flow="f", point="p"}
        values: 0x6 stale
      - series: bus_audit_unexpected_total{job="bus-auditd", instance="b", pod="b", flow="f", point="p"}
        values: _x8 1x12
      - series: bus_audit_reordered_total{job="bus-auditd", instance="a", pod="a", flow="f", point="p"}
        values: 0x6 stale
      - series: bus_audit_reordered_total{job="bus-auditd", instance="b", pod="b", flow="f", point="p"}
        values: _x8 1x12
      - series: bus_audit_overall_status{job="bus-auditd", instance="a", pod="a", flow="f", point="p", status="match"}
        values: 1x6 stale
      - series: bus_audit_overall_status{job="bus-auditd", instance="a", pod="a", flow="f", point="p", status="mismatch"}
        values: 0x6 stale
      - series: bus_audit_overall_status{job="bus-auditd", instance="b", pod="b", flow="f", point="p", status="mismatch"}
        values: _x8 1x12
    promql_expr_test:
      - eval_time: 20m
        expr: sum without (alertstate) (count_over_time(ALERTS{alertstate="firing", alertname!="BusAuditAbsent"}[20m]))
        exp_samples:
          - labels: '{alertname="BusAuditLost", job="bus-auditd", audit_cluster="c", flow="f", point="p", severity="critical"}'
            value: 5
          - labels: '{alertname="BusAuditCorrupted", job="bus-auditd", audit_cluster="c", flow="f", point="p", severity="critical"}'
            value: 5
          - labels: '{alertname="BusAuditUnbalanced", job="bus-auditd", audit_cluster="c", flow="f", point="p", severity="critical"}'
            value: 5
          - labels: '{alertname="BusAuditDuplicated", job="bus-auditd", audit_cluster="c", flow="f", point="p", severity="warning"}'
            value: 5
          - labels: '{alertname="BusAuditUnexpected", job="bus-auditd", audit_cluster="c", flow="f", point="p", severity="warning"}'
            value: 5
          - labels: '{alertname="BusAuditReordered", job="bus-auditd", audit_cluster="c", flow="f", point="p", severity="warning"}'
            value: 5

  - name: a daemon that wakes with an older status does not interrupt an alert
    interval: 1m
    input_series:
      - series: bus_audit_cluster_info{job="bus-auditd", instance="a", pod="a", audit_cluster="c"}
        values: 1x60
      - series: bus_audit_cluster_info{job="bus-auditd", instance="b", pod="b", audit_cluster="c"}
        values: 1x60
      - series: bus_audit_lost_total{job="bus-auditd", instance="a", pod="a", flow="f", point="p"}
        values: 0x5 stale _x2 0 stale
      - series: bus_audit_overall_status{job="bus-auditd", instance="a", pod="a", flow="f", point="p", status="mismatch"}
        values: 0x5 stale _x2 0 stale
      - series: bus_audit_overall_status{job="bus-auditd", instance="a", pod="a", flow="f", point="p", status="match"}
        values: 1x5 stale _x2 1 stale
      - series: bus_audit_lost_total{job="bus-auditd", instance="b", pod="b", flow="f", point="p"}
        values: _x6 0 2x13
      - series: bus_audit_overall_status{job="bus-auditd", instance="b", pod="b", flow="f", point="p", status="mismatch"}
        values: _x6 0 1x13
      - series: bus_audit_overall_status{job="bus-auditd", instance="b", pod="b", flow="f", point="p", status="match"}
        values: _x6 1 0x13
    promql_expr_test:
      - eval_time: 20m
        expr: sum without (alertstate) (count_over_time(ALERTS{alertstate="firing", alertname!="BusAuditAbsent"}[20m]))
        exp_samples:
          - labels: '{alertname="BusAuditLost", job="bus-auditd", audit_cluster="c", flow="f", point="p", severity="critical"}'
            value: 5

  - name: an acknowledgement on the new owner clears it, and the old owner cannot bring it back
    interval: 1m
    input_series:
      - series: bus_audit_cluster_info{job="bus-auditd", instance="a", pod="a", audit_cluster="c"}
        values: 1x60
      - series: bus_audit_cluster_info{job="bus-auditd", instance="b", pod="b", audit_cluster="c"}
        values: 1x60
      - series: bus_audit_lost_total{job="bus-auditd", instance="a", pod="a", flow="f", point="p"}
        values: 0x5 2 stale _x2 2 stale
      - series: bus_audit_overall_status{job="bus-auditd", instance="a", pod="a", flow="f", point="p", status="mismatch"}
        values: 0x5 1 stale _x2 1 stale
      - series: bus_audit_lost_total{job="bus-auditd", instance="b", pod="b", flow="f", point="p"}
        values: _x7 2x13
      - series: bus_audit_overall_status{job="bus-auditd", instance="b", pod="b", flow="f", point="p", status="mismatch"}
        values: _x7 1 0x12
      - series: bus_audit_overall_status{job="bus-auditd", instance="b", pod="b", flow="f", point="p", status="match"}
        values: _x7 0 1x12
    promql_expr_test:
      - eval_time: 20m
        expr: sum without (alertstate) (count_over_time(ALERTS{alertstate="firing", alertname!="BusAuditAbsent"}[20m]))
        exp_samples:
          - labels: '{alertname="BusAuditLost", job="bus-auditd", audit_cluster="c", flow="f", point="p", severity="critical"}'
            value: 2

  - name: so it does when the old owner is never marked stale
    interval: 1m
    input_series:
      - series: bus_audit_cluster_info{job="bus-auditd", instance="a", pod="a", audit_cluster="c"}
        values: 1x60
      - series: bus_audit_cluster_info{job="bus-auditd", instance="b", pod="b", audit_cluster="c"}
        values: 1x60
      - series: bus_audit_lost_total{job="bus-auditd", instance="a", pod="a", flow="f", point="p"}
        values: 0x5 2
      - series: bus_audit_overall_status{job="bus-auditd", instance="a", pod="a", flow="f", point="p", status="mismatch"}
        values: 0x5 1
      - series: bus_audit_lost_total{job="bus-auditd", instance="b", pod="b", flow="f", point="p"}
        values: _x7 2x13
      - series: bus_audit_overall_status{job="bus-auditd", instance="b", pod="b", flow="f", point="p", status="mismatch"}
        values: _x7 0x13
      - series: bus_audit_overall_status{job="bus-auditd", instance="b", pod="b", flow="f", point="p", status="match"}
        values: _x7 1x13
    promql_expr_test:
      - eval_time: 20m
        expr: sum without (alertstate) (count_over_time(ALERTS{alertstate="firing", alertname!="BusAuditAbsent"}[20m]))
        exp_samples:
          - labels: '{alertname="BusAuditLost", job="bus-auditd", audit_cluster="c", flow="f", point="p", severity="critical"}'
            value: 2

  - name: a loss withdrawn on the new owner clears while another fault stands
    interval: 1m
    input_series:
      - series: bus_audit_cluster_info{job="bus-auditd", instance="a", pod="a", audit_cluster="c"}
        values: 1x60
      - series: bus_audit_cluster_info{job="bus-auditd", instance="b", pod="b", audit_cluster="c"}
        values: 1x60
      - series: bus_audit_lost_total{job="bus-auditd", instance="a", pod="a", flow="f", point="p"}
        values: 0x5 2 stale
      - series: bus_audit_missing{job="bus-auditd", instance="a", pod="a", flow="f", point="p"}
        values: 0x5 2 stale
      - series: bus_audit_overall_status{job="bus-auditd", instance="a", pod="a", flow="f", point="p", status="mismatch"}
        values: 1x6 stale
      - series: bus_audit_lost_total{job="bus-auditd", instance="b", pod="b", flow="f", point="p"}
        values: _x7 2x8
      - series: bus_audit_missing{job="bus-auditd", instance="b", pod="b", flow="f", point="p"}
        values: _x7 2 0x7
      - series: bus_audit_overall_status{job="bus-auditd", instance="b", pod="b", flow="f", point="p", status="mismatch"}
        values: _x7 1x8
    promql_expr_test:
      - eval_time: 15m
        expr: sum without (alertstate) (count_over_time(ALERTS{alertstate="firing", alertname!="BusAuditAbsent"}[15m]))
        exp_samples:
          - labels: '{alertname="BusAuditLost", job="bus-auditd", audit_cluster="c", flow="f", point="p", severity="critical"}'
            value: 2

  - name: an older total and an old time of a fault, from a daemon that takes its flow back, are quiet
    interval: 1m
    input_series:
      - series: bus_audit_cluster_info{job="bus-auditd", instance="a", pod="a", audit_cluster="c"}
        values: 1x60
      - series: bus_audit_cluster_info{job="bus-auditd", instance="b", pod="b", audit_cluster="c"}
        values: 1x60
      - series: bus_audit_lost_total{job="bus-auditd", instance="b", pod="b", flow="f", point="p"}
        values: 7x9 stale
      - series: bus_audit_overall_status{job="bus-auditd", instance="b", pod="b", flow="f", point="p", status="mismatch"}
        values: 1x9 stale
      - series: bus_audit_lost_total{job="bus-auditd", instance="a", pod="a", flow="f", point="p"}
        values: _x10 5 7x9
      - series: bus_audit_overall_status{job="bus-auditd", instance="a", pod="a", flow="f", point="p", status="mismatch"}
        values: _x10 1x10
      - series: bus_audit_last_found_timestamp_seconds{job="bus-auditd", instance="a", pod="a", flow="f", point="p", kind="lost"}
        values: _x10 1x10
    promql_expr_test:
      - eval_time: 20m
        expr: sum without (alertstate) (count_over_time(ALERTS{alertstate="firing", alertname!="BusAuditAbsent"}[20m]))
        exp_samples: []

  - name: a fault fires though the total went back
    interval: 1m
    input_series:
      - series: bus_audit_cluster_info{job="bus-auditd", instance="a", pod="a", audit_cluster="c"}
        values: 1x60
      - series: bus_audit_cluster_info{job="bus-auditd", instance="b", pod="b", audit_cluster="c"}
        values: 1x60
      - series: bus_audit_lost_total{job="bus-auditd", instance="a", pod="a", flow="f", point="p"}
        values: 50x9 stale
      - series: bus_audit_overall_status{job="bus-auditd", instance="a", pod="a", flow="f", point="p", status="mismatch"}
        values: 1x9 stale
      - series: bus_audit_lost_total{job="bus-auditd", instance="b", pod="b", flow="f", point="p"}
        values: _x10 3x15
      - series: bus_audit_overall_status{job="bus-auditd", instance="b", pod="b", flow="f", point="p", status="mismatch"}
        values: _x10 1x15
      - series: bus_audit_last_found_timestamp_seconds{job="bus-auditd", instance="b", pod="b", flow="f", point="p", kind="lost"}
        values: _x10 600x15
    promql_expr_test:
      - eval_time: 25m
        expr: sum without (alertstate) (count_over_time(ALERTS{alertstate="firing", alertname!="BusAuditAbsent"}[25m]))
        exp_samples:
          - labels: '{alertname="BusAuditLost", job="bus-auditd", audit_cluster="c", flow="f", point="p", severity="critical"}'
            value: 5

  - name: allowed duplicates are quiet
    interval: 1m
    input_series:
      - series: bus_audit_cluster_info{job="bus-auditd", instance="a", pod="a", audit_cluster="c"}
        values: 1x60
      - series: bus_audit_cluster_info{job="bus-auditd", instance="b", pod="b", audit_cluster="c"}
        values: 1x60
      - series: bus_audit_duplicated_total{job="bus-auditd", instance="a", pod="a", flow="f", point="p"}
        values: 0+5x6 stale
      - series: bus_audit_duplicates_allowed{job="bus-auditd", instance="a", pod="a", flow="f", point="p"}
        values: 1x6 stale
      - series: bus_audit_overall_status{job="bus-auditd", instance="a", pod="a", flow="f", point="p", status="mismatch"}
        values: 1x6 stale
      - series: bus_audit_duplicated_total{job="bus-auditd", instance="b", pod="b", flow="f", point="p"}
        values: _x8 40+5x4
      - series: bus_audit_duplicates_allowed{job="bus-auditd", instance="b", pod="b", flow="f", point="p"}
        values: _x8 1x4
      - series: bus_audit_overall_status{job="bus-auditd", instance="b", pod="b", flow="f", point="p", status="mismatch"}
        values: _x8 1x4
    promql_expr_test:
      - eval_time: 12m
        expr: sum without (alertstate) (count_over_time(ALERTS{alertstate="firing", alertname!="BusAuditAbsent"}[12m]))
        exp_samples: []

  - name: lone daemons and another cluster with the same flow stay apart
    interval: 1m
    input_series:
      - series: bus_audit_cluster_info{job="bus-auditd", instance="a", pod="a", audit_cluster="c"}
        values: 1x60
      - series: bus_audit_cluster_info{job="bus-auditd", instance="b", pod="b", audit_cluster="d"}
        values: 1x60
      - series: bus_audit_lost_total{job="bus-auditd", instance="a", pod="a", flow="f", point="p"}
        values: 0x5 1x9
      - series: bus_audit_overall_status{job="bus-auditd", instance="a", pod="a", flow="f", point="p", status="mismatch"}
        values: 1x15
      - series: bus_audit_lost_total{job="bus-auditd", instance="b", pod="b", flow="f", point="p"}
        values: 9x15
      - series: bus_audit_overall_status{job="bus-auditd", instance="b", pod="b", flow="f", point="p", status="mismatch"}
        values: 1x15
      - series: bus_audit_lost_total{job="bus-auditd", instance="x", pod="x", flow="f", point="p"}
        values: 0x6 1x8
      - series: bus_audit_overall_status{job="bus-auditd", instance="x", pod="x", flow="f", point="p", status="mismatch"}
        values: 1x15
      - series: bus_audit_lost_total{job="bus-auditd", instance="y", pod="y", flow="f", point="p"}
        values: 4x7 5x7
      - series: bus_audit_overall_status{job="bus-auditd", instance="y", pod="y", flow="f", point="p", status="mismatch"}
        values: 1x15
    promql_expr_test:
      - eval_time: 15m
        expr: sum without (alertstate) (count_over_time(ALERTS{alertstate="firing", alertname!="BusAuditAbsent"}[15m]))
        exp_samples:
          - labels: '{alertname="BusAuditLost", job="bus-auditd", audit_cluster="c", flow="f", point="p", severity="critical"}'
            value: 5
          - labels: '{alertname="BusAuditLost", job="bus-auditd", instance="x", pod="x", flow="f", point="p", severity="critical"}'
            value: 5
          - labels: '{alertname="BusAuditLost", job="bus-auditd", instance="y", pod="y", flow="f", point="p", severity="critical"}'
            value: 5

  - name: lag, a stall and blindness keep their clocks through a gap of two scrapes
    interval: 1m
    input_series:
      - series: bus_audit_cluster_info{job="bus-auditd", instance="a", pod="a", audit_cluster="c"}
        values: 1x60
      - series: bus_audit_cluster_info{job="bus-auditd", instance="b", pod="b", audit_cluster="c"}
        values: 1x60
      - series: bus_audit_lag_seconds{job="bus-auditd", instance="a", pod="a", flow="f", point="p"}
        values: 99 stale
      - series: bus_audit_max_lag_seconds{job="bus-auditd", instance="a", pod="a", flow="f", point="p"}
        values: 23 stale
      - series: bus_audit_stalled_seconds{job="bus-auditd", instance="a", pod="a", flow="f", point="p"}
        values: 400 stale
      - series: bus_audit_status{job="bus-auditd", instance="a", pod="a", flow="f", point="p", status="inconclusive"}
        values: 1 stale
      - series: bus_audit_overall_status{job="bus-auditd", instance="a", pod="a", flow="f", point="p", status="inconclusive"}
        values: 1 stale
      - series: bus_audit_lag_seconds{job="bus-auditd", instance="b", pod="b", flow="f", point="p"}
        values: _x3 99x9
      - series: bus_audit_max_lag_seconds{job="bus-auditd", instance="b", pod="b", flow="f", point="p"}
        values: _x3 23x9
      - series: bus_audit_stalled_seconds{job="bus-auditd", instance="b", pod="b", flow="f", point="p"}
        values: _x3 400x9
      - series: bus_audit_status{job="bus-auditd", instance="b", pod="b", flow="f", point="p", status="inconclusive"}
        values: _x3 1x9
      - series: bus_audit_overall_status{job="bus-auditd", instance="b", pod="b", flow="f", point="p", status="inconclusive"}
        values: _x3 1x9
    promql_expr_test:
      - eval_time: 12m
        expr: sum without (alertstate) (count_over_time(ALERTS{alertstate="firing", alertname!="BusAuditAbsent"}[12m]))
        exp_samples:
          - labels: '{alertname="BusAuditLagging", job="bus-auditd", audit_cluster="c", flow="f", point="p", severity="warning"}'
            value: 11
          - labels: '{alertname="BusAuditStalled", job="bus-auditd", audit_cluster="c", flow="f", point="p", severity="warning"}'
            value: 13
          - labels: '{alertname="BusAuditInconclusive", job="bus-auditd", audit_cluster="c", flow="f", point="p", status="inconclusive", severity="warning"}'
            value: 8

  - name: lag and a stall end with the new owner's word
    interval: 1m
    input_series:
      - series: bus_audit_cluster_info{job="bus-auditd", instance="a", pod="a", audit_cluster="c"}
        values: 1x60
      - series: bus_audit_cluster_info{job="bus-auditd", instance="b", pod="b", audit_cluster="c"}
        values: 1x60
      - series: bus_audit_lag_seconds{job="bus-auditd", instance="a", pod="a", flow="f", point="p"}
        values: 99x3 stale
      - series: bus_audit_max_lag_seconds{job="bus-auditd", instance="a", pod="a", flow="f", point="p"}
        values: 23x3 stale
      - series: bus_audit_stalled_seconds{job="bus-auditd", instance="a", pod="a", flow="f", point="p"}
        values: 400x3 stale
      - series: bus_audit_overall_status{job="bus-auditd", instance="a", pod="a", flow="f", point="p", status="mismatch"}
        values: 1x3 stale
      - series: bus_audit_lag_seconds{job="bus-auditd", instance="b", pod="b", flow="f", point="p"}
        values: _x4 99x6
      - series: bus_audit_behind_seconds{job="bus-auditd", instance="b", pod="b", flow="f", point="p"}
        values: _x4 90x6
      - series: bus_audit_max_lag_seconds{job="bus-auditd", instance="b", pod="b", flow="f", point="p"}
        values: _x4 23x6
      - series: bus_audit_stalled_seconds{job="bus-auditd", instance="b", pod="b", flow="f", point="p"}
        values: _x4 0x6
      - series: bus_audit_overall_status{job="bus-auditd", instance="b", pod="b", flow="f", point="p", status="mismatch"}
        values: _x4 1x6
    promql_expr_test:
      - eval_time: 10m
        expr: sum without (alertstate) (count_over_time(ALERTS{alertstate="firing", alertname!="BusAuditAbsent"}[10m]))
        exp_samples:
          - labels: '{alertname="BusAuditLagging", job="bus-auditd", audit_cluster="c", flow="f", point="p", severity="warning"}'
            value: 2
          - labels: '{alertname="BusAuditStalled", job="bus-auditd", audit_cluster="c", flow="f", point="p", severity="warning"}'
            value: 4

  - name: a busy flow is not silent on the daemon that it left
    interval: 1m
    input_series:
      - series: bus_audit_cluster_info{job="bus-auditd", instance="a", pod="a", audit_cluster="c"}
        values: 1x60
      - series: bus_audit_cluster_info{job="bus-auditd", instance="b", pod="b", audit_cluster="c"}
        values: 1x60
      - series: bus_audit_sent_total{job="bus-auditd", instance="a", pod="a", flow="f", point="p"}
        values: 0+9x5 stale
      - series: bus_audit_sent_total{job="bus-auditd", instance="b", pod="b", flow="f", point="p"}
        values: _x6 54+9x34
    promql_expr_test:
      - eval_time: 40m
        expr: sum without (alertstate) (count_over_time(ALERTS{alertstate="firing", alertname!="BusAuditAbsent"}[40m]))
        exp_samples: []

  - name: a silent flow is one alert through two moves, each with a moment of blindness
    interval: 1m
    input_series:
      - series: bus_audit_cluster_info{job="bus-auditd", instance="a", pod="a", audit_cluster="c"}
        values: 1x60
      - series: bus_audit_cluster_info{job="bus-auditd", instance="b", pod="b", audit_cluster="c"}
        values: 1x60
      - series: bus_audit_sent_total{job="bus-auditd", instance="a", pod="a", flow="f", point="p"}
        values: 0 9x14 stale _x18 9x5
      - series: bus_audit_status{job="bus-auditd", instance="a", pod="a", flow="f", point="p", status="inconclusive"}
        values: 0x15 stale _x18 1 0x4
      - series: bus_audit_overall_status{job="bus-auditd", instance="a", pod="a", flow="f", point="p", status="mismatch"}
        values: 1x15 stale _x18 1x5
      - series: bus_audit_sent_total{job="bus-auditd", instance="b", pod="b", flow="f", point="p"}
        values: _x18 9x15 stale
      - series: bus_audit_status{job="bus-auditd", instance="b", pod="b", flow="f", point="p", status="inconclusive"}
        values: _x18 1 0x14 stale
      - series: bus_audit_overall_status{job="bus-auditd", instance="b", pod="b", flow="f", point="p", status="mismatch"}
        values: _x18 1x15 stale
    promql_expr_test:
      - eval_time: 40m
        expr: sum without (alertstate) (count_over_time(ALERTS{alertstate="firing", alertname!="BusAuditAbsent"}[40m]))
        exp_samples:
          - labels: '{alertname="BusAuditSilent", job="bus-auditd", audit_cluster="c", flow="f", severity="warning"}'
            value: 10

  - name: a flow whose owner has stopped reporting is not silent
    interval: 1m
    input_series:
      - series: bus_audit_cluster_info{job="bus-auditd", instance="a", pod="a", audit_cluster="c"}
        values: 1x60
      - series: bus_audit_sent_total{job="bus-auditd", instance="a", pod="a", flow="f", point="p"}
        values: 0 9x34
      - series: bus_audit_overall_status{job="bus-auditd", instance="a", pod="a", flow="f", point="p", status="mismatch"}
        values: 1x35
      - series: bus_audit_healthy{job="bus-auditd", instance="a", pod="a"}
        values: 1x4 0x30
    promql_expr_test:
      - eval_time: 35m
        expr: sum without (alertstate) (count_over_time(ALERTS{alertstate="firing", alertname!="BusAuditAbsent"}[35m]))
        exp_samples:
          - labels: '{alertname="BusAuditNoReports", job="bus-auditd", instance="a", pod="a", severity="critical"}'
            value: 30

  - name: NATS is out for a moment, and then for longer, which is one alert
    interval: 1m
    input_series:
      - series: bus_audit_cluster_info{job="bus-auditd", instance="a", pod="a", audit_cluster="c"}
        values: 1x60
      - series: bus_audit_cluster_info{job="bus-auditd", instance="b", pod="b", audit_cluster="c"}
        values: 1x60
      - series: bus_audit_cluster_available{job="bus-auditd", instance="a", pod="a"}
        values: 1 0 1 0x3 1x3
      - series: bus_audit_cluster_available{job="bus-auditd", instance="b", pod="b"}
        values: 1 0 1 0x3 1x3
      - series: bus_audit_cluster_unowned_flows{job="bus-auditd", instance="a", pod="a"}
        values: 0x2 2x3 0x3
    promql_expr_test:
      - eval_time: 10m
        expr: sum without (alertstate) (count_over_time(ALERTS{alertstate="firing", alertname!="BusAuditAbsent"}[10m]))
        exp_samples:
          - labels: '{alertname="BusAuditClusterUnavailable", job="bus-auditd", audit_cluster="c", severity="critical"}'
            value: 3
    alert_rule_test:
      - eval_time: 4m
        alertname: BusAuditClusterUnavailable
        exp_alerts:
          - exp_labels: {job: bus-auditd, audit_cluster: c, severity: critical}
            exp_annotations: {summary: "c: no daemon can use NATS JetStream", runbook: "docs/runbook.md#cluster-unavailable"}

  - name: one daemon without NATS is a warning, and its count of flows is not believed
    interval: 1m
    input_series:
      - series: bus_audit_cluster_info{job="bus-auditd", instance="a", pod="a", audit_cluster="c"}
        values: 1x60
      - series: bus_audit_cluster_info{job="bus-auditd", instance="b", pod="b", audit_cluster="c"}
        values: 1x60
      - series: bus_audit_cluster_available{job="bus-auditd", instance="a", pod="a"}
        values: 0x5
      - series: bus_audit_cluster_available{job="bus-auditd", instance="b", pod="b"}
        values: 1x5
      - series: bus_audit_cluster_unowned_flows{job="bus-auditd", instance="a", pod="a"}
        values: 3x5
      - series: bus_audit_cluster_unowned_flows{job="bus-auditd", instance="b", pod="b"}
        values: 0x5
    promql_expr_test:
      - eval_time: 5m
        expr: sum without (alertstate) (count_over_time(ALERTS{alertstate="firing", alertname!="BusAuditAbsent"}[5m]))
        exp_samples:
          - labels: '{alertname="BusAuditClusterCutOff", job="bus-auditd", instance="a", pod="a", audit_cluster="c", severity="warning"}'
            value: 4
    alert_rule_test:
      - eval_time: 2m
        alertname: BusAuditClusterCutOff
        exp_alerts:
          - exp_labels: {job: bus-auditd, audit_cluster: c, instance: a, pod: a, severity: warning}
            exp_annotations: {summary: "a: cannot use NATS JetStream, though others of c can", runbook: "docs/runbook.md#cluster-unavailable"}

  - name: a daemon without NATS that still exports a flow does not hide the new owner
    interval: 1m
    input_series:
      - series: bus_audit_cluster_info{job="bus-auditd", instance="a", pod="a", audit_cluster="c"}
        values: 1x60
      - series: bus_audit_cluster_info{job="bus-auditd", instance="b", pod="b", audit_cluster="c"}
        values: 1x60
      - series: bus_audit_cluster_available{job="bus-auditd", instance="a", pod="a"}
        values: 1x4 0x10
      - series: bus_audit_cluster_available{job="bus-auditd", instance="b", pod="b"}
        values: 1x15
      - series: bus_audit_lost_total{job="bus-auditd", instance="a", pod="a", flow="f", point="p"}
        values: 0x15
      - series: bus_audit_status{job="bus-auditd", instance="a", pod="a", flow="f", point="p", status="inconclusive"}
        values: 0x4 1x10
      - series: bus_audit_overall_status{job="bus-auditd", instance="a", pod="a", flow="f", point="p", status="mismatch"}
        values: 0x15
      - series: bus_audit_overall_status{job="bus-auditd", instance="a", pod="a", flow="f", point="p", status="inconclusive"}
        values: 1x15
      - series: bus_audit_lost_total{job="bus-auditd", instance="b", pod="b", flow="f", point="p"}
        values: _x6 0 2x8
      - series: bus_audit_status{job="bus-auditd", instance="b", pod="b", flow="f", point="p", status="inconclusive"}
        values: _x6 0x9
      - series: bus_audit_overall_status{job="bus-auditd", instance="b", pod="b", flow="f", point="p", status="mismatch"}
        values: _x6 0 1x8
      - series: bus_audit_overall_status{job="bus-auditd", instance="b", pod="b", flow="f", point="p", status="match"}
        values: _x6 1 0x8
    promql_expr_test:
      - eval_time: 15m
        expr: sum without (alertstate) (count_over_time(ALERTS{alertstate="firing", alertname!="BusAuditAbsent"}[15m]))
        exp_samples:
          - labels: '{alertname="BusAuditLost", job="bus-auditd", audit_cluster="c", flow="f", point="p", severity="critical"}'
            value: 5
          - labels: '{alertname="BusAuditClusterCutOff", job="bus-auditd", instance="a", pod="a", audit_cluster="c", severity="warning"}'
            value: 9

  - name: flows have no owner during a move, and then for longer
    interval: 1m
    input_series:
      - series: bus_audit_cluster_info{job="bus-auditd", instance="a", pod="a", audit_cluster="c"}
        values: 1x60
      - series: bus_audit_cluster_info{job="bus-auditd", instance="b", pod="b", audit_cluster="c"}
        values: 1x60
      - series: bus_audit_cluster_available{job="bus-auditd", instance="a", pod="a"}
        values: 1x8
      - series: bus_audit_cluster_available{job="bus-auditd", instance="b", pod="b"}
        values: 1x8
      - series: bus_audit_cluster_unowned_flows{job="bus-auditd", instance="a", pod="a"}
        values: 0 1 0 2x3 0 0
      - series: bus_audit_cluster_unowned_flows{job="bus-auditd", instance="b", pod="b"}
        values: 0 1 0 2x3 0 0
    promql_expr_test:
      - eval_time: 8m
        expr: sum without (alertstate) (count_over_time(ALERTS{alertstate="firing", alertname!="BusAuditAbsent"}[8m]))
        exp_samples:
          - labels: '{alertname="BusAuditClusterUnowned", job="bus-auditd", audit_cluster="c", severity="critical"}'
            value: 3
    alert_rule_test:
      - eval_time: 4m
        alertname: BusAuditClusterUnowned
        exp_alerts:
          - exp_labels: {job: bus-auditd, audit_cluster: c, severity: critical}
            exp_annotations: {summary: "c: no daemon is auditing 2 of the flows", runbook: "docs/runbook.md#unowned-flows"}

  - name: one daemon waits briefly for a reload, and another goes on differing
    interval: 1m
    input_series:
      - series: bus_audit_cluster_info{job="bus-auditd", instance="a", pod="a", audit_cluster="c"}
        values: 1x60
      - series: bus_audit_cluster_info{job="bus-auditd", instance="b", pod="b", audit_cluster="c"}
        values: 1x60
      - series: bus_audit_cluster_agrees{job="bus-auditd", instance="a", pod="a"}
        values: 0x7
      - series: bus_audit_cluster_agrees{job="bus-auditd", instance="b", pod="b"}
        values: 0x3 1x3
    promql_expr_test:
      - eval_time: 7m
        expr: sum without (alertstate) (count_over_time(ALERTS{alertstate="firing", alertname!="BusAuditAbsent"}[7m]))
        exp_samples:
          - labels: '{alertname="BusAuditClusterDisagrees", job="bus-auditd", instance="a", pod="a", audit_cluster="c", severity="warning"}'
            value: 3
    alert_rule_test:
      - eval_time: 5m
        alertname: BusAuditClusterDisagrees
        exp_alerts:
          - exp_labels: {job: bus-auditd, audit_cluster: c, instance: a, pod: a, severity: warning}
            exp_annotations: {summary: "a: its settings or keys differ from those of c", runbook: "docs/runbook.md#settings-differ"}

  - name: a dead daemon of a working cluster is a warning, and a lone one is critical
    interval: 1m
    input_series:
      - series: bus_audit_cluster_info{job="bus-auditd", instance="a", pod="a", audit_cluster="c"}
        values: 1 1 stale
      - series: up{job="bus-auditd", instance="a", pod="a"}
        values: 1 1 0x8
      - series: bus_audit_cluster_info{job="bus-auditd", instance="b", pod="b", audit_cluster="c"}
        values: 1x60
      - series: bus_audit_cluster_available{job="bus-auditd", instance="b", pod="b"}
        values: 1x10
      - series: bus_audit_cluster_daemons{job="bus-auditd", instance="b", pod="b"}
        values: 2 2 1x8
      - series: up{job="bus-auditd", instance="x", pod="x"}
        values: 1 1 0x8
    promql_expr_test:
      - eval_time: 10m
        expr: sum without (alertstate) (count_over_time(ALERTS{alertstate="firing", alertname!="BusAuditAbsent"}[10m]))
        exp_samples:
          - labels: '{alertname="BusAuditClusterDaemonDown", job="bus-auditd", instance="a", pod="a", audit_cluster="c", severity="warning"}'
            value: 7
          - labels: '{alertname="BusAuditDown", job="bus-auditd", instance="x", pod="x", severity="critical"}'
            value: 7
    alert_rule_test:
      - eval_time: 4m
        alertname: BusAuditClusterDaemonDown
        exp_alerts:
          - exp_labels: {job: bus-auditd, audit_cluster: c, instance: a, pod: a, severity: warning}
            exp_annotations: {summary: "a: bus-auditd does not answer, and c goes on without it", runbook: "docs/runbook.md#a-daemon-of-a-cluster-is-down"}

  - name: a daemon that keeps its flows and cannot be scraped is critical
    interval: 1m
    input_series:
      - series: bus_audit_cluster_info{job="bus-auditd", instance="a", pod="a", audit_cluster="c"}
        values: 1 1 stale
      - series: up{job="bus-auditd", instance="a", pod="a"}
        values: 1 1 0x8
      - series: bus_audit_cluster_info{job="bus-auditd", instance="b", pod="b", audit_cluster="c"}
        values: 1x60
      - series: bus_audit_cluster_available{job="bus-auditd", instance="b", pod="b"}
        values: 1x10
      - series: bus_audit_cluster_daemons{job="bus-auditd", instance="b", pod="b"}
        values: 2x10
    promql_expr_test:
      - eval_time: 10m
        expr: sum without (alertstate) (count_over_time(ALERTS{alertstate="firing", alertname!="BusAuditAbsent"}[10m]))
        exp_samples:
          - labels: '{alertname="BusAuditDown", job="bus-auditd", instance="a", pod="a", severity="critical"}'
            value: 7

  - name: so is the last daemon of a cluster
    interval: 1m
    input_series:
      - series: bus_audit_cluster_info{job="bus-auditd", instance="a", pod="a", audit_cluster="c"}
        values: 1 1 stale
      - series: up{job="bus-auditd", instance="a", pod="a"}
        values: 1 1 0x8
      - series: bus_audit_cluster_available{job="bus-auditd", instance="a", pod="a"}
        values: 1 1 stale
      - series: bus_audit_cluster_daemons{job="bus-auditd", instance="a", pod="a"}
        values: 1 1 stale
    promql_expr_test:
      - eval_time: 10m
        expr: sum without (alertstate) (count_over_time(ALERTS{alertstate="firing", alertname!="BusAuditAbsent"}[10m]))
        exp_samples:
          - labels: '{alertname="BusAuditDown", job="bus-auditd", instance="a", pod="a", severity="critical"}'
            value: 7
