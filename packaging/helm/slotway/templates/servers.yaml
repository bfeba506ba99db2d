{{- $name := include "slotway.name" . }}
{{- $server := .Values.server }}
{{- $program := get (dict "node" "slotway node" "redis" "redis-server" "valkey" "valkey-server") $server.kind }}
{{- $image := $server.image | default (get (dict "node" .Values.image "redis" "redis:8.2" "valkey" "valkey/valkey:9.0") $server.kind) }}
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}-servers
  labels: {{- include "slotway.labels" (list . "server") | nindent 4 }}
spec:
  clusterIP: None
  # A server gets ready by being reached.
  publishNotReadyAddresses: true
  selector: {{- include "slotway.labels" (list . "server") | nindent 4 }}
  ports: [{ name: resp, port: 6379 }]
{{- range $number := untilStep 1 (int (add1 .Values.groups)) 1 }}
{{- $group := printf "g%d" $number }}
{{- $labels := printf "%s\nslotway/group: %s" (include "slotway.labels" (list $ "server")) $group }}
---
{{ include "slotway.budget" (list $ $group $labels) }}
---
# One for each group, so that a rolling update takes one of its servers at a time.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ $name }}-{{ $group }}
  labels: {{- $labels | nindent 4 }}
spec:
  serviceName: {{ $name }}-servers
  replicas: {{ add1 $.Values.replicas }}
  podManagementPolicy: Parallel
  minReadySeconds: 2
  # A replica that was taken out could not join again with its old copy.
  persistentVolumeClaimRetentionPolicy: { whenScaled: Delete, whenDeleted: Retain }
  selector:
    matchLabels: {{- $labels | nindent 6 }}
  template:
    metadata:
      labels: {{- $labels | nindent 8 }}
    spec:
      {{- include "slotway.pod" (list $ $server) | nindent 6 }}
      {{- include "slotway.spread" (list $ $labels) | nindent 6 }}
      {{- include "slotway.volumes" (list $ (dict "name" "tools" "emptyDir" dict)) | nindent 6 }}
      terminationGracePeriodSeconds: 150
      initContainers:
        - name: prepare
          image: {{ quote $.Values.image }}
          command:
            - sh
            - -ec
            - |
              cp "$(command -v slotway)" /tools/
              [ -z "$ZONE" ] || slotway server zone "$ZONE" "$ADDRESS" --wait 5m
          env: &{{ $group }}-env
            {{- include "slotway.adminEnv" $ | nindent 12 }}
            {{- include "slotway.secretEnv" (list $ "BACKEND_PASSWORD" "backend-password") | nindent 12 }}
            {{- include "slotway.fieldEnv" (list "ZONE" "metadata.labels['topology.kubernetes.io/zone']") | nindent 12 }}
            {{- include "slotway.fieldEnv" (list "POD" "metadata.name") | nindent 12 }}
            - { name: ADDRESS, value: "$(POD).{{ include "slotway.domain" (list $ "servers") }}:6379" }
            - { name: MORE_CONFIG, value: {{ quote $server.config }} }
          {{- include "slotway.container" (list $ "tools") | nindent 10 }}
      containers:
        - name: server
          image: {{ quote $image }}
          # The configuration comes on standard input, which keeps the password out of the process list.
          command:
            - sh
            - -c
            - |
              exec {{ $program }} - <<EOF
              bind * -::*
              dir /data
              appendonly yes
              repl-diskless-sync-delay 0
              requirepass "$BACKEND_PASSWORD"
              {{- if $.Values.tls.enabled }}
              port 0
              tls-port 6379
              tls-cert-file /tls/tls.crt
              tls-key-file /tls/tls.key
              tls-ca-cert-file /tls/ca.crt
              tls-auth-clients no
              tls-replication yes
              {{- end }}
              $MORE_CONFIG
              EOF
          env: *{{ $group }}-env
          ports: [{ name: resp, containerPort: 6379 }]
          # There is no liveness probe: the dashboard replaces a primary that hangs, and a restart could cost data.
          startupProbe: { tcpSocket: { port: resp }, periodSeconds: 1, failureThreshold: 600 }
          readinessProbe:
            exec: { command: [sh, -c, 'exec /tools/slotway server ready "$ADDRESS"'] }
            periodSeconds: 3
            timeoutSeconds: 5
          lifecycle:
            preStop:
              exec: { command: [sh, -c, 'exec /tools/slotway server hand-over "$ADDRESS" --wait 60s'] }
          resources: {{ toJson $server.resources }}
          {{- include "slotway.container" (list $ "data" "tools") | nindent 10 }}
  volumeClaimTemplates:
    - metadata: { name: data }
      spec: {{- include "slotway.claim" $server | nindent 8 }}
{{- end }}
