{{- $name := include "slotd.name" . }}
{{- $labels := "" }}
{{- with .Values.monitoring.labels }}{{ $labels = toYaml . | nindent 4 }}{{ end }}
{{- if .Values.monitoring.serviceMonitor }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata: {{- include "slotd.metadata" (list . "" "monitoring") | nindent 2 }}{{ $labels }}
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: slotd, app.kubernetes.io/instance: {{ $name }}}
  endpoints:
    - port: https
      scheme: https
      tlsConfig:
        serverName: slotd
        ca:
          secret: {name: {{ include "slotd.secret" . }}, key: ca.crt}
    - port: metrics
{{- end }}
{{- if .Values.monitoring.rules }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata: {{- include "slotd.metadata" (list . "" "monitoring") | nindent 2 }}{{ $labels }}
spec:
  {{- $own := printf "namespace=%q, job=~\"%s(-agents)?\"" .Release.Namespace $name }}
  {{- /* absent() takes the alert's labels from the matchers that are exact. */}}
  {{- $leaders := printf "slotd_arbiter{namespace=%q, job=%q}" .Release.Namespace $name }}
  {{- .Files.Get "files/rules.yaml" | replace "slotd_arbiter{job=~\".+\"}" $leaders | replace "job=~\".+\"" $own | fromYaml | toYaml | nindent 2 }}
{{- end }}
{{- if .Values.monitoring.dashboard }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "slotd.metadata" (list . "-dashboard" "monitoring") | nindent 2 }}
    grafana_dashboard: "1"
data:
  slotd.json: {{ .Files.Get "files/dashboard.json" | fromJson | toJson | quote }}
{{- end }}
