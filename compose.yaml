# A whole cluster: three etcd members, three leaders and three agents, with TLS on
# every link and tokens on the API. docs/operations.md shows how to start it.

x-slotd: &slotd
  image: ${IMAGE:-slotd:dev}
  # The credentials can be read only by their owner on the host, and by root.
  user: "0"
  read_only: true
  volumes:
    - &credentials ${CREDENTIALS:-./credentials}:/credentials:ro

x-tls: &tls
  SLOTD_TLS_CA: /credentials/ca.crt
  SLOTD_TLS_CERT: /credentials/slotd.crt
  SLOTD_TLS_KEY: /credentials/slotd.key

x-etcd: &etcd
  <<: *slotd
  environment:
    <<: *tls
    SLOTD_DATA_DIR: /data
    SLOTD_LISTEN: 0.0.0.0:2379
    SLOTD_PEER_LISTEN: 0.0.0.0:2380
    SLOTD_INITIAL_CLUSTER: etcd1=etcd1:2380,etcd2=etcd2:2380,etcd3=etcd3:2380

x-member: &member
  <<: *tls
  SLOTD_TLS_SERVER_NAME: slotd
  SLOTD_CLUSTER_SECRET_FILE: /credentials/cluster.secret
  SLOTD_TOKENS_FILE: /credentials/tokens.yaml
  SLOTD_ETCD: etcd1:2379,etcd2:2379,etcd3:2379
  SLOTD_ETCD_CA: /credentials/ca.crt
  SLOTD_ETCD_CERT: /credentials/slotd.crt
  SLOTD_ETCD_KEY: /credentials/slotd.key
  SLOTD_HTTP: 0.0.0.0:7070
  SLOTD_LISTEN: 0.0.0.0:7071
  SLOTD_GOSSIP: 0.0.0.0:7072
  # A slot is a quarter of a core and 320 MiB. A short query takes one on two nodes.
  O2_WORK_GROUP_SLOT_PER_NODE_CPU: "0.25"
  O2_WORK_GROUP_SLOT_PER_NODE_MEM: "320"
  O2_WORK_GROUP_MAX_NODES_PER_QUERY: "2"
  O2_WORK_GROUP_NODE_SELECTION_STRATEGY: stream
  O2_WORK_GROUP_SHORT_PER_NODE_SLOTS: "1"
  O2_WORK_GROUP_LONG_PER_NODE_SLOTS: "2"
  O2_WORK_GROUP_LONG_MAX_PERCENT: "0.5"
  O2_WORK_GROUP_BACKGROUND_PER_NODE_SLOTS: "1"
  O2_WORK_GROUP_SHORT_MAX_CONCURRENCY: "3"
  O2_WORK_GROUP_USER_SHORT_MAX_CONCURRENCY: "2"

x-leader: &leader
  <<: *slotd
  command: leader
  environment: *member
  depends_on: [etcd1, etcd2, etcd3]

x-agent: &agent
  <<: *slotd
  command: agent
  environment: *member
  depends_on: [etcd1, etcd2, etcd3]
  # Longer than the 30 s that running work gets after SIGTERM.
  stop_grace_period: 35s

services:
  etcd1: {<<: *etcd, command: etcd --name etcd1, volumes: [*credentials, "etcd1:/data"]}
  etcd2: {<<: *etcd, command: etcd --name etcd2, volumes: [*credentials, "etcd2:/data"]}
  etcd3: {<<: *etcd, command: etcd --name etcd3, volumes: [*credentials, "etcd3:/data"]}

  leader1: {<<: *leader, hostname: leader1, ports: ["127.0.0.1:${PORT1:-7070}:7070"]}
  leader2: {<<: *leader, hostname: leader2, ports: ["127.0.0.1:${PORT2:-7080}:7070"]}
  leader3: {<<: *leader, hostname: leader3, ports: ["127.0.0.1:${PORT3:-7090}:7070"]}

  # Each agent reads its limits from its cgroup: 4 slots, 2 by CPU, and 3 by memory.
  agent1: {<<: *agent, hostname: agent1, cpus: 1, mem_limit: 1280m}
  agent2: {<<: *agent, hostname: agent2, cpus: 0.5, mem_limit: 1280m}
  agent3: {<<: *agent, hostname: agent3, cpus: 1, mem_limit: 960m}

volumes: {etcd1: {}, etcd2: {}, etcd3: {}}
