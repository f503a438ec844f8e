credentials: {existingSecret: own}
imagePullSecrets: [{name: registry}]
leader: {replicas: 1}
etcd:
  external: {endpoints: ["shared-etcd:2379"], tlsSecret: etcd-client}
networkPolicy: {clients: [], monitoring: []}
