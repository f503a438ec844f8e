{{/* What all the chart's own pods have. It takes a list of the context, the scheduling values and the component. */}}
{{- define "slotd.pod" -}}
{{- $ := first . -}}
{{- $scheduling := index . 1 -}}
{{- $component := last . -}}
automountServiceAccountToken: false
enableServiceLinks: false
securityContext: {fsGroup: 65532, fsGroupChangePolicy: OnRootMismatch}
{{- with $.Values.imagePullSecrets }}
imagePullSecrets: {{ toJson . }}
{{- end }}
{{- with $scheduling }}
{{ toYaml . }}
{{- end }}
{{- if not $scheduling.affinity }}
affinity:
  podAntiAffinity:
    preferredDuringSchedulingIgnoredDuringExecution:
      {{- range list "kubernetes.io/hostname" "topology.kubernetes.io/zone" }}
      - weight: 100
        podAffinityTerm:
          topologyKey: {{ . }}
          labelSelector:
            matchLabels: {{- include "slotd.selector" (list $ $component) | nindent 14 }}
      {{- end }}
{{- end }}
{{- end -}}

{{- define "slotd.container" -}}
image: {{ printf "%s:%s" .Values.image.repository (default .Chart.AppVersion .Values.image.tag) | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
terminationMessagePolicy: FallbackToLogsOnError
securityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  readOnlyRootFilesystem: true
  allowPrivilegeEscalation: false
  capabilities: {drop: [ALL]}
  seccompProfile: {type: RuntimeDefault}
{{- end -}}

{{- define "slotd.commonEnv" -}}
- {name: SLOTD_LOG_FORMAT, value: json}
- {name: SLOTD_LOG_LEVEL, value: {{ .Values.logLevel }}}
- {name: SLOTD_TLS_CA, value: /credentials/ca.crt}
{{- end -}}

{{- define "slotd.serverEnv" -}}
{{ include "slotd.commonEnv" . }}
- {name: SLOTD_NAME, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
- {name: SLOTD_TLS_CERT, value: /credentials/slotd.crt}
- {name: SLOTD_TLS_KEY, value: /credentials/slotd.key}
{{- end -}}

{{/* A volume with only some of the credentials. It takes a list of the context and their names. */}}
{{- define "slotd.credentials" -}}
- name: slotd-credentials
  secret:
    secretName: {{ include "slotd.secret" (first .) }}
    items:
      {{- range rest . }}
      - {key: {{ . }}, path: {{ . }}}
      {{- end }}
{{- end -}}

{{/* It takes what slotd.metadata does. */}}
{{- define "slotd.disruptionBudget" -}}
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {{- include "slotd.metadata" . | nindent 2 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {{- include "slotd.selector" . | nindent 6 }}
{{- end -}}
