{{/* What leaders and agents share. */}}
{{- define "slotd.memberEnv" -}}
{{ include "slotd.serverEnv" . }}
- {name: SLOTD_ADVERTISE, valueFrom: {fieldRef: {fieldPath: status.podIP}}}
- {name: SLOTD_CLUSTER, value: {{ .Values.cluster | quote }}}
- {name: SLOTD_TLS_SERVER_NAME, value: slotd}
- {name: SLOTD_CLUSTER_SECRET_FILE, value: /credentials/cluster.secret}
- {name: SLOTD_TOKENS_FILE, value: /credentials/tokens.yaml}
{{- $external := .Values.etcd.external }}
{{- if not $external.endpoints }}
- {name: SLOTD_ETCD, value: "{{ include "slotd.etcdHosts" . | replace " " ":2379," }}:2379"}
- {name: SLOTD_ETCD_CA, value: /credentials/ca.crt}
- {name: SLOTD_ETCD_CERT, value: /credentials/slotd.crt}
- {name: SLOTD_ETCD_KEY, value: /credentials/slotd.key}
{{- else }}
- {name: SLOTD_ETCD, value: {{ join "," $external.endpoints | quote }}}
{{- if $external.tlsSecret }}
- {name: SLOTD_ETCD_CA, value: /etcd/ca.crt}
{{- if $external.clientCertificate }}
- {name: SLOTD_ETCD_CERT, value: /etcd/tls.crt}
- {name: SLOTD_ETCD_KEY, value: /etcd/tls.key}
{{- end }}
{{- end }}
{{- if or $external.user $external.passwordSecret }}
- {name: SLOTD_ETCD_USER, value: {{ required "etcd.external.passwordSecret needs etcd.external.user" $external.user | quote }}}
- name: SLOTD_ETCD_PASSWORD
  valueFrom:
    secretKeyRef: {name: {{ required "etcd.external.user needs etcd.external.passwordSecret" $external.passwordSecret | quote }}, key: password}
{{- end }}
{{- end }}
{{- range $name, $value := .Values.workGroups }}
{{- if not (kindIs "invalid" $value) }}
{{- /* As JSON, a large number gets no exponent. */}}
- {name: O2_WORK_GROUP_{{ $name }}, value: {{ ternary $value (toJson $value) (kindIs "string" $value) | quote }}}
{{- end }}
{{- end }}
{{- end -}}

{{- define "slotd.memberMounts" -}}
- {name: slotd-credentials, mountPath: /credentials, readOnly: true}
{{- if and .Values.etcd.external.endpoints .Values.etcd.external.tlsSecret }}
- {name: slotd-etcd, mountPath: /etcd, readOnly: true}
{{- end }}
{{- end -}}

{{/*
A parent chart uses the rest to put an agent in its own pod, with .Subcharts.slotd
as the context: slotd.volumes, slotd.agentLabels and slotd.sidecar.
*/}}
{{- define "slotd.volumes" -}}
{{ include "slotd.credentials" (list . "ca.crt" "slotd.crt" "slotd.key" "cluster.secret" "tokens.yaml") }}
{{- if and .Values.etcd.external.endpoints .Values.etcd.external.tlsSecret }}
- name: slotd-etcd
  secret: {secretName: {{ .Values.etcd.external.tlsSecret | quote }}}
{{- end }}
{{- end -}}

{{- define "slotd.agentLabels" -}}
slotd-agent: {{ include "slotd.name" . }}
{{- end -}}

{{/* It ends within env, for the caller to add the node's size. */}}
{{- define "slotd.agent" -}}
{{- $agent := .Values.agent -}}
- name: slotd-agent
  {{- include "slotd.container" . | nindent 2 }}
  args: [agent]
  resources: {{ toJson $agent.resources }}
  ports:
    - {name: slotd-https, containerPort: {{ $agent.ports.http }}}
    - {name: slotd-grpc, containerPort: {{ $agent.ports.grpc }}}
  {{- /* A probe of /readyz would take the querier out of its own Services whenever etcd is down. */}}
  livenessProbe:
    httpGet: {path: /healthz, port: {{ $agent.ports.http }}, scheme: HTTPS}
    initialDelaySeconds: 15
    timeoutSeconds: 5
  volumeMounts: {{- include "slotd.memberMounts" . | nindent 4 }}
  env:
    {{- include "slotd.memberEnv" . | nindent 4 }}
    - {name: SLOTD_HTTP, value: "0.0.0.0:{{ $agent.ports.http }}"}
    - {name: SLOTD_LISTEN, value: "0.0.0.0:{{ $agent.ports.grpc }}"}
    - {name: SLOTD_GOSSIP, value: "0.0.0.0:{{ $agent.ports.gossip }}"}
    - {name: SLOTD_GRACE, value: "{{ $agent.graceSeconds }}s"}
    - {name: SLOTD_ROLE_GROUP, value: {{ $agent.roleGroup }}}
    {{- with $agent.workloops }}
    - {name: SLOTD_WORKLOOPS, value: {{ quote . }}}
    {{- end }}
    {{- range $agent.env }}
    - {{ toJson . }}
    {{- end }}
{{- end -}}

{{- define "slotd.sidecar" -}}
{{- $querier := .Values.agent.sidecar -}}
{{ include "slotd.agent" . }}
    {{- /* The sidecar's own cgroup has the sidecar's limits. */}}
    - name: QUERIER_MILLICORES
      valueFrom:
        resourceFieldRef: {containerName: {{ quote $querier.container }}, resource: limits.cpu, divisor: 1m}
    - {name: SLOTD_CPU, value: "$(QUERIER_MILLICORES)m"}
    - name: SLOTD_MEMORY
      valueFrom:
        resourceFieldRef: {containerName: {{ quote $querier.container }}, resource: limits.memory, divisor: "1"}
    {{- with $querier.port }}
    - {name: SLOTD_WAIT_FOR, value: "[$(SLOTD_ADVERTISE)]:{{ . }}"}
    {{- end }}
  restartPolicy: Always
  {{- /* A sidecar's hook runs as the pod begins to stop, but its SIGTERM comes last. */}}
  lifecycle:
    preStop:
      exec: {command: [/slotd, agent, drain]}
{{- end -}}
