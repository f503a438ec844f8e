# The chart narrows each job=~".+" to its own release. Without the chart, the file works as it is.
# docs/operations.md says what to do about each alert.
#
# The labels cluster, namespace and job, where they exist, tell one slotd cluster from another. An alert
# about a cluster has no others of a target's, because it would end when the arbiter moves to another pod.
# Only the arbiter reports the cluster's figures, so while there is none, a subquery holds the last for an hour.
groups:
  - name: slotd
    rules:
      # A cluster is known for a day after its last scrape, and then for as long as this alert is on and its
      # job has targets. The last line is for a Prometheus that knows none; with the chart it has labels too.
      - alert: SlotdNoArbiter
        expr: >-
          (
            group by (cluster, namespace, job) (last_over_time(slotd_arbiter{job=~".+"}[1d]))
            or group by (cluster, namespace, job) (ALERTS{job=~".+", alertname="SlotdNoArbiter"})
              and group by (cluster, namespace, job) (up{job=~".+"})
          )
          unless on (cluster, namespace, job) slotd_arbiter{job=~".+"} == 1
          or on () absent(slotd_arbiter{job=~".+"})
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No leader is the arbiter, so no new query can start.
      # A cluster with slots off may have no agents on purpose, so it must have had one, in any state, within a day.
      - alert: SlotdNoNodes
        expr: >-
          last_over_time(max by (cluster, namespace, job) (slotd_cluster_nodes{job=~".+", state="ready"})[1h:15s]) == 0
          and on (cluster, namespace, job) max_over_time(slotd_cluster_nodes{job=~".+"}[1d]) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The cluster had nodes, and now none is ready.
      # An arbiter that does not know etcd's size reports none, or in release 1 a size of 0.
      - alert: SlotdEtcdFilling
        expr: >-
          last_over_time(max by (cluster, namespace, job) (
            (slotd_etcd_in_use_bytes{job=~".+"} > 0) / slotd_etcd_quota_bytes{job=~".+"}
          )[1h:15s]) > 0.7
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: etcd is at {{ $value | humanizePercentage }} of its quota, where it refuses all grants.
      - alert: SlotdEtcdSizeUnknown
        expr: >-
          max by (cluster, namespace, job) (max_over_time(slotd_arbiter{job=~".+"}[5m])) == 1
          unless on (cluster, namespace, job) slotd_etcd_in_use_bytes{job=~".+"} > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The arbiter cannot learn etcd's size, so nothing will warn before etcd is full.
      - alert: SlotdEtcdSlow
        expr: histogram_quantile(0.99, sum by (cluster, namespace, job, le) (rate(slotd_arbiter_commit_seconds_bucket{job=~".+"}[5m]))) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The slowest writes to etcd take {{ $value | humanizeDuration }}, and each grant waits for one.
      - alert: SlotdArbiterFlapping
        expr: sum by (cluster, namespace, job) (increase(slotd_arbiter_elections_total{job=~".+"}[15m])) > 5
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
        expr: sum by (cluster, namespace, job, workload) (rate(slotd_leader_tickets_ended_total{job=~".+", state="lost"}[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Running queries of {{ $labels.workload }} keep losing their slots.
      - alert: SlotdQueriesRejected
        expr: >-
          sum by (cluster, namespace, job, workload) (rate(slotd_leader_tickets_ended_total{job=~".+", state="rejected"}[5m]))
          / sum by (cluster, namespace, job, workload) (rate(slotd_leader_tickets_ended_total{job=~".+"}[5m])) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the queries of {{ $labels.workload }} are rejected."
