# Prometheus rules for bus-auditd. They suit a scrape interval and a report interval of up to 1m.
#
# Fault alerts have no `for`: the daemon has already waited out the deadline, and what it could not
# see is unverified and no fault. They watch totals rise, so that a fault between two scrapes is
# not missed, and totals kept from before a restart raise nothing. increase() will not do for that:
# it misses a rise while scrapes fail, and takes a restored total for a reset and as many new faults.
#
# A withdrawal lowers no total, so each also asks that the overall status is still mismatch. It is
# not once the faults are withdrawn or acknowledged, and it stays so for a message that was really
# late. last_over_time keeps a failed scrape from clearing the alert.
#
# In a cluster a flow moves between daemons. So the series named bus_audit:cluster:* follow it, with
# the labels job and audit_cluster in place of the target's. An alert about a flow reads those for a
# cluster, and the scraped series for a daemon that has no bus_audit_cluster_info.
groups:
  # Sparse copies, so that looking back over a long gap in scraping reads few samples.
  - name: bus-auditd-memory
    interval: 15m
    rules:
      - record: bus_audit:found:kept
        expr: last_over_time(bus_audit:found:total[20m])
      - record: bus_audit:found_at:kept
        expr: last_over_time(bus_audit_last_found_timestamp_seconds[20m])

  - name: bus-auditd
    rules:
      # 1 for the daemon whose gauges are believed. It must have a report of the point. Of two, the
      # one chosen last time stays, so a daemon that wakes from a pause cannot bring back an old
      # status. It gives way once its last scrape is 90s older than the other's, or if it alone is
      # cut off from NATS, as it cannot then learn that the flow has moved.
      - record: bus_audit:cluster:owner
        expr: |
          topk by (job, audit_cluster, flow, point) (1,
            max without (status) (
              (
                timestamp(bus_audit_overall_status) + 90
                and ignoring (audit_cluster, status) bus_audit:cluster:owner
                or timestamp(bus_audit_overall_status)
              )
              and bus_audit_overall_status == 1
            )
            * ignoring (audit_cluster, flow, point) group_left (audit_cluster) (
              bus_audit_cluster_info unless ignoring (audit_cluster) bus_audit_cluster_available == 0
              or bus_audit_cluster_info / 2
            )
          ) >= bool 0

      - record: bus_audit:cluster:status
        expr: |
          max by (job, audit_cluster, flow, point, status) (
            bus_audit_status
            * ignoring (audit_cluster, status) group_left (audit_cluster) bus_audit:cluster:owner
          )
      - record: bus_audit:cluster:overall_status
        expr: |
          max by (job, audit_cluster, flow, point, status) (
            bus_audit_overall_status
            * ignoring (audit_cluster, status) group_left (audit_cluster) bus_audit:cluster:owner
          )
      - record: bus_audit:cluster:missing
        expr: |
          max by (job, audit_cluster, flow, point) (
            bus_audit:cluster:owner * ignoring (audit_cluster) group_left () bus_audit_missing
          )
      - record: bus_audit:cluster:unresolved
        expr: |
          max by (job, audit_cluster, flow, point) (
            bus_audit:cluster:owner * ignoring (audit_cluster) group_left () bus_audit_unresolved
          )
      - record: bus_audit:cluster:in_flight
        expr: |
          max by (job, audit_cluster, flow, point) (
            bus_audit:cluster:owner * ignoring (audit_cluster) group_left () bus_audit_in_flight
          )
      - record: bus_audit:cluster:lag_seconds
        expr: |
          max by (job, audit_cluster, flow, point) (
            bus_audit:cluster:owner * ignoring (audit_cluster) group_left () bus_audit_lag_seconds
          )
      - record: bus_audit:cluster:max_lag_seconds
        expr: |
          max by (job, audit_cluster, flow, point) (
            bus_audit:cluster:owner * ignoring (audit_cluster) group_left () bus_audit_max_lag_seconds
          )
      - record: bus_audit:cluster:behind_seconds
        expr: |
          max by (job, audit_cluster, flow, point) (
            bus_audit:cluster:owner * ignoring (audit_cluster) group_left () bus_audit_behind_seconds
          )
      - record: bus_audit:cluster:stalled_seconds
        expr: |
          max by (job, audit_cluster, flow, point) (
            bus_audit:cluster:owner * ignoring (audit_cluster) group_left () bus_audit_stalled_seconds
          )
      - record: bus_audit:cluster:duplicates_allowed
        expr: |
          max by (job, audit_cluster, flow, point) (
            bus_audit:cluster:owner * ignoring (audit_cluster) group_left () bus_audit_duplicates_allowed
          )

      - record: bus_audit:cluster:found_at
        expr: |
          max by (job, audit_cluster, flow, point, kind) (
            bus_audit_last_found_timestamp_seconds
            * ignoring (audit_cluster, flow, point, kind) group_left (audit_cluster) bus_audit_cluster_info
          )

      - record: bus_audit:cluster:scraped
        expr: |
          max by (job, audit_cluster, flow, point, kind) (
            label_replace(
              {__name__=~"bus_audit_(sent|delivered|lost|corrupted|unbalanced|duplicated|unexpected|reordered|late|unverified|withdrawn)_total"},
              "kind", "$1", "__name__", "bus_audit_(.+)_total"
            )
            * ignoring (audit_cluster, flow, point, kind) group_left (audit_cluster) bus_audit_cluster_info
          )

      # Leaves out a former owner's older total, as the way back up would look like new faults.
      - record: bus_audit:cluster:total
        expr: bus_audit:cluster:scraped >= max_over_time(bus_audit:cluster:scraped[5m])

      # A daemon that does not answer, in a cluster that works without it. One that the others still
      # hear is not: it keeps its flows, and Prometheus cannot see their faults.
      - record: bus_audit:cluster:replaced
        expr: |
          last_over_time(bus_audit_cluster_info[1d])
          and ignoring (audit_cluster) up == 0
          and on (job, audit_cluster) (
            count by (job, audit_cluster) (
              bus_audit_cluster_info and ignoring (audit_cluster) bus_audit_cluster_available == 1
            )
            >= max by (job, audit_cluster) (
              bus_audit_cluster_info * ignoring (audit_cluster) group_left () bus_audit_cluster_daemons
            )
          )

      - record: bus_audit:found:total
        expr: |
          label_replace(
            last_over_time({
              __name__=~"bus_audit_(lost|corrupted|unbalanced|duplicated|unexpected|reordered|late)_total"
            }[5m]),
            "kind", "$1", "__name__", "bus_audit_(.+)_total"
          )
          unless ignoring (audit_cluster, flow, point, kind) last_over_time(bus_audit_cluster_info[5m])
          or last_over_time(bus_audit:cluster:total{kind!~"sent|delivered|unverified|withdrawn"}[5m])

      # The last total that was seen over 5m ago. 15d is how long Prometheus keeps data by default.
      - record: bus_audit:found:before
        expr: |
          last_over_time(bus_audit:found:total[20m] offset 5m)
          or last_over_time(bus_audit:found:kept[15d] offset 5m)

      # Present for 5m after a kind is found. Its total is above the one from before, or has risen
      # since a restore, or the daemon says so: a restore and new faults can fall between two scrapes.
      # In a cluster that time comes and goes with the owner, so it must also be recent.
      - record: bus_audit:found:new
        expr: |
          bus_audit:found:total > bus_audit:found:before
          or bus_audit:found:total > min_over_time(bus_audit:found:total[5m])
          or bus_audit:found:total and bus_audit:found:before and (
            last_over_time(bus_audit_last_found_timestamp_seconds[5m])
            unless last_over_time(bus_audit_last_found_timestamp_seconds[5m]) == (
              last_over_time(bus_audit_last_found_timestamp_seconds[20m] offset 5m)
              or last_over_time(bus_audit:found_at:kept[15d] offset 5m)
            )
            or max_over_time(bus_audit:cluster:found_at[5m]) > time() - 300
            unless max_over_time(bus_audit:cluster:found_at[5m])
              <= max_over_time(bus_audit:cluster:found_at[20m] offset 5m)
          )

      # What is new at a point whose overall status is still mismatch.
      - record: bus_audit:found:standing
        expr: |
          bus_audit:found:new and ignoring (kind, status) (
            last_over_time(bus_audit_overall_status{status="mismatch"}[5m]) == 1
            or last_over_time(bus_audit:cluster:overall_status{status="mismatch"}[5m]) == 1
          )

      # The last lines clear a withdrawn loss while another kind of fault keeps the mismatch.
      - alert: BusAuditLost
        expr: |
          sum without (kind) (bus_audit:found:standing{kind="lost"})
          unless (
            (last_over_time(bus_audit_missing[5m]) or last_over_time(bus_audit:cluster:missing[5m])) == 0
            unless ignoring (kind) bus_audit:found:new{kind="late"}
          )
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.flow }}/{{ $labels.point }}: messages did not arrive within the deadline"
          runbook: docs/runbook.md#lost

      - alert: BusAuditCorrupted
        expr: sum without (kind) (bus_audit:found:standing{kind="corrupted"})
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.flow }}/{{ $labels.point }}: messages arrived changed"
          runbook: docs/runbook.md#corrupted

      - alert: BusAuditUnbalanced
        expr: sum without (kind) (bus_audit:found:standing{kind="unbalanced"})
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.flow }}/{{ $labels.point }}: what arrived differs from what was sent"
          runbook: docs/runbook.md#unbalanced

      # Looking back over the same 5m keeps a reload from turning allowed duplicates into faults.
      - alert: BusAuditDuplicated
        expr: |
          sum without (kind) (bus_audit:found:standing{kind="duplicated"})
          unless max_over_time(bus_audit_duplicates_allowed[5m]) == 1
          unless max_over_time(bus_audit:cluster:duplicates_allowed[5m]) == 1
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.flow }}/{{ $labels.point }}: messages arrived more than once"
          runbook: docs/runbook.md#duplicated

      - alert: BusAuditUnexpected
        expr: sum without (kind) (bus_audit:found:standing{kind="unexpected"})
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.flow }}/{{ $labels.point }}: messages arrived that were never sent"
          runbook: docs/runbook.md#unexpected

      - alert: BusAuditReordered
        expr: sum without (kind) (bus_audit:found:standing{kind="reordered"})
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.flow }}/{{ $labels.point }}: messages arrived out of order"
          runbook: docs/runbook.md#reordered

      # The limit follows each flow's deadline. Unlike the status, lag is not hidden by a mismatch.
      # The 2m let a probe reconnect, or be given up for dead. A backlog has its own alert.
      # The 150s bridge two scrapes in which a moving flow is on no daemon.
      - alert: BusAuditLagging
        expr: |
          bus_audit_lag_seconds > bus_audit_max_lag_seconds
          unless bus_audit_behind_seconds > 0
          unless ignoring (audit_cluster, flow, point) bus_audit_cluster_info
          or last_over_time(bus_audit:cluster:lag_seconds[150s])
            > last_over_time(bus_audit:cluster:max_lag_seconds[150s])
          unless last_over_time(bus_audit:cluster:behind_seconds[150s]) > 0
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.flow }}/{{ $labels.point }}: verdicts are {{ $value | humanizeDuration }} behind"
          runbook: docs/runbook.md#lag

      # A backlog that is being worked off is no problem, however long it is.
      - alert: BusAuditStalled
        expr: |
          last_over_time(bus_audit_stalled_seconds[5m]) > 300
          unless ignoring (audit_cluster, flow, point) last_over_time(bus_audit_cluster_info[5m])
          or last_over_time(bus_audit:cluster:stalled_seconds[5m]) > 300
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.flow }}/{{ $labels.point }}: the receiver is behind, and has not moved for {{ $value | humanizeDuration }}"
          runbook: docs/runbook.md#behind

      # An average, so that a tap which keeps dropping out counts too. The overall status forgives
      # what was on its way at start-up, however long that takes to settle. It is averaged as well,
      # because it recovers after each wait for a probe that keeps falling behind.
      - alert: BusAuditInconclusive
        expr: |
          avg_over_time(bus_audit_status{status="inconclusive"}[5m]) > 0.5
          and ignoring (status) sum without (status) (
            avg_over_time(bus_audit_overall_status{status=~"inconclusive|mismatch"}[5m])
          ) > 0.5
          unless ignoring (audit_cluster, flow, point, status) last_over_time(bus_audit_cluster_info[5m])
          or avg_over_time(bus_audit:cluster:status{status="inconclusive"}[5m]) > 0.5
          and ignoring (status) sum without (status) (
            avg_over_time(bus_audit:cluster:overall_status{status=~"inconclusive|mismatch"}[5m])
          ) > 0.5
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.flow }}/{{ $labels.point }}: the auditor cannot vouch for this point"
          runbook: docs/runbook.md#inconclusive

      # Only for a flow that has had traffic, and that was not as quiet at this time yesterday.
      # A blind auditor and a stuck one have their own alerts. Changes less resets are the rises, so
      # a restore is no traffic. In a cluster, a move's moment of blindness does not restart the 25m.
      - alert: BusAuditSilent
        expr: |
          sum without (point) (changes(bus_audit_sent_total[5m]) - resets(bus_audit_sent_total[5m])) == 0
          and sum without (point) (changes(bus_audit_sent_total[1d]) - resets(bus_audit_sent_total[1d])) > 0
          unless sum without (point) (
            changes(bus_audit_sent_total[5m] offset 1d) - resets(bus_audit_sent_total[5m] offset 1d)
          ) == 0
          unless sum without (point, status) (bus_audit_status{status="inconclusive"}) > 0
          unless ignoring (flow) bus_audit_healthy == 0
          unless ignoring (audit_cluster, flow) last_over_time(bus_audit_cluster_info[5m])
          or sum without (point, kind) (
            changes(bus_audit:cluster:total{kind="sent"}[5m]) - resets(bus_audit:cluster:total{kind="sent"}[5m])
          ) == 0
          and sum without (point, kind) (
            changes(bus_audit:cluster:total{kind="sent"}[1d]) - resets(bus_audit:cluster:total{kind="sent"}[1d])
          ) > 0
          unless sum without (point, kind) (
            changes(bus_audit:cluster:total{kind="sent"}[5m] offset 1d)
            - resets(bus_audit:cluster:total{kind="sent"}[5m] offset 1d)
          ) == 0
          unless ignoring (point, status) avg_over_time(bus_audit:cluster:status{status="inconclusive"}[5m]) > 0.5
          unless on (job, audit_cluster, flow) (
            bus_audit:cluster:owner and ignoring (audit_cluster, flow, point) max_over_time(bus_audit_healthy[2m]) == 0
          )
        for: 25m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.flow }}: nothing has been sent for 30 minutes"
          runbook: docs/runbook.md#idle

      # The daemon judges this by its own clock, so skew against Prometheus's cannot raise it.
      - alert: BusAuditNoReports
        expr: bus_audit_healthy == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }}: bus-auditd answers, but its reports have stopped"
          runbook: docs/runbook.md#no-reports

      # The second line finds the daemon under any other job name. A restart fits in the 2m.
      - alert: BusAuditDown
        expr: |
          (
            up{job="bus-auditd"} == 0
            or (up == 0 and on (job, instance) last_over_time(bus_audit_healthy[1d]))
          )
          unless ignoring (audit_cluster) bus_audit:cluster:replaced
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }}: bus-auditd does not answer"
          runbook: docs/runbook.md#no-reports

      # With service discovery, a dead daemon's target goes away and leaves no `up` to be 0.
      - alert: BusAuditAbsent
        expr: absent(bus_audit_healthy) unless on () ALERTS{alertname="BusAuditDown"}
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: Prometheus scrapes no bus-auditd
          runbook: docs/runbook.md#no-reports

      - alert: BusAuditClusterUnavailable
        expr: |
          max by (job, audit_cluster) (
            bus_audit_cluster_info * ignoring (audit_cluster) group_left () bus_audit_cluster_available
          ) == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.audit_cluster }}: no daemon can use NATS JetStream"
          runbook: docs/runbook.md#cluster-unavailable

      # A daemon without NATS cannot know who owns what. A move fits in the 1m.
      - alert: BusAuditClusterUnowned
        expr: |
          max by (job, audit_cluster) (
            bus_audit_cluster_info * ignoring (audit_cluster) group_left () bus_audit_cluster_unowned_flows
            and ignoring (audit_cluster) bus_audit_cluster_available == 1
          ) > 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.audit_cluster }}: no daemon is auditing {{ $value }} of the flows"
          runbook: docs/runbook.md#unowned-flows

      # The 5m let new settings reach every daemon.
      - alert: BusAuditClusterDisagrees
        expr: bus_audit_cluster_info and ignoring (audit_cluster) bus_audit_cluster_agrees == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }}: its settings or keys differ from those of {{ $labels.audit_cluster }}"
          runbook: docs/runbook.md#settings-differ

      - alert: BusAuditClusterCutOff
        expr: |
          bus_audit_cluster_info and ignoring (audit_cluster) bus_audit_cluster_available == 0
          and on (job, audit_cluster) (
            bus_audit_cluster_info and ignoring (audit_cluster) bus_audit_cluster_available == 1
          )
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }}: cannot use NATS JetStream, though others of {{ $labels.audit_cluster }} can"
          runbook: docs/runbook.md#cluster-unavailable

      - alert: BusAuditClusterDaemonDown
        expr: bus_audit:cluster:replaced
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }}: bus-auditd does not answer, and {{ $labels.audit_cluster }} goes on without it"
          runbook: docs/runbook.md#a-daemon-of-a-cluster-is-down
