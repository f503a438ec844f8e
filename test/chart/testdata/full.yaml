leader: {replicas: 2, env: [{name: SLOTD_MAX_CONNECTIONS, value: "500"}], scheduling: {nodeSelector: {pool: control}}}
workGroups: {RESERVED_TTL_MS: 3000, BASE_SPEED: 2000000, LONG_MAX_PERCENT: 0.5, CPU_LIMIT_ENABLED: true}
policy:
  text: |
    -- It's "quoted", and has {{ braces }}.
    CREATE WORKLOAD etl IN all SETTINGS max_concurrent_queries = 2;
agent:
  sidecar: {container: engine, port: 8123}
  standalone: {replicas: 1, cpu: 4, memory: 16Gi}
proxy: {enabled: true, replicas: 1, upstreams: ["http://engine:8123"]}
monitoring: {serviceMonitor: true, rules: true, dashboard: true, labels: {release: prometheus}}
