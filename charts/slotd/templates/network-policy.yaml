{{- /* No policy selects a querier's pod: it would cut that off from everything else. */}}
{{- $allowed := .Values.networkPolicy }}
{{- if $allowed.enabled }}
{{- $pods := dict }}
{{- range list "leader" "etcd" "proxy" }}
{{- $_ := include "slotd.selector" (list $ .) | fromYaml | dict "matchLabels" | dict "podSelector" | set $pods . }}
{{- end }}
{{- $agents := include "slotd.agentLabels" . | fromYaml | dict "matchLabels" | dict "podSelector" }}
{{- $members := concat (list $pods.leader $agents) $allowed.members }}

{{- /* Each rule is a list of its peers and its TCP ports. Without ports it opens all. */}}
{{- $rules := dict "leader" (list (list $members) (list (append $allowed.clients $pods.proxy) 7070 7071) (list $allowed.monitoring 7070)) }}
{{- if not .Values.etcd.external.endpoints }}
{{- $_ := set $rules "etcd" (list (list (list $pods.etcd) 2380) (list $members 2379) (list $allowed.monitoring 2381)) }}
{{- end }}
{{- if .Values.agent.standalone.replicas }}
{{- $ports := .Values.agent.ports }}
{{- $_ := set $rules "agent" (list (list $members) (list $allowed.clients $ports.http $ports.grpc) (list $allowed.monitoring $ports.http)) }}
{{- end }}
{{- if .Values.proxy.enabled }}
{{- $_ := set $rules "proxy" (list (list $allowed.clients 7090) (list $allowed.monitoring 7091)) }}
{{- end }}

{{- range $component, $ingress := $rules }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "slotd.metadata" (list $ (printf "-%s" $component) $component) | nindent 2 }}
spec:
  podSelector:
    matchLabels: {{- include "slotd.selector" (list $ $component) | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    {{- range $ingress }}
    {{- /* A rule without peers would let everyone in. */}}
    {{- if first . }}
    - from: {{ toJson (first .) }}
      {{- with rest . }}
      ports:
        {{- range . }}
        - port: {{ . }}
        {{- end }}
      {{- end }}
    {{- end }}
    {{- end }}
{{- end }}
{{- end }}
