# For `promtool test rules`, once the test has put each panel's query in the place of its <title>.
tests:
  - name: east does not know etcd's size and then loses its leaders, while west is healthy
    interval: 1m
    input_series:
      - {series: 'slotd_arbiter{cluster="west", namespace="search", job="prod-slotd", pod="a"}', values: 1x30}
      - {series: 'slotd_etcd_in_use_bytes{cluster="west", namespace="search", job="prod-slotd", pod="a"}', values: 10x30}
      - {series: 'slotd_cluster_nodes{cluster="west", namespace="search", job="prod-slotd", pod="a", state="ready"}', values: 3x30}
      - {series: 'slotd_etcd_quota_bytes{cluster="west", namespace="search", job="prod-slotd", pod="a"}', values: 100x30}
      - {series: 'slotd_arbiter{cluster="east", namespace="search", job="prod-slotd", pod="a"}', values: 1x5 stale}
      - {series: 'slotd_etcd_in_use_bytes{cluster="east", namespace="search", job="prod-slotd", pod="a"}', values: 0x2 50x2 stale}
      - {series: 'slotd_etcd_quota_bytes{cluster="east", namespace="search", job="prod-slotd", pod="a"}', values: 100x5 stale}
    promql_expr_test:
      - expr: <Arbiters (should be 1)>
        eval_time: 1m
        exp_samples:
          - {labels: '{}', value: 1}
      - expr: <Arbiters (should be 1)>
        eval_time: 9m
        exp_samples:
          - {labels: '{}', value: 0}
      - expr: <etcd's quota in use>
        eval_time: 1m
        exp_samples: []
      - expr: <etcd's quota in use>
        eval_time: 4m
        exp_samples:
          - {labels: '{}', value: 0.5}
