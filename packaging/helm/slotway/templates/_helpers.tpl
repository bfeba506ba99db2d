{{/* What every name starts with. It leaves room for a group's name and a revision's hash in 63 characters. */}}
{{- define "slotway.name" -}}
{{- if gt (len .Release.Name) 36 }}{{ fail "the release's name has at most 36 characters" }}{{ end -}}
{{ .Release.Name }}
{{- end }}

{{/* Takes the root and a component. */}}
{{- define "slotway.labels" -}}
app.kubernetes.io/name: slotway
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
app.kubernetes.io/component: {{ last . }}
{{- end }}

{{/* Takes the root and a component. The domain of its pods' names. */}}
{{- define "slotway.domain" -}}
{{ include "slotway.name" (first .) }}-{{ last . }}.{{ (first .).Release.Namespace }}.svc
{{- end }}

{{- define "slotway.secret" -}}
{{ .Values.existingSecret | default (include "slotway.name" .) }}
{{- end }}

{{- define "slotway.tlsSecret" -}}
{{ .Values.tls.existingSecret | default (printf "%s-tls" (include "slotway.name" .)) }}
{{- end }}

{{- define "slotway.dashboardCount" -}}
{{ if .Values.dashboard.etcd }}{{ .Values.dashboard.count }}{{ else }}1{{ end }}
{{- end }}

{{/* Takes the root, a variable's name and a key of the secret. */}}
{{- define "slotway.secretEnv" -}}
- name: {{ index . 1 }}
  valueFrom: { secretKeyRef: { name: {{ include "slotway.secret" (first .) }}, key: {{ last . }} } }
{{- end }}

{{/* How the dashboards are reached. */}}
{{- define "slotway.dashboardEnv" -}}
{{- $urls := list }}
{{- range until (int (include "slotway.dashboardCount" .)) }}
{{- $host := printf "%s-dashboard-%d.%s" (include "slotway.name" $) . (include "slotway.domain" (list $ "dashboards")) }}
{{- $urls = append $urls (printf "%s://%s:18080" (ternary "https" "http" $.Values.tls.enabled) $host) }}
{{- end -}}
- { name: SLOTWAY_DASHBOARD, value: {{ join "," $urls | quote }} }
{{- if .Values.tls.enabled }}
- { name: SLOTWAY_DASHBOARD_CA_FILE, value: /tls/ca.crt }
{{- end }}
{{- end }}

{{/* For a container that runs admin commands. */}}
{{- define "slotway.adminEnv" -}}
{{ include "slotway.dashboardEnv" . }}
{{ include "slotway.secretEnv" (list . "SLOTWAY_TOKEN" "admin-token") }}
{{- end }}

{{/* Takes the root and the settings of a proxy or a dashboard. */}}
{{- define "slotway.settingsEnv" -}}
{{- if (first .).Values.tls.enabled }}
- { name: SLOTWAY_TLS_CERT_FILE, value: /tls/tls.crt }
- { name: SLOTWAY_TLS_KEY_FILE, value: /tls/tls.key }
- { name: SLOTWAY_BACKEND_TLS, value: "true" }
- { name: SLOTWAY_BACKEND_TLS_CA_FILE, value: /tls/ca.crt }
{{- end }}
{{- range $key, $value := last . }}
- name: SLOTWAY_{{ upper $key }}
  value: {{ kindIs "slice" $value | ternary (join "," $value) (kindIs "string" $value | ternary $value (toJson $value)) | quote }}
{{- end }}
{{- end }}

{{/* Takes a variable's name and a field of the pod. */}}
{{- define "slotway.fieldEnv" -}}
- name: {{ first . }}
  valueFrom: { fieldRef: { fieldPath: {{ last . | quote }} } }
{{- end }}

{{/* Takes the root and a component's values. */}}
{{- define "slotway.pod" -}}
automountServiceAccountToken: false
# A service named slotway would otherwise bring variables that look like settings.
enableServiceLinks: false
imagePullSecrets: {{ toJson (first .).Values.imagePullSecrets }}
nodeSelector: {{ toJson (last .).nodeSelector }}
tolerations: {{ toJson (last .).tolerations }}
securityContext:
  runAsNonRoot: true
  runAsUser: 10001
  runAsGroup: 10001
  fsGroup: 10001
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile: { type: RuntimeDefault }
{{- end }}

{{/* Takes the root and the labels, as YAML, of the pods to keep apart. */}}
{{- define "slotway.spread" -}}
topologySpreadConstraints:
{{- range list "topology.kubernetes.io/zone" "kubernetes.io/hostname" }}
  - topologyKey: {{ . }}
    maxSkew: 1
    whenUnsatisfiable: {{ (first $).Values.whenUnspread }}
    labelSelector: { matchLabels: {{ last $ | fromYaml | toJson }} }
{{- end }}
{{- end }}

{{/* Takes the root, and then the names of volumes that are mounted at /NAME. */}}
{{- define "slotway.container" -}}
{{- $mounts := list }}
{{- range rest . }}{{ $mounts = append $mounts (dict "name" . "mountPath" (printf "/%s" .)) }}{{ end }}
{{- if (first .).Values.tls.enabled }}{{ $mounts = append $mounts (dict "name" "tls" "mountPath" "/tls" "readOnly" true) }}{{ end -}}
volumeMounts: {{ toJson $mounts }}
securityContext: { readOnlyRootFilesystem: true, allowPrivilegeEscalation: false, capabilities: { drop: [ALL] } }
{{- end }}

{{/* Takes the root, and then further volumes. */}}
{{- define "slotway.volumes" -}}
{{- $volumes := rest . | default list }}
{{- if (first .).Values.tls.enabled }}
{{- $volumes = append $volumes (dict "name" "tls" "secret" (dict "secretName" (include "slotway.tlsSecret" (first .)))) }}
{{- end -}}
volumes: {{ toJson $volumes }}
{{- end }}

{{/* Takes a component's values. */}}
{{- define "slotway.claim" -}}
accessModes: [ReadWriteOnce]
resources: { requests: { storage: {{ .storage | quote }} } }
{{- with .storageClass }}
storageClassName: {{ quote . }}
{{- end }}
{{- end }}

{{/* Takes the root, a path and a port. */}}
{{- define "slotway.httpGet" -}}
httpGet: { path: {{ index . 1 }}, port: {{ last . }}, scheme: {{ ternary "HTTPS" "HTTP" (first .).Values.tls.enabled }} }
{{- end }}

{{/* Takes the root, a name, and the labels, as YAML, of pods of which only one may be away. */}}
{{- define "slotway.budget" -}}
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "slotway.name" (first .) }}-{{ index . 1 }}
  labels: {{ last . | fromYaml | toJson }}
spec:
  maxUnavailable: 1
  selector: { matchLabels: {{ last . | fromYaml | toJson }} }
{{- end }}

{{/* A value in TOML. Helm has every number as a float, which its own toToml would write as one. */}}
{{- define "slotway.toml" -}}
{{- $items := list }}
{{- if kindIs "map" . }}
{{- range $key, $value := . }}{{ $items = append $items (printf "%s = %s" (toJson $key) (include "slotway.toml" $value)) }}{{ end }}
{{- printf "{%s}" (join ", " $items) }}
{{- else if kindIs "slice" . }}
{{- range . }}{{ $items = append $items (include "slotway.toml" .) }}{{ end }}
{{- printf "[%s]" (join ", " $items) }}
{{- else }}{{ toJson . }}{{ end }}
{{- end }}

{{/* The file for `slotway apply`. */}}
{{- define "slotway.cluster" -}}
{{- range $key, $value := .Values.cluster -}}
{{ $key }} = {{ include "slotway.toml" $value }}
{{ end }}
{{- range $number := untilStep 1 (int (add1 .Values.groups)) 1 }}
{{- $name := printf "g%d" $number }}
{{- $servers := list }}
{{- range until (int (add1 $.Values.replicas)) }}
{{- $servers = append $servers (printf "%s-%s-%d.%s:6379" (include "slotway.name" $) $name . (include "slotway.domain" (list $ "servers"))) }}
{{- end }}
{{- $options := mergeOverwrite (deepCopy $.Values.groupOptions) (get $.Values.groupOverrides $name | default dict) }}
{{- if and (eq (int $.Values.replicas) 0) (eq ($options.durability | default "") "replicated") }}
{{- fail "without replicas, set groupOptions.durability to async" }}
{{- end }}
[[group]]
name = "{{ $name }}"
servers = {{ toJson $servers }}
{{- range $key, $value := $options }}
{{ $key }} = {{ toJson $value }}
{{- end }}
{{ end }}
{{- end }}
