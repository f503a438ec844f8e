# For `promtool test rules`: all is well for 20 minutes, and then each thing goes wrong.
rule_files: [../../../charts/slotd/files/rules.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'slotd_arbiter{job="s"}', values: 1x20 0x40}
      - {series: 'slotd_ready{job="s"}', values: 1x20 0x40}
      - {series: 'slotd_cluster_nodes{job="s", state="ready"}', values: 3x20 0x40}
      - {series: 'slotd_cluster_slots{job="s"}', values: 48x20 0x40}
      - {series: 'slotd_cluster_nodes{job="never had agents", state="ready"}', values: 0x60}
      - {series: 'slotd_cluster_slots{job="never had agents"}', values: 0x60}
      - {series: 'slotd_etcd_in_use_bytes{job="s"}', values: 10x20 80x40}
      - {series: 'slotd_etcd_quota_bytes{job="s"}', values: 100x60}
      - {series: 'slotd_arbiter_commit_seconds_bucket{job="s", le="0.004"}', values: 0+10x20 200x40}
      - {series: 'slotd_arbiter_commit_seconds_bucket{job="s", le="1"}', values: 0+10x60}
      - {series: 'slotd_arbiter_commit_seconds_bucket{job="s", le="+Inf"}', values: 0+10x60}
      - {series: 'slotd_arbiter_elections_total{job="s"}', values: 1x20 1+1x40}
      - {series: 'slotd_leader_tickets_ended_total{job="s", workload="w", state="completed"}', values: 0+100x60}
      - {series: 'slotd_leader_tickets_ended_total{job="s", workload="w", state="rejected"}', values: 0+1x20 20+20x40}
      - {series: 'slotd_leader_tickets_ended_total{job="s", workload="w", state="lost"}', values: 0x20 0+1x40}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 20m, exp_samples: []}
      - {expr: 'count(ALERTS{alertstate="firing"})', eval_time: 58m, exp_samples: [{labels: "{}", value: 8}]}
