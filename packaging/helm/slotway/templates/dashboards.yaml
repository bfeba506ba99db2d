{{- $name := include "slotway.name" . }}
{{- $dashboard := .Values.dashboard }}
{{- $labels := include "slotway.labels" (list . "dashboard") }}
{{- $domain := include "slotway.domain" (list . "dashboards") }}
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}-dashboards
  labels: {{- $labels | nindent 4 }}
spec:
  clusterIP: None
  # A follower gets ready by reaching the leader.
  publishNotReadyAddresses: true
  selector: {{- $labels | nindent 4 }}
  ports: [{ name: http, port: 18080 }]
---
{{ include "slotway.budget" (list . "dashboard" $labels) }}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ $name }}-dashboard
  labels: {{- $labels | nindent 4 }}
spec:
  serviceName: {{ $name }}-dashboards
  replicas: {{ include "slotway.dashboardCount" . }}
  podManagementPolicy: Parallel
  selector:
    matchLabels: {{- $labels | nindent 6 }}
  template:
    metadata:
      labels: {{- $labels | nindent 8 }}
    spec:
      {{- include "slotway.pod" (list . $dashboard) | nindent 6 }}
      {{- include "slotway.spread" (list . $labels) | nindent 6 }}
      {{- include "slotway.volumes" (list .) | nindent 6 }}
      containers:
        - name: dashboard
          image: {{ quote .Values.image }}
          command:
            - slotway
            - dashboard
            - --listen=0.0.0.0:18080
            - --advertise=$(POD).{{ $domain }}:18080
            - {{ printf "--store=%s" ($dashboard.etcd | default "/data/store") | quote }}
          env:
            {{- include "slotway.fieldEnv" (list "POD" "metadata.name") | nindent 12 }}
            {{- range list "admin-password" "admin-token" "proxy-token" "read-only-token" "backend-password" }}
            {{- include "slotway.secretEnv" (list $ (printf "SLOTWAY_%s" (upper . | replace "-" "_")) .) | nindent 12 }}
            {{- end }}
            {{- /* A server's pod belongs to its group's stateful set, so no replica may be given to another group. */}}
            {{- $settings := mergeOverwrite (dict "migration_barrier" 255) (deepCopy $dashboard.config) }}
            {{- $_ := set $settings "allowed_hosts" (concat (list $domain (printf "*.%s" $domain)) ($settings.allowed_hosts | default list)) }}
            {{- if .Values.tls.enabled }}{{ $_ := set $settings "dashboard_ca_file" "/tls/ca.crt" }}{{ end }}
            {{- include "slotway.settingsEnv" (list . $settings) | trim | nindent 12 }}
            {{- with $dashboard.env }}{{ toYaml . | nindent 12 }}{{ end }}
          ports: [{ name: http, containerPort: 18080 }]
          livenessProbe: { {{ include "slotway.httpGet" (list . "/healthz" "http") }}, timeoutSeconds: 5, failureThreshold: 6 }
          readinessProbe: { {{ include "slotway.httpGet" (list . "/readyz" "http") }}, timeoutSeconds: 5, periodSeconds: 2 }
          resources: {{ toJson $dashboard.resources }}
          {{- include "slotway.container" (empty $dashboard.etcd | ternary (list . "data") (list .)) | nindent 10 }}
  {{- if not $dashboard.etcd }}
  volumeClaimTemplates:
    - metadata: { name: data }
      spec: {{- include "slotway.claim" $dashboard | nindent 8 }}
  {{- end }}
