{{- $proxy := .Values.proxy }}
{{- if $proxy.enabled }}
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "slotd.metadata" (list . "-proxy" "proxy") | nindent 2 }}
spec:
  replicas: {{ $proxy.replicas }}
  selector:
    matchLabels: {{- include "slotd.selector" (list . "proxy") | nindent 6 }}
  template:
    metadata:
      labels: {{- include "slotd.selector" (list . "proxy") | nindent 8 }}
    spec:
      {{- include "slotd.pod" (list . $proxy.scheduling "proxy") | nindent 6 }}
      terminationGracePeriodSeconds: {{ add $proxy.graceSeconds 10 }}
      containers:
        - name: proxy
          {{- include "slotd.container" . | nindent 10 }}
          args: [proxy]
          resources: {{ toJson $proxy.resources }}
          ports:
            - {name: http, containerPort: 7090}
            - {name: metrics, containerPort: 7091}
          env:
            {{- include "slotd.commonEnv" . | nindent 12 }}
            - {name: SLOTD_SERVER, value: "https://{{ include "slotd.name" . }}.{{ .Release.Namespace }}.svc:7070"}
            - {name: SLOTD_TLS_SERVER_NAME, value: slotd}
            - {name: SLOTD_TOKEN_FILE, value: /credentials/client.token}
            - {name: SLOTD_LISTEN, value: "0.0.0.0:7090"}
            - {name: SLOTD_HTTP, value: "0.0.0.0:7091"}
            - {name: SLOTD_ENGINE, value: {{ $proxy.engine }}}
            - {name: SLOTD_UPSTREAM, value: {{ join "," $proxy.upstreams | required "the proxy needs proxy.upstreams, such as [http://clickhouse:8123]" | quote }}}
            - {name: SLOTD_GRACE, value: "{{ $proxy.graceSeconds }}s"}
            {{- range $proxy.env }}
            - {{ toJson . }}
            {{- end }}
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 2
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 5
          lifecycle:
            preStop:
              sleep: {seconds: 3} # The Service stops sending it callers meanwhile.
          volumeMounts:
            - {name: slotd-credentials, mountPath: /credentials, readOnly: true}
      volumes: {{- include "slotd.credentials" (list . "ca.crt" "client.token") | nindent 8 }}
---
apiVersion: v1
kind: Service
metadata: {{- include "slotd.metadata" (list . "-proxy" "proxy") | nindent 2 }}
spec:
  selector: {{- include "slotd.selector" (list . "proxy") | nindent 4 }}
  ports:
    - {name: http, port: 7090}
    - {name: metrics, port: 7091}
---
{{ include "slotd.disruptionBudget" (list . "-proxy" "proxy") }}
{{- end }}
