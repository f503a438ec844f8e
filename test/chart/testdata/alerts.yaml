# For `promtool test rules`. These cases hold for the plain rules and for the chart's.
# An alert that never pauses has 20 samples in [19m30s].
rule_files: [../../../charts/slotd/files/rules.yaml]
tests:
  - name: all is well for 20 minutes, and then each thing goes wrong
    interval: 1m
    input_series:
      - {series: 'slotd_arbiter{namespace="search", job="prod-slotd"}', values: 1x20 0x40}
      - {series: 'slotd_ready{namespace="search", job="prod-slotd"}', values: 1x20 0x40}
      - {series: 'slotd_cluster_nodes{namespace="search", job="prod-slotd", state="ready"}', values: 3x20 0x40}
      - {series: 'slotd_etcd_in_use_bytes{namespace="search", job="prod-slotd"}', values: 10x20 80x40}
      - {series: 'slotd_etcd_quota_bytes{namespace="search", job="prod-slotd"}', values: 100x60}
      - {series: 'slotd_arbiter_commit_seconds_bucket{namespace="search", job="prod-slotd", le="0.004"}', values: 0+10x20 200x40}
      - {series: 'slotd_arbiter_commit_seconds_bucket{namespace="search", job="prod-slotd", le="1"}', values: 0+10x60}
      - {series: 'slotd_arbiter_commit_seconds_bucket{namespace="search", job="prod-slotd", le="+Inf"}', values: 0+10x60}
      - {series: 'slotd_arbiter_elections_total{namespace="search", job="prod-slotd"}', values: 1x20 1+1x40}
      - {series: 'slotd_leader_tickets_ended_total{namespace="search", job="prod-slotd", workload="w", state="completed"}', values: 0+100x60}
      - {series: 'slotd_leader_tickets_ended_total{namespace="search", job="prod-slotd", workload="w", state="rejected"}', values: 0+1x20 20+20x40}
      - {series: 'slotd_leader_tickets_ended_total{namespace="search", job="prod-slotd", workload="w", state="lost"}', values: 0x20 0+1x40}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 20m, exp_samples: []}
      - {expr: 'count(ALERTS{alertstate="firing"})', eval_time: 58m, exp_samples: [{labels: "{}", value: 8}]}

  - name: the arbiter moves to a new pod, after a gap, while no node is ready and etcd fills
    interval: 1m
    input_series:
      - {series: 'slotd_arbiter{namespace="search", job="prod-slotd", pod="a"}', values: 1x20 stale}
      - {series: 'slotd_cluster_nodes{namespace="search", job="prod-slotd", pod="a", state="ready"}', values: 3x5 0x14 stale}
      - {series: 'slotd_etcd_in_use_bytes{namespace="search", job="prod-slotd", pod="a"}', values: 80x20 stale}
      - {series: 'slotd_etcd_quota_bytes{namespace="search", job="prod-slotd", pod="a"}', values: 100x20 stale}
      - {series: 'slotd_arbiter{namespace="search", job="prod-slotd", pod="b"}', values: _x22 1x40}
      - {series: 'slotd_cluster_nodes{namespace="search", job="prod-slotd", pod="b", state="ready"}', values: _x22 0x13 2x26}
      - {series: 'slotd_etcd_in_use_bytes{namespace="search", job="prod-slotd", pod="b"}', values: _x22 0 80x12 10x26}
      - {series: 'slotd_etcd_quota_bytes{namespace="search", job="prod-slotd", pod="b"}', values: _x22 100x40}
    promql_expr_test:
      - expr: sum without (alertstate, severity) (count_over_time(ALERTS{alertstate="firing"}[19m30s]))
        eval_time: 35m
        exp_samples:
          - {labels: '{alertname="SlotdNoNodes", namespace="search", job="prod-slotd"}', value: 20}
          - {labels: '{alertname="SlotdEtcdFilling", namespace="search", job="prod-slotd"}', value: 20}
      - expr: ALERTS
        eval_time: 36m
        exp_samples: []

  - name: a full etcd leaves no arbiter to report it
    interval: 1m
    input_series:
      - {series: 'slotd_arbiter{namespace="search", job="prod-slotd", pod="a"}', values: 1x10 0x40}
      - {series: 'slotd_etcd_in_use_bytes{namespace="search", job="prod-slotd", pod="a"}', values: 99x10 stale}
      - {series: 'slotd_etcd_quota_bytes{namespace="search", job="prod-slotd", pod="a"}', values: 100x10 stale}
    promql_expr_test:
      - expr: sum without (alertstate, severity) (count_over_time(ALERTS{alertstate="firing"}[19m30s]))
        eval_time: 45m
        exp_samples:
          - {labels: '{alertname="SlotdNoArbiter", namespace="search", job="prod-slotd"}', value: 20}
          - {labels: '{alertname="SlotdEtcdFilling", namespace="search", job="prod-slotd"}', value: 20}

  - name: no agent was ever there
    interval: 1m
    input_series:
      - {series: 'slotd_arbiter{namespace="search", job="prod-slotd", pod="a"}', values: 1x30}
      - {series: 'slotd_etcd_in_use_bytes{namespace="search", job="prod-slotd", pod="a"}', values: 10x30}
      - {series: 'slotd_cluster_nodes{namespace="search", job="prod-slotd", pod="a", state="ready"}', values: 0x30}
    promql_expr_test:
      - expr: sum without (alertstate, severity) (count_over_time(ALERTS{alertstate="firing"}[19m30s]))
        eval_time: 30m
        exp_samples: []

  - name: agents are there, and none has ever been ready
    interval: 1m
    input_series:
      - {series: 'slotd_arbiter{namespace="search", job="prod-slotd", pod="a"}', values: 1x30}
      - {series: 'slotd_etcd_in_use_bytes{namespace="search", job="prod-slotd", pod="a"}', values: 10x30}
      - {series: 'slotd_cluster_nodes{namespace="search", job="prod-slotd", pod="a", state="ready"}', values: 0x30}
      - {series: 'slotd_cluster_nodes{namespace="search", job="prod-slotd", pod="a", state="any other"}', values: 3x30}
    promql_expr_test:
      - expr: sum without (alertstate, severity) (count_over_time(ALERTS{alertstate="firing"}[19m30s]))
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="SlotdNoNodes", namespace="search", job="prod-slotd"}', value: 20}

  - name: etcd's size is 0 on one arbiter and, after a gap, absent on the next
    interval: 1m
    input_series:
      - {series: 'slotd_arbiter{namespace="search", job="prod-slotd", pod="a"}', values: 1x20 0x30}
      - {series: 'slotd_etcd_in_use_bytes{namespace="search", job="prod-slotd", pod="a"}', values: 0x20 stale}
      - {series: 'slotd_arbiter{namespace="search", job="prod-slotd", pod="b"}', values: 0x21 1x28}
      - {series: 'slotd_etcd_in_use_bytes{namespace="search", job="prod-slotd", pod="b"}', values: _x36 10x14}
    promql_expr_test:
      - expr: sum without (alertstate, severity) (count_over_time(ALERTS{alertstate="firing"}[19m30s]))
        eval_time: 35m
        exp_samples:
          - {labels: '{alertname="SlotdEtcdSizeUnknown", namespace="search", job="prod-slotd"}', value: 20}
      - expr: ALERTS
        eval_time: 36m
        exp_samples: []

  - name: the leaders have no arbiter, then cannot be scraped for more than a day, and then recover
    interval: 1m
    input_series:
      - {series: 'slotd_arbiter{namespace="search", job="prod-slotd", pod="a"}', values: 1x5 0x14 stale}
      - {series: 'up{namespace="search", job="prod-slotd", pod="a"}', values: 1x20 0x1480}
      - {series: 'slotd_arbiter{namespace="search", job="prod-slotd", pod="b"}', values: _x1500 1x5}
      - {series: 'slotd_etcd_in_use_bytes{namespace="search", job="prod-slotd", pod="a"}', values: 10x5 stale}
      - {series: 'slotd_etcd_in_use_bytes{namespace="search", job="prod-slotd", pod="b"}', values: _x1500 10x5}
    promql_expr_test:
      - expr: sum without (alertstate, severity) (count_over_time(ALERTS{alertstate="firing"}[19m30s]))
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="SlotdNoArbiter", namespace="search", job="prod-slotd"}', value: 20}
      - expr: sum without (alertstate, severity) (count_over_time(ALERTS{alertstate="firing"}[19m30s]))
        eval_time: 1470m
        exp_samples:
          - {labels: '{alertname="SlotdNoArbiter", namespace="search", job="prod-slotd"}', value: 20}
      - expr: ALERTS
        eval_time: 1500m
        exp_samples: []
