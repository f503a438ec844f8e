apiVersion: apps/v1
kind: Deployment
metadata: {{- include "slotd.metadata" (list . "-leader" "leader") | nindent 2 }}
spec:
  replicas: {{ .Values.leader.replicas }}
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  minReadySeconds: 10
  selector:
    matchLabels: {{- include "slotd.selector" (list . "leader") | nindent 6 }}
  template:
    metadata:
      labels: {{- include "slotd.selector" (list . "leader") | nindent 8 }}
      annotations:
        checksum/policy: {{ sha256sum .Values.policy.text | quote }}
    spec:
      {{- include "slotd.pod" (list . .Values.leader.scheduling "leader") | nindent 6 }}
      containers:
        - name: leader
          {{- include "slotd.container" . | nindent 10 }}
          args: [leader]
          resources: {{ toJson .Values.leader.resources }}
          ports:
            - {name: https, containerPort: 7070}
            - {name: grpc, containerPort: 7071}
          env:
            {{- include "slotd.memberEnv" . | nindent 12 }}
            - {name: SLOTD_HTTP, value: "0.0.0.0:7070"}
            - {name: SLOTD_LISTEN, value: "0.0.0.0:7071"}
            - {name: SLOTD_GOSSIP, value: "0.0.0.0:7072"}
            - {name: SLOTD_PRESET, value: {{ .Values.policy.preset }}}
            {{- if .Values.policy.text }}
            - {name: SLOTD_POLICY, value: /policy/policy}
            {{- end }}
            {{- range .Values.leader.env }}
            - {{ toJson . }}
            {{- end }}
          {{- /* Only the start waits for /readyz. With etcd down, holders must still reach a leader to renew and release. */}}
          startupProbe:
            httpGet: {path: /readyz, port: https, scheme: HTTPS}
            periodSeconds: 2
            failureThreshold: 150
          readinessProbe:
            httpGet: {path: /healthz, port: https, scheme: HTTPS}
            periodSeconds: 2
            timeoutSeconds: 2
          livenessProbe:
            httpGet: {path: /healthz, port: https, scheme: HTTPS}
            timeoutSeconds: 5
          lifecycle:
            preStop:
              sleep: {seconds: 3} # The Service stops sending it callers meanwhile.
          volumeMounts:
            {{- include "slotd.memberMounts" . | nindent 12 }}
            {{- if .Values.policy.text }}
            - {name: policy, mountPath: /policy, readOnly: true}
            {{- end }}
      volumes:
        {{- include "slotd.volumes" . | nindent 8 }}
        {{- if .Values.policy.text }}
        - name: policy
          configMap: {name: {{ include "slotd.name" . }}-policy}
        {{- end }}
---
apiVersion: v1
kind: Service
metadata: {{- include "slotd.metadata" (list . "" "leader") | nindent 2 }}
spec:
  selector: {{- include "slotd.selector" (list . "leader") | nindent 4 }}
  ports:
    - {name: https, port: 7070}
    - {name: grpc, port: 7071, appProtocol: tls}
---
{{ include "slotd.disruptionBudget" (list . "-leader" "leader") }}
{{- with .Values.policy.text }}
---
apiVersion: v1
kind: ConfigMap
metadata: {{- include "slotd.metadata" (list $ "-policy" "leader") | nindent 2 }}
data:
  policy: {{ toJson . }}
{{- end }}
