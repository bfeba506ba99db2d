# docs/containers.md explains these.

# Build it from the Dockerfile, and push it where your nodes can pull it.
image: slotway:0.1.1
imagePullSecrets: []

groups: 3
# Of each group, besides its primary.
replicas: 2
# Lowering `groups` is refused without this.
allowRemovingGroups: false
# Options of every group, as in a file for `slotway apply`.
groupOptions:
  durability: replicated
# Options of single groups, by name, such as {g4: {weight: 2}}.
groupOverrides: {}
# The rest of that file: `rebalance`, `settings`, `rule` and `limits`.
cluster: {}

server:
  # node, redis or valkey.
  kind: node
  # For Redis and Valkey. It must be based on Debian 12 or later. The defaults are redis:8.2 and valkey/valkey:9.0.
  image: ""
  # Further lines of its configuration.
  config: ""
  storage: 8Gi
  storageClass: ""
  resources:
    requests: { cpu: 250m, memory: 512Mi }
  nodeSelector: {}
  tolerations: []

proxy:
  count: 3
  # Its settings, by their keys.
  config: {}
  serviceType: ClusterIP
  resources:
    requests: { cpu: 250m, memory: 256Mi }
    limits: { cpu: "2", memory: 1Gi }
  nodeSelector: {}
  tolerations: []

dashboard:
  # Without this there is one dashboard, on a volume. With a URL such as etcd://etcd:2379/slotway there are `count`.
  etcd: ""
  count: 3
  # Its settings, by their keys.
  config: {}
  # Further variables, such as SLOTWAY_ETCD_PASSWORD from a secret of yours.
  env: []
  storage: 1Gi
  storageClass: ""
  resources:
    requests: { cpu: 100m, memory: 128Mi }
  nodeSelector: {}
  tolerations: []

# Whether a pod that cannot be put in a zone and on a host of its own stays pending (DoNotSchedule) or not (ScheduleAnyway).
whenUnspread: ScheduleAnyway

# A secret with password, admin-password, admin-token, proxy-token, read-only-token and backend-password. Without one
# they are made at random.
existingSecret: ""

tls:
  enabled: false
  # A secret with tls.crt, tls.key and ca.crt. Without one, an authority and a certificate are made.
  existingSecret: ""

# A ServiceMonitor and the alerts, for the Prometheus operator.
monitoring:
  enabled: false
  labels: {}

backup:
  enabled: false
  schedule: "17 3 * * *"
  keepDays: 7
  storage: 20Gi
  storageClass: ""
