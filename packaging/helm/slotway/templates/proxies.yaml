{{- $name := include "slotway.name" . }}
{{- $proxy := .Values.proxy }}
{{- $labels := include "slotway.labels" (list . "proxy") }}
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
  labels: {{- $labels | nindent 4 }}
spec:
  type: {{ $proxy.serviceType }}
  {{- if semverCompare ">=1.31.0-0" .Capabilities.KubeVersion.Version }}
  trafficDistribution: {{ semverCompare ">=1.35.0-0" .Capabilities.KubeVersion.Version | ternary "PreferSameZone" "PreferClose" }}
  {{- end }}
  selector: {{- $labels | nindent 4 }}
  ports: [{ name: resp, port: 6379, targetPort: resp }]
---
# Apart, so that a load balancer does not publish the metrics.
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}-proxies
  labels: {{- $labels | nindent 4 }}
spec:
  clusterIP: None
  selector: {{- $labels | nindent 4 }}
  ports: [{ name: admin, port: 19080 }]
---
{{ include "slotway.budget" (list . "proxy" $labels) }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ $name }}-proxy
  labels: {{- $labels | nindent 4 }}
spec:
  replicas: {{ $proxy.count }}
  strategy:
    rollingUpdate: { maxSurge: 1, maxUnavailable: 0 }
  selector:
    matchLabels: {{- $labels | nindent 6 }}
  template:
    metadata:
      labels: {{- $labels | nindent 8 }}
    spec:
      {{- include "slotway.pod" (list . $proxy) | nindent 6 }}
      {{- include "slotway.spread" (list . $labels) | nindent 6 }}
      {{- include "slotway.volumes" (list .) | nindent 6 }}
      terminationGracePeriodSeconds: 60
      containers:
        - name: proxy
          image: {{ quote .Values.image }}
          command: [slotway, proxy, "--listen=0.0.0.0:19000", "--admin-listen=0.0.0.0:19080"]
          env:
            {{- include "slotway.dashboardEnv" . | nindent 12 }}
            {{- include "slotway.secretEnv" (list . "SLOTWAY_DASHBOARD_TOKEN" "proxy-token") | nindent 12 }}
            {{- include "slotway.secretEnv" (list . "SLOTWAY_PASSWORD" "password") | nindent 12 }}
            {{- include "slotway.fieldEnv" (list "SLOTWAY_ANNOUNCE_HOST" "status.podIP") | nindent 12 }}
            {{- include "slotway.fieldEnv" (list "SLOTWAY_ZONE" "metadata.labels['topology.kubernetes.io/zone']") | nindent 12 }}
            {{- /* The service needs a moment to notice a proxy that stops, and a dashboard's pod longer to come back. */}}
            {{- $settings := mergeOverwrite (dict "shutdown_delay" "5s" "hold_timeout" "30s") (deepCopy $proxy.config) }}
            {{- include "slotway.settingsEnv" (list . $settings) | trim | nindent 12 }}
          ports: [{ name: resp, containerPort: 19000 }, { name: admin, containerPort: 19080 }]
          livenessProbe: { {{ include "slotway.httpGet" (list . "/healthz" "admin") }}, timeoutSeconds: 5, failureThreshold: 6 }
          readinessProbe: { {{ include "slotway.httpGet" (list . "/readyz" "admin") }}, timeoutSeconds: 5, periodSeconds: 2 }
          resources: {{ toJson $proxy.resources }}
          {{- include "slotway.container" (list .) | nindent 10 }}
