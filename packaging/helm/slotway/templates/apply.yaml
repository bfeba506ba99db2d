{{- /*
Two jobs run `slotway apply`. The first runs before an upgrade and only takes away, so that a group is drained while its pods are
there. The second is no hook, since `helm --wait` runs those only once the proxies are ready, and they wait for it.
*/}}
{{- range $isHook := list true false }}
---
apiVersion: batch/v1
kind: Job
metadata:
  labels: {{- include "slotway.labels" (list $ "apply") | nindent 4 }}
  {{- if $isHook }}
  name: {{ include "slotway.name" $ }}-shrink
  annotations:
    helm.sh/hook: pre-upgrade,pre-rollback
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
  {{- else }}
  name: {{ include "slotway.name" $ }}-apply-{{ $.Release.Revision }}
  {{- end }}
spec:
  backoffLimit: {{ ternary 0 6 $isHook }}
  template:
    metadata:
      labels: {{- include "slotway.labels" (list $ "apply") | nindent 8 }}
    spec:
      {{- include "slotway.pod" (list $ $.Values.dashboard) | nindent 6 }}
      {{- include "slotway.volumes" (list $) | nindent 6 }}
      restartPolicy: Never
      containers:
        - name: apply
          image: {{ quote $.Values.image }}
          command:
            - sh
            - -c
            - |
              exec slotway apply /dev/stdin --yes --wait {{ ternary "2m --only-removals" "10m" $isHook }}{{ if $.Values.allowRemovingGroups }} --remove-groups{{ end }} <<EOF
              $CLUSTER
              EOF
          env:
            {{- include "slotway.adminEnv" $ | nindent 12 }}
            - name: CLUSTER
              value: {{ include "slotway.cluster" $ | replace "$" "$$" | quote }}
          {{- include "slotway.container" (list $) | nindent 10 }}
{{- end }}
