{{- $name := include "slotway.name" . }}
{{- if not .Values.existingSecret }}
{{- $kept := (lookup "v1" "Secret" .Release.Namespace $name).data | default dict }}
apiVersion: v1
kind: Secret
metadata:
  name: {{ $name }}
  labels: {{- include "slotway.labels" (list . "secret") | nindent 4 }}
  # The volumes outlive the release, and clients have this password.
  annotations: { helm.sh/resource-policy: keep }
data:
  {{- range list "password" "admin-password" "admin-token" "proxy-token" "read-only-token" "backend-password" }}
  {{ . }}: {{ get $kept . | default (randAlphaNum 40 | b64enc) }}
  {{- end }}
{{- end }}
{{- if and .Values.tls.enabled (not .Values.tls.existingSecret) }}
{{- $kept := (lookup "v1" "Secret" .Release.Namespace (include "slotway.tlsSecret" .)).data }}
---
apiVersion: v1
kind: Secret
type: kubernetes.io/tls
metadata:
  name: {{ include "slotway.tlsSecret" . }}
  labels: {{- include "slotway.labels" (list . "secret") | nindent 4 }}
{{- if $kept }}
data: {{ toJson $kept }}
{{- else }}
{{- $hosts := list $name (printf "%s.%s" $name .Release.Namespace) (printf "%s.%s.svc" $name .Release.Namespace) "localhost" }}
{{- $hosts = append $hosts (include "slotway.domain" (list . "dashboards")) }}
{{- range list "servers" "dashboards" }}{{ $hosts = append $hosts (printf "*.%s" (include "slotway.domain" (list $ .))) }}{{ end }}
{{- $authority := genCA (printf "%s-ca" $name) 3650 }}
{{- $certificate := genSignedCert $name (list "127.0.0.1") $hosts 3650 $authority }}
data:
  ca.crt: {{ b64enc $authority.Cert }}
  tls.crt: {{ b64enc $certificate.Cert }}
  tls.key: {{ b64enc $certificate.Key }}
{{- end }}
{{- end }}
