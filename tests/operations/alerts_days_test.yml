# For `promtool test rules`: what takes more than a day. Samples are 4 minutes apart, to be quick.
rule_files:
  - ../../config/alerts.yml
evaluation_interval: 4m

tests:
  - name: a flow that is silent at the same time each day is quiet
    interval: 4m
    input_series:
      - series: bus_audit_healthy{job="bus-auditd", instance="a"}
        values: 1x390
      - series: bus_audit_sent_total{job="bus-auditd", instance="a", flow="f", point="p"}
        values: 0x30 0+1x329 329x30
    promql_expr_test:
      - {eval_time: 26h, expr: 'count_over_time(ALERTS{alertstate="firing"}[26h])', exp_samples: []}

  - name: a flow that was busy at this time yesterday is silent
    interval: 4m
    input_series:
      - series: bus_audit_healthy{job="bus-auditd", instance="a"}
        values: 1x390
      - series: bus_audit_sent_total{job="bus-auditd", instance="a", flow="f", point="p"}
        values: 0+1x360 360x30
    alert_rule_test:
      - eval_time: 25h
        alertname: BusAuditSilent
        exp_alerts:
          - exp_labels: {job: bus-auditd, instance: a, flow: f, severity: warning}
            exp_annotations: {summary: "f: nothing has been sent for 30 minutes", runbook: "docs/runbook.md#idle"}

  - name: a cluster remembers yesterday on another daemon, when f was quiet and g was busy
    interval: 4m
    input_series:
      - series: bus_audit_cluster_info{job="bus-auditd", instance="a", audit_cluster="c"}
        values: 1x99 stale
      - series: bus_audit_cluster_info{job="bus-auditd", instance="b", audit_cluster="c"}
        values: 1x375
      - series: bus_audit_sent_total{job="bus-auditd", instance="a", flow="f", point="p"}
        values: 0x30 1+1x68 stale
      - series: bus_audit_sent_total{job="bus-auditd", instance="a", flow="g", point="p"}
        values: 0+1x99 stale
      - series: bus_audit_sent_total{job="bus-auditd", instance="b", flow="f", point="p"}
        values: _x100 100+1x260 360x14
      - series: bus_audit_sent_total{job="bus-auditd", instance="b", flow="g", point="p"}
        values: _x100 100+1x260 360x14
    alert_rule_test:
      - eval_time: 25h
        alertname: BusAuditSilent
        exp_alerts:
          - exp_labels: {job: bus-auditd, audit_cluster: c, flow: g, severity: warning}
            exp_annotations: {summary: "g: nothing has been sent for 30 minutes", runbook: "docs/runbook.md#idle"}
