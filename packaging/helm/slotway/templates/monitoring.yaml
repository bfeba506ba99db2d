{{- if .Values.monitoring.enabled }}
{{- $name := include "slotway.name" . }}
{{- range $component, $port := dict "dashboard" "http" "proxy" "admin" }}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: {{ $name }}-{{ $component }}
  labels: {{ merge (include "slotway.labels" (list $ $component) | fromYaml) $.Values.monitoring.labels | toJson }}
spec:
  selector:
    matchLabels: {{- include "slotway.labels" (list $ $component) | nindent 6 }}
  endpoints:
    - port: {{ $port }}
      # The alerts and the Grafana dashboard go by these two labels.
      relabelings:
        - { targetLabel: job, replacement: slotway-{{ $component }} }
        - { targetLabel: cluster, replacement: {{ $.Release.Namespace }}/{{ $name }} }
      {{- if eq $component "dashboard" }}
      authorization:
        credentials: { name: {{ include "slotway.secret" $ }}, key: read-only-token }
      {{- end }}
      {{- if $.Values.tls.enabled }}
      scheme: https
      tlsConfig:
        serverName: {{ $name }}.{{ $.Release.Namespace }}.svc
        ca: { secret: { name: {{ include "slotway.tlsSecret" $ }}, key: ca.crt } }
      {{- end }}
---
{{- end }}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ $name }}
  labels: {{ merge (include "slotway.labels" (list . "alerts") | fromYaml) .Values.monitoring.labels | toJson }}
spec: {{- .Files.Get "files/alerts.yml" | nindent 2 }}
{{- end }}
