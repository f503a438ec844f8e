# docs/kubernetes.md explains these. values.schema.json refuses any other.

# `make image IMAGE=…` builds it. Push it where your cluster can pull it.
image: {repository: slotd, tag: "", pullPolicy: IfNotPresent} # The tag is the chart's appVersion by default.
imagePullSecrets: []

# Every object's name begins with this: the release's by default. It cannot change after the first install.
fullnameOverride: ""
# Clusters that share an etcd need different names.
cluster: default
logLevel: info

credentials:
  # A Secret with the files of `slotd credentials`. Without one the chart makes its own, and keeps it.
  existingSecret: ""

policy:
  preset: openobserve
  # A policy file's text, in any format: --set-file policy.text=policy.sql
  text: ""

# The O2_WORK_GROUP_* variables, without that prefix, for leaders and agents.
workGroups:
  MAX_NODES_PER_QUERY: 3
  NODE_SELECTION_STRATEGY: stream

leader:
  replicas: 3
  resources:
    requests: {cpu: 250m, memory: 256Mi}
    limits: {memory: 1Gi}
  # Further variables, such as OTEL_EXPORTER_OTLP_ENDPOINT, as in a container's env.
  env: []
  # nodeSelector, tolerations, affinity, topologySpreadConstraints and priorityClassName.
  # Without an affinity, the pods prefer different hosts and zones.
  scheduling: {}

etcd:
  # Three members run here, unless external.endpoints names others.
  # Set this after the first install, to replace a member that has lost its volume.
  join: false
  # Kubernetes does not let it change after the first install.
  storage: {size: 4Gi, className: ""}
  resources:
    requests: {cpu: 250m, memory: 512Mi}
    limits: {memory: 2Gi}
  scheduling: {}
  external:
    # HOST:PORT each. That etcd needs auto-compaction.
    endpoints: []
    # A Secret with ca.crt and, if clientCertificate is set, tls.crt and tls.key.
    tlsSecret: ""
    clientCertificate: true
    # A user, and a Secret with the key "password".
    user: ""
    passwordSecret: ""

agent:
  # How long running work may go on in a drain. A querier's pod needs a longer termination grace.
  graceSeconds: 25
  roleGroup: both
  # Lanes, such as "fast_lane:1 manual>*:4".
  workloops: ""
  # A sidecar shares them with its querier.
  ports: {http: 7080, grpc: 7081, gossip: 7082}
  # The agent's own, which have nothing to do with its slots.
  resources:
    requests: {cpu: 50m, memory: 64Mi}
    limits: {memory: 256Mi}
  env: []
  sidecar:
    # The container whose limits are the node's size. It must have both a CPU and a memory limit.
    container: querier
    # Where that listens. The node takes no work until it does. With 0 it takes work at once.
    port: 0
  # Agents in pods of their own, for nodes that are not pods. Each offers this much.
  standalone: {replicas: 0, cpu: "16", memory: 64Gi, scheduling: {}}

proxy:
  enabled: false
  replicas: 2
  engine: http
  upstreams: []
  graceSeconds: 30
  resources:
    requests: {cpu: 100m, memory: 64Mi}
    limits: {memory: 512Mi}
  env: []
  scheduling: {}

# Each list holds the peers of a NetworkPolicy. An empty one lets nobody in.
networkPolicy:
  enabled: true
  # They may call the leaders, which ask for a token, and the proxy, which does not.
  clients: [{podSelector: {}}]
  # Pods with a leader or an agent embedded. They may reach etcd and all of the cluster.
  members: []
  monitoring: [{namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: monitoring}}}]

monitoring:
  # The first two need the Prometheus operator.
  serviceMonitor: false
  rules: false
  # A ConfigMap for Grafana's dashboard sidecar.
  dashboard: false
  # What your Prometheus selects them by, such as {release: kube-prometheus-stack}.
  labels: {}
