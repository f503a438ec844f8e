{{/* The leaders' Service has this name, and all else a suffix to it. */}}
{{- define "slotd.name" -}}
{{- $name := ternary .Release.Name (printf "%s-slotd" .Release.Name) (contains "slotd" .Release.Name) -}}
{{- $name = default $name .Values.fullnameOverride -}}
{{- if not (regexMatch "^[a-z][-a-z0-9]{0,39}$" $name) -}}
{{- fail (printf "%q cannot begin the names of Services: set fullnameOverride to at most 40 letters, digits and dashes" $name) -}}
{{- end -}}
{{- $name -}}
{{- end -}}

{{- define "slotd.secret" -}}
{{- default (printf "%s-credentials" (include "slotd.name" .)) .Values.credentials.existingSecret -}}
{{- end -}}

{{/* These take a list of the context and the component. */}}
{{- define "slotd.selector" -}}
app.kubernetes.io/name: slotd
app.kubernetes.io/instance: {{ include "slotd.name" (first .) }}
app.kubernetes.io/component: {{ last . }}
{{- end -}}

{{/* This takes the suffix of the name between the two. */}}
{{- define "slotd.metadata" -}}
{{- $ := first . -}}
name: {{ include "slotd.name" $ }}{{ index . 1 }}
namespace: {{ $.Release.Namespace | quote }}
labels:
  {{- include "slotd.selector" . | nindent 2 }}
  app.kubernetes.io/managed-by: {{ $.Release.Service }}
  helm.sh/chart: slotd-{{ $.Chart.Version | replace "+" "_" }}
{{- end -}}

{{/* The bundled etcd's hosts, separated by spaces. */}}
{{- define "slotd.etcdHosts" -}}
{{- $name := include "slotd.name" . -}}
{{- range $i := until 3 }}{{ if $i }} {{ end }}{{ $name }}-etcd-{{ $i }}.{{ $name }}-etcd.{{ $.Release.Namespace }}.svc{{ end -}}
{{- end -}}
