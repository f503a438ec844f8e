{{- if not .Values.credentials.existingSecret }}
{{- $name := include "slotd.name" . }}
apiVersion: v1
kind: Secret
metadata:
  {{- include "slotd.metadata" (list . "-credentials" "credentials") | nindent 2 }}
  annotations:
    helm.sh/resource-policy: keep
{{- with (lookup "v1" "Secret" .Release.Namespace (include "slotd.secret" .)).data }}
data: {{ toJson . }}
{{- else }}
{{- $hosts := list "slotd" "localhost" $name (printf "%s.%s" $name .Release.Namespace) (printf "%s.%s.svc" $name .Release.Namespace) }}
{{- $hosts = concat $hosts (include "slotd.etcdHosts" . | splitList " ") | uniq }}
{{- $ca := genCA "slotd CA" 3650 }}
{{- $own := genSignedCert "slotd" (list "127.0.0.1") $hosts 3650 $ca }}
data:
  ca.crt: {{ b64enc $ca.Cert }}
  slotd.crt: {{ b64enc $own.Cert }}
  slotd.key: {{ b64enc $own.Key }}
  cluster.secret: {{ randAlphaNum 48 | b64enc }}
  {{- $tokens := "" }}
  {{- range list "admin" "client" "read" }}
  {{- $token := randAlphaNum 32 }}
  {{- $tokens = printf "%s- {name: %s, role: %s, sha256: %q}\n" $tokens . . (sha256sum $token) }}
  {{ . }}.token: {{ b64enc $token }}
  {{- end }}
  tokens.yaml: {{ b64enc $tokens }}
{{- end }}
{{- end }}
