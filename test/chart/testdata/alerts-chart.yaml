# For `promtool test rules`, once the test has put the chart's rules in the place of these.
rule_files: [../../../charts/slotd/files/rules.yaml]
tests:
  - name: no leader of this release was ever scraped, and others are healthy
    interval: 1m
    input_series:
      - {series: 'slotd_arbiter{namespace="logs", job="prod-slotd", pod="a"}', values: 1x30}
      - {series: 'slotd_etcd_in_use_bytes{namespace="logs", job="prod-slotd", pod="a"}', values: 10x30}
      - {series: 'slotd_cluster_nodes{namespace="logs", job="prod-slotd", pod="a", state="ready"}', values: 3x30}
      - {series: 'slotd_arbiter{namespace="search", job="test-slotd", pod="a"}', values: 1x30}
      - {series: 'slotd_etcd_in_use_bytes{namespace="search", job="test-slotd", pod="a"}', values: 10x30}
      - {series: 'slotd_cluster_nodes{namespace="search", job="test-slotd", pod="a", state="ready"}', values: 3x30}
    promql_expr_test:
      - expr: sum without (alertstate, severity) (count_over_time(ALERTS{alertstate="firing"}[19m30s]))
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="SlotdNoArbiter", namespace="search", job="prod-slotd"}', value: 20}

  - name: the faults of other releases are not this one's, and those of its agents are
    interval: 1m
    input_series:
      - {series: 'slotd_arbiter{namespace="search", job="prod-slotd", pod="a"}', values: 1x60}
      - {series: 'slotd_etcd_in_use_bytes{namespace="search", job="prod-slotd", pod="a"}', values: 10x60}
      - {series: 'slotd_cluster_nodes{namespace="search", job="prod-slotd", pod="a", state="ready"}', values: 3x60}
      - {series: 'slotd_arbiter{namespace="logs", job="prod-slotd", pod="a"}', values: 0x60}
      - {series: 'slotd_ready{namespace="search", job="test-slotd", pod="a"}', values: 0x60}
      - {series: 'slotd_ready{namespace="search", job="prod-slotd-agents", pod="q"}', values: 0x60}
    promql_expr_test:
      - expr: sum without (alertstate, severity) (count_over_time(ALERTS{alertstate="firing"}[19m30s]))
        eval_time: 60m
        exp_samples:
          - {labels: '{alertname="SlotdNotReady", namespace="search", job="prod-slotd-agents", pod="q"}', value: 20}
