{{- if not .Values.etcd.external.endpoints }}
{{- $members := list }}
{{- range include "slotd.etcdHosts" . | splitList " " }}
{{- $members = printf "%s=%s:2380" (splitList "." . | first) . | append $members }}
{{- end }}
apiVersion: apps/v1
kind: StatefulSet
metadata: {{- include "slotd.metadata" (list . "-etcd" "etcd") | nindent 2 }}
spec:
  replicas: 3
  serviceName: {{ include "slotd.name" . }}-etcd
  podManagementPolicy: Parallel # No member is ready without a second.
  selector:
    matchLabels: {{- include "slotd.selector" (list . "etcd") | nindent 6 }}
  template:
    metadata:
      labels: {{- include "slotd.selector" (list . "etcd") | nindent 8 }}
    spec:
      {{- include "slotd.pod" (list . .Values.etcd.scheduling "etcd") | nindent 6 }}
      containers:
        - name: etcd
          {{- include "slotd.container" . | nindent 10 }}
          args: [etcd]
          resources: {{ toJson .Values.etcd.resources }}
          ports:
            - {name: client, containerPort: 2379}
            - {name: peer, containerPort: 2380}
            - {name: metrics, containerPort: 2381}
          env:
            {{- include "slotd.serverEnv" . | nindent 12 }}
            - {name: SLOTD_DATA_DIR, value: /data/etcd}
            - {name: SLOTD_LISTEN, value: "0.0.0.0:2379"}
            - {name: SLOTD_PEER_LISTEN, value: "0.0.0.0:2380"}
            - {name: SLOTD_PROBES, value: "0.0.0.0:2381"}
            - {name: SLOTD_INITIAL_CLUSTER, value: {{ join "," $members | quote }}}
            - {name: SLOTD_JOIN, valueFrom: {configMapKeyRef: {name: {{ include "slotd.name" . }}-etcd, key: join}}}
          startupProbe:
            httpGet: {path: /livez, port: metrics}
            periodSeconds: 2
            failureThreshold: 150
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 2
            timeoutSeconds: 2
          livenessProbe:
            httpGet: {path: /livez, port: metrics}
            timeoutSeconds: 5
            failureThreshold: 6
          volumeMounts:
            - {name: slotd-credentials, mountPath: /credentials, readOnly: true}
            - {name: data, mountPath: /data}
      volumes: {{- include "slotd.credentials" (list . "ca.crt" "slotd.crt" "slotd.key") | nindent 8 }}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .Values.etcd.storage.className }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests: {storage: {{ .Values.etcd.storage.size }}}
---
# In the pods themselves, a change would restart the two members that the third depends on.
apiVersion: v1
kind: ConfigMap
metadata: {{- include "slotd.metadata" (list . "-etcd" "etcd") | nindent 2 }}
data:
  join: {{ quote .Values.etcd.join }}
---
apiVersion: v1
kind: Service
metadata: {{- include "slotd.metadata" (list . "-etcd" "etcd") | nindent 2 }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true # Members find each other by name.
  selector: {{- include "slotd.selector" (list . "etcd") | nindent 4 }}
  ports:
    - {name: client, port: 2379}
    - {name: peer, port: 2380}
    - {name: metrics, port: 2381}
---
{{ include "slotd.disruptionBudget" (list . "-etcd" "etcd") }}
{{- end }}
