# Sidecars and standalone agents alike, for the ServiceMonitor.
apiVersion: v1
kind: Service
metadata: {{- include "slotd.metadata" (list . "-agents" "agent") | nindent 2 }}
spec:
  clusterIP: None
  selector: {{- include "slotd.agentLabels" . | nindent 4 }}
  ports:
    - {name: https, port: {{ .Values.agent.ports.http }}}
---
# For `kubectl patch`, on a querier's StatefulSet or Deployment. It deletes what an earlier
# one added, because a merge would keep settings that are gone.
apiVersion: v1
kind: ConfigMap
metadata: {{- include "slotd.metadata" (list . "-sidecar" "agent") | nindent 2 }}
data:
  patch.yaml: |
    spec:
      template:
        metadata:
          labels: {{- include "slotd.agentLabels" . | nindent 12 }}
        spec:
          {{- with .Values.imagePullSecrets }}
          imagePullSecrets: {{ toJson . }}
          {{- end }}
          initContainers:
            - {name: slotd-agent, $patch: delete}
            {{- include "slotd.sidecar" . | nindent 12 }}
          volumes:
            - {name: slotd-etcd, $patch: delete}
            {{- include "slotd.volumes" . | nindent 12 }}
{{- $standalone := .Values.agent.standalone }}
{{- if $standalone.replicas }}
---
# A StatefulSet keeps the names, which decide the keys that hash to each node.
apiVersion: apps/v1
kind: StatefulSet
metadata: {{- include "slotd.metadata" (list . "-agent" "agent") | nindent 2 }}
spec:
  replicas: {{ $standalone.replicas }}
  serviceName: {{ include "slotd.name" . }}-agents
  podManagementPolicy: Parallel
  selector:
    matchLabels: {{- include "slotd.selector" (list . "agent") | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "slotd.selector" (list . "agent") | nindent 8 }}
        {{- include "slotd.agentLabels" . | nindent 8 }}
    spec:
      {{- include "slotd.pod" (list . $standalone.scheduling "agent") | nindent 6 }}
      terminationGracePeriodSeconds: {{ add .Values.agent.graceSeconds 5 }}
      containers:
        {{- include "slotd.agent" . | nindent 8 }}
            - {name: SLOTD_CPU, value: {{ quote $standalone.cpu }}}
            - {name: SLOTD_MEMORY, value: {{ quote $standalone.memory }}}
          readinessProbe:
            httpGet: {path: /readyz, port: slotd-https, scheme: HTTPS}
            periodSeconds: 2
      volumes: {{- include "slotd.volumes" . | nindent 8 }}
---
{{ include "slotd.disruptionBudget" (list . "-agent" "agent") }}
{{- end }}
