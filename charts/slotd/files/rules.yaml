# The chart narrows each job=~".+" to its own release. Without the chart, the file works as it is.
# docs/operations.md says what to do about each alert.
groups:
  - name: slotd
    rules:
      - alert: SlotdNoArbiter
        expr: absent(slotd_arbiter{job=~".+"} == 1)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No leader is the arbiter, so no new query can start.
      - alert: SlotdNoNodes
        expr: slotd_cluster_nodes{job=~".+", state="ready"} == 0 and ignoring (state) max_over_time(slotd_cluster_slots{job=~".+"}[1d]) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The cluster had nodes, and now none is ready.
      - alert: SlotdEtcdFilling
        expr: slotd_etcd_in_use_bytes{job=~".+"} / slotd_etcd_quota_bytes{job=~".+"} > 0.7
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: etcd is at {{ $value | humanizePercentage }} of its quota, where it refuses all grants.
      - alert: SlotdEtcdSlow
        expr: histogram_quantile(0.99, sum by (namespace, job, le) (rate(slotd_arbiter_commit_seconds_bucket{job=~".+"}[5m]))) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The slowest writes to etcd take {{ $value | humanizeDuration }}, and each grant waits for one.
      - alert: SlotdArbiterFlapping
        expr: sum by (namespace, job) (increase(slotd_arbiter_elections_total{job=~".+"}[15m])) > 5
        labels: {severity: warning}
        annotations:
          summary: The arbiter keeps changing.
      - alert: SlotdNotReady
        expr: slotd_ready{job=~".+"} == 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is drained, or cut off from etcd or the arbiter."
      - alert: SlotdTicketsLost
        expr: sum by (namespace, job, workload) (rate(slotd_leader_tickets_ended_total{job=~".+", state="lost"}[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Running queries of {{ $labels.workload }} keep losing their slots.
      - alert: SlotdQueriesRejected
        expr: >-
          sum by (namespace, job, workload) (rate(slotd_leader_tickets_ended_total{job=~".+", state="rejected"}[5m]))
          / sum by (namespace, job, workload) (rate(slotd_leader_tickets_ended_total{job=~".+"}[5m])) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the queries of {{ $labels.workload }} are rejected."
