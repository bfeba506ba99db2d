# Alert rules for Slotway. Critical ones mean that requests fail, or that nothing would fail over.
# alerts.test.yml tests them: promtool test rules alerts.test.yml

groups:
  - name: slotway
    rules:
      - alert: SlotwayGroupDown
        expr: slotway_group_down == 1
        for: 30s
        labels: {severity: critical}
        annotations:
          runbook: docs/runbooks.md#a-group-is-down
          summary: "Group {{ $labels.group }} has no working primary"
          description: "Requests for its slots fail. `slotway status` says what keeps it from failing over."

      - alert: SlotwayStoreBehind
        expr: slotway_problems{kind="store"} > 0
        for: 30s
        labels: {severity: critical}
        annotations:
          runbook: docs/runbooks.md#the-store-is-lost-or-old
          summary: "The dashboard's store is lost or old"
          description: "Proxies serve on, but nothing fails over until `slotway recover`."

      - alert: SlotwayWritesRefused
        expr: slotway_problems{kind="writes_refused"} > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          runbook: docs/runbooks.md#a-group-refuses-writes
          summary: "A group refuses writes"
          description: "It is full, cannot save, or lacks replicas. `slotway status` says which, and why."

      - alert: SlotwayDataMissing
        expr: slotway_problems{kind="less_data"} > 0
        labels: {severity: critical}
        annotations:
          runbook: docs/runbooks.md#a-group-lost-its-data
          summary: "A group came back with less data"
          description: "`slotway status` names it. Put a backup in place, or take note with `slotway fix`."

      - alert: SlotwaySlotsUnowned
        expr: sum by (cluster) (slotway_group_slots) < 16384
        for: 1m
        labels: {severity: critical}
        annotations:
          runbook: docs/runbooks.md#slots-have-no-group
          summary: "The groups own only {{ $value }} of the 16384 slots"
          description: "Requests for the others fail. `slotway check` names them."

      - alert: SlotwayNoLeader
        expr: |-
          max by (cluster) (up{job="slotway-dashboard"})
          unless on (cluster) slotway_dashboard_leader == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          runbook: docs/runbooks.md#no-dashboard-leads
          summary: "No dashboard leads"
          description: >-
            Proxies serve on, but nothing fails over, and the alerts on groups and servers are blind. Check
            the dashboards and their store.

      - alert: SlotwayNoProxy
        expr: slotway_dashboard_proxies == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          runbook: docs/runbooks.md#a-proxy-is-gone-or-behind
          summary: "No proxy is live"
          description: "Either none runs, or none can reach the leading dashboard."

      - alert: SlotwayRequestsUnanswered
        expr: sum by (cluster, group) (rate(slotway_proxy_backend_failures_total[1m])) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          runbook: docs/runbooks.md#requests-fail
          summary: "Requests to group {{ $labels.group }} get no reply"
          description: >-
            Its primary is too slow, or out of the proxies' reach. See `slotway status` and `slotway slowlog`.

      - alert: SlotwayProxyCutOff
        expr: slotway_proxy_cut_off_groups > 0
        for: 30s
        labels: {severity: critical}
        annotations:
          runbook: docs/runbooks.md#no-dashboard-leads
          summary: "The proxy {{ $labels.instance }} holds back writes"
          description: >-
            It has lost the dashboards and cannot tell whether a primary was replaced. Check its network.

      - alert: SlotwayTargetDown
        expr: up{job=~"slotway-(dashboard|proxy)"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          runbook: docs/runbooks.md#no-dashboard-leads
          summary: "{{ $labels.instance }} cannot be scraped"
          description: "The process is down or out of reach, or Prometheus lacks its token."

      - alert: SlotwayLeaderFlapping
        expr: max by (cluster) (increase(slotway_dashboard_leader_changes_total[15m])) > 3
        labels: {severity: warning}
        annotations:
          runbook: docs/runbooks.md#no-dashboard-leads
          summary: "The lead keeps changing hands"
          description: "Check etcd's latency and the dashboards' CPU."

      # increase() would miss a failover that a new leader makes before its first scrape.
      - alert: SlotwayFailedOver
        expr: |-
          max by (cluster, group) (slotway_group_failovers_total{kind="unplanned"})
          > min by (cluster, group) (min_over_time(slotway_group_failovers_total{kind="unplanned"}[10m]))
        labels: {severity: warning}
        annotations:
          runbook: docs/runbooks.md#a-group-is-down
          summary: "The primary of {{ $labels.group }} failed or restarted"
          description: "With async durability its last writes may be lost. `slotway events` has the story."

      - alert: SlotwayServerDown
        expr: slotway_server_up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          runbook: docs/runbooks.md#a-server-is-down-or-out-of-sync
          summary: "{{ $labels.server }} of {{ $labels.group }} is down or not in sync"
          description: "`slotway status` gives the cause."

      - alert: SlotwayServerQuarantined
        expr: slotway_problems{kind="quarantine"} > 0
        for: 30s
        labels: {severity: warning}
        annotations:
          runbook: docs/runbooks.md#a-server-is-in-quarantine
          summary: "A server is in quarantine"
          description: "It is neither used nor changed. `slotway status` says whose data it holds."

      - alert: SlotwayMaintenanceForgotten
        expr: slotway_problems{kind="maintenance", severity="error"} > 0
        labels: {severity: warning}
        annotations:
          runbook: docs/runbooks.md#a-group-lost-its-data
          summary: "A group has been in maintenance for an hour"
          description: "It does not fail over until `slotway maintenance GROUP off`. `slotway status` names it."

      - alert: SlotwayProblem
        expr: slotway_problems{kind=~"compaction|fence|proxy_vanished|role_changed|stamp|stray_keys|transit"} > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          runbook: docs/runbooks.md#a-server-was-changed-by-hand
          summary: "The cluster has a problem of the kind {{ $labels.kind }}"
          description: "`slotway status` gives its cause and the next step."

      - alert: SlotwayNoReplicaInSync
        expr: slotway_group_replicas_in_sync == 0 and slotway_group_replicas > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          runbook: docs/runbooks.md#a-server-is-down-or-out-of-sync
          summary: "Group {{ $labels.group }} cannot fail over"
          description: "None of its replicas is recent enough to be promoted."

      - alert: SlotwayQuorumOutOfReach
        expr: slotway_group_observers < slotway_group_quorum
        for: 2m
        labels: {severity: warning}
        annotations:
          runbook: docs/runbooks.md#a-group-is-down
          summary: "Group {{ $labels.group }} has too few observers to fail over"
          description: "Start more proxies or dashboards, or lower its quorum."

      - alert: SlotwayReplicaLagging
        expr: slotway_replica_lag_seconds > 10
        for: 2m
        labels: {severity: warning}
        annotations:
          runbook: docs/runbooks.md#a-server-is-down-or-out-of-sync
          summary: "{{ $labels.server }} is {{ $value | humanizeDuration }} behind its primary"
          description: "A failover to it would lose that much. Check its CPU and the link between them."

      - alert: SlotwayMemoryNearlyFull
        expr: slotway_server_memory_bytes / (slotway_server_max_memory_bytes > 0) > 0.9
        for: 10m
        labels: {severity: warning}
        annotations:
          runbook: docs/runbooks.md#a-group-refuses-writes
          summary: "{{ $labels.server }} uses {{ $value | humanizePercentage }} of its maxmemory"
          description: >-
            It will soon evict keys or refuse writes. Add a group and rebalance, or see `slotway bigkeys`.
            Drop this rule for a cache that is meant to be full.

      - alert: SlotwayErrorRateHigh
        expr: |-
          sum by (cluster) (rate(slotway_proxy_errors_total[5m]))
          / sum by (cluster) (rate(slotway_proxy_requests_total[5m])) > 0.05
        for: 5m
        labels: {severity: warning}
        annotations:
          runbook: docs/runbooks.md#requests-fail
          summary: "{{ $value | humanizePercentage }} of the requests fail"
          description: >-
            The errors by command and by group tell an application's mistake from a server's trouble.

      - alert: SlotwayGroupSlow
        expr: |-
          histogram_quantile(0.99,
            sum by (cluster, group, le) (rate(slotway_proxy_group_duration_seconds_bucket[5m]))) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          runbook: docs/runbooks.md#requests-are-slow
          summary: "The p99 latency of {{ $labels.group }} is over 100 ms"
          description: "See `slotway slowlog` and `slotway hotkeys`."

      - alert: SlotwayProxyBehind
        expr: slotway_dashboard_proxies_behind > 0 or slotway_dashboard_proxies_fenced > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          runbook: docs/runbooks.md#a-proxy-is-gone-or-behind
          summary: "A proxy has not applied the topology, or is fenced"
          description: "`slotway check` names it."

      - alert: SlotwayProxyWithoutDashboard
        expr: slotway_proxy_dashboard_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          runbook: docs/runbooks.md#no-dashboard-leads
          summary: "The proxy {{ $labels.instance }} reaches no dashboard"
          description: "It serves on, but will not learn of a failover."

      - alert: SlotwayProxyOverloaded
        expr: increase(slotway_proxy_shed_requests_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          runbook: docs/runbooks.md#requests-fail
          summary: "The proxy {{ $labels.instance }} is refusing its newest clients' requests"
          description: "Add proxies or threads, or limit the user that `slotway tenant list` shows to be the cause."

      - alert: SlotwayClientsTurnedAway
        expr: increase(slotway_proxy_rejected_clients_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          runbook: docs/runbooks.md#requests-fail
          summary: "The proxy {{ $labels.instance }} is at max_clients"
          description: "Raise the limit, add a proxy, or find the application that leaks connections."

      - alert: SlotwayJobStopped
        expr: slotway_jobs{state="stopped"} > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          runbook: docs/runbooks.md#a-job-has-stopped
          summary: "A job that moves data has stopped"
          description: "`slotway jobs` gives the cause. Resume or cancel it."

      # A cluster that has never had a backup raises none.
      - alert: SlotwayBackupOld
        expr: time() - (slotway_last_backup_timestamp_seconds > 0) > 26 * 3600
        labels: {severity: warning}
        annotations:
          runbook: docs/runbooks.md#the-latest-backup-is-old
          summary: "The latest backup is more than a day old"
          description: "`journalctl -u slotway-backup` says why the timer's last run failed."
