# Two teams on one cluster.
throw_on_unknown_workload: true
default_workload: ad hoc
resources:
  - name: remote_read
    operations: [READ DISK s3]
workloads:
  - name: all
    max_concurrent_queries: 100
    for:
      remote_read: {max_bytes_per_second: 100Mi}
  - name: dashboards
    parent: all
    weight: 9
    guaranteed_slot_share: 0.25
    queue_order: fair
    max_concurrent_queries_per_org: 10
    orgs:
      zoë & co: {max_concurrent_queries_per_org: 40}
    engine_settings:
      max_threads: 8
  - name: ad hoc
    parent: all
    priority: 1
    max_queries_per_second: 2.5
    max_burst_queries: 0
pinned_users:
  - {user: grafana, workload: dashboards}
