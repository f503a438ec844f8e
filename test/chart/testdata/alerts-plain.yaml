# For `promtool test rules`: what holds only without the chart.
rule_files: [../../../charts/slotd/files/rules.yaml]
tests:
  - name: a healthy cluster hides none of another namespace, job or cluster
    interval: 1m
    input_series:
      - {series: 'slotd_arbiter{namespace="search", job="prod-slotd", pod="a"}', values: 1x30}
      - {series: 'slotd_etcd_in_use_bytes{namespace="search", job="prod-slotd", pod="a"}', values: 10x30}
      - {series: 'slotd_cluster_nodes{namespace="search", job="prod-slotd", pod="a", state="ready"}', values: 3x30}
      - {series: 'slotd_arbiter{namespace="logs", job="prod-slotd", pod="a"}', values: 0x30}
      - {series: 'slotd_arbiter{namespace="search", job="test-slotd", pod="a"}', values: 1x3 stale}
      - {series: 'slotd_arbiter{cluster="west", namespace="search", job="prod-slotd", pod="a"}', values: 1x30}
      - {series: 'slotd_cluster_nodes{cluster="west", namespace="search", job="prod-slotd", pod="a", state="ready"}', values: 3x3 0x26}
    promql_expr_test:
      - expr: sum without (alertstate, severity) (count_over_time(ALERTS{alertstate="firing"}[19m30s]))
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="SlotdNoArbiter", namespace="logs", job="prod-slotd"}', value: 20}
          - {labels: '{alertname="SlotdNoArbiter", namespace="search", job="test-slotd"}', value: 20}
          - {labels: '{alertname="SlotdNoNodes", cluster="west", namespace="search", job="prod-slotd"}', value: 20}
          - {labels: '{alertname="SlotdEtcdSizeUnknown", cluster="west", namespace="search", job="prod-slotd"}', value: 20}

  - name: a cluster whose targets were removed is forgotten after a day
    interval: 1m
    input_series:
      - {series: 'slotd_arbiter{namespace="search", job="prod-slotd", pod="a"}', values: 1x1470}
      - {series: 'slotd_etcd_in_use_bytes{namespace="search", job="prod-slotd", pod="a"}', values: 10x1470}
      - {series: 'slotd_cluster_nodes{namespace="search", job="prod-slotd", pod="a", state="ready"}', values: 3x1470}
      - {series: 'slotd_arbiter{namespace="search", job="test-slotd", pod="a"}', values: 1x3 stale}
    promql_expr_test:
      - expr: sum without (alertstate, severity) (count_over_time(ALERTS{alertstate="firing"}[19m30s]))
        eval_time: 1440m
        exp_samples:
          - {labels: '{alertname="SlotdNoArbiter", namespace="search", job="test-slotd"}', value: 20}
      - expr: ALERTS
        eval_time: 1445m
        exp_samples: []

  - name: no leader was ever scraped
    interval: 1m
    promql_expr_test:
      - expr: sum without (alertstate, severity) (count_over_time(ALERTS{alertstate="firing"}[19m30s]))
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="SlotdNoArbiter"}', value: 20}
