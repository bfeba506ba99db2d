{{- if .Values.backup.enabled }}
{{- $name := printf "%s-backup" (include "slotway.name" .) }}
{{- $labels := include "slotway.labels" (list . "backup") }}
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: {{ $name }}
  labels: {{- $labels | nindent 4 }}
  annotations: { helm.sh/resource-policy: keep }
spec: {{- include "slotway.claim" .Values.backup | nindent 2 }}
---
apiVersion: batch/v1
kind: CronJob
metadata:
  name: {{ $name }}
  labels: {{- $labels | nindent 4 }}
spec:
  schedule: {{ quote .Values.backup.schedule }}
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 2
      template:
        metadata:
          labels: {{- $labels | nindent 12 }}
        spec:
          {{- include "slotway.pod" (list . .Values.dashboard) | nindent 10 }}
          {{- include "slotway.volumes" (list . (dict "name" "data" "persistentVolumeClaim" (dict "claimName" $name))) | nindent 10 }}
          restartPolicy: Never
          containers:
            - name: backup
              image: {{ quote .Values.image }}
              command:
                - sh
                - -ec
                - |
                  slotway backup --retry-for 30m "/data/$(date --utc +%Y-%m-%dT%H%M%SZ)"
                  find /data -mindepth 1 -maxdepth 1 -type d -name '????-??-??T??????Z' -mtime +{{ .Values.backup.keepDays }} -exec rm -r {} +
              env: {{- include "slotway.adminEnv" . | nindent 16 }}
              {{- include "slotway.container" (list . "data") | nindent 14 }}
{{- end }}
