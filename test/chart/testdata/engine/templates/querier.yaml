apiVersion: apps/v1
kind: StatefulSet
metadata: {name: querier}
spec:
  selector:
    matchLabels: {app: querier}
  template:
    metadata:
      labels:
        app: querier
        {{- include "slotd.agentLabels" .Subcharts.slotd | nindent 8 }}
    spec:
      initContainers: {{- include "slotd.sidecar" .Subcharts.slotd | nindent 8 }}
      volumes: {{- include "slotd.volumes" .Subcharts.slotd | nindent 8 }}
      containers:
        - name: querier
          image: engine
