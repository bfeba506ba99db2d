# promtool test rules alerts.test.yml
#
# Each case has series that must raise an alert beside series that must not, and lists all that fire.

rule_files:
  - alerts.yml

evaluation_interval: 15s

tests:
  - name: a quick failover is reported once, and only a lasting outage is critical
    interval: 15s
    input_series:
      - {series: 'slotway_group_down{cluster="a", group="g1"}', values: 0 1 0x20}
      - {series: 'slotway_group_down{cluster="a", group="g2"}', values: 0 1x21}
      - {series: 'slotway_group_failovers_total{cluster="a", group="g1", kind="unplanned"}', values: 0 0 1x80}
      - {series: 'slotway_group_failovers_total{cluster="a", group="g2", kind="planned"}', values: 0 0 1x80}
    alert_rule_test:
      - eval_time: 15s
        alertname: SlotwayGroupDown
      - eval_time: 1m
        alertname: SlotwayGroupDown
        exp_alerts:
          - exp_labels: {severity: critical, cluster: a, group: g2}
            exp_annotations:
              runbook: docs/runbooks.md#a-group-is-down
              summary: Group g2 has no working primary
              description: Requests for its slots fail. `slotway status` says what keeps it from failing over.
      - eval_time: 15m
        alertname: SlotwayFailedOver
    promql_expr_test:
      - eval_time: 1m
        expr: count by (group) (ALERTS{alertname="SlotwayFailedOver", alertstate="firing"})
        exp_samples:
          - {labels: '{group="g1"}', value: 1}

  - name: a failover is reported when the leader died with the primary, and a new leader alone is not
    interval: 15s
    input_series:
      - {series: 'slotway_group_failovers_total{instance="1", group="g1", kind="unplanned"}', values: 2 2 stale}
      - {series: 'slotway_group_failovers_total{instance="2", group="g1", kind="unplanned"}', values: _ _ 3x9}
      - {series: 'slotway_group_failovers_total{instance="1", group="g2", kind="unplanned"}', values: 2 2 stale}
      - {series: 'slotway_group_failovers_total{instance="2", group="g2", kind="unplanned"}', values: _ _ 2x9}
    promql_expr_test:
      - eval_time: 1m
        expr: count by (group) (ALERTS{alertname="SlotwayFailedOver", alertstate="firing"})
        exp_samples:
          - {labels: '{group="g1"}', value: 1}

  - name: a cluster has no leader if its dashboards all follow or are all down
    interval: 15s
    input_series:
      - {series: 'up{job="slotway-dashboard", cluster="led", instance="1"}', values: 1x20}
      - {series: 'up{job="slotway-dashboard", cluster="led", instance="2"}', values: 0x20}
      - {series: 'slotway_dashboard_leader{cluster="led", instance="1"}', values: 1x20}
      - {series: 'up{job="slotway-dashboard", cluster="waiting", instance="3"}', values: 1x20}
      - {series: 'slotway_dashboard_leader{cluster="waiting", instance="3"}', values: 0x20}
      - {series: 'up{job="slotway-dashboard", cluster="dead", instance="4"}', values: 0x20}
    promql_expr_test:
      - eval_time: 2m
        expr: count by (cluster) (ALERTS{alertname="SlotwayNoLeader", alertstate="firing"})
        exp_samples:
          - {labels: '{cluster="dead"}', value: 1}
          - {labels: '{cluster="waiting"}', value: 1}

  - name: a server without maxmemory is never full, and a group without replicas misses none
    interval: 1m
    input_series:
      - {series: 'slotway_server_memory_bytes{group="g1", server="a"}', values: 95x15}
      - {series: 'slotway_server_max_memory_bytes{group="g1", server="a"}', values: 100x15}
      - {series: 'slotway_group_replicas{group="g1"}', values: 1x15}
      - {series: 'slotway_group_replicas_in_sync{group="g1"}', values: 0x15}
      - {series: 'slotway_server_memory_bytes{group="g2", server="b"}', values: 95x15}
      - {series: 'slotway_server_max_memory_bytes{group="g2", server="b"}', values: 0x15}
      - {series: 'slotway_group_replicas{group="g2"}', values: 0x15}
      - {series: 'slotway_group_replicas_in_sync{group="g2"}', values: 0x15}
    promql_expr_test:
      - eval_time: 12m
        expr: count by (alertname, group) (ALERTS{alertstate="firing"})
        exp_samples:
          - {labels: '{alertname="SlotwayMemoryNearlyFull", group="g1"}', value: 1}
          - {labels: '{alertname="SlotwayNoReplicaInSync", group="g1"}', value: 1}

  - name: errors count as a share of the requests, and latency by its tail
    interval: 1m
    input_series:
      - {series: 'slotway_proxy_requests_total{cluster="a", command="get"}', values: 0+100x20}
      - {series: 'slotway_proxy_errors_total{cluster="a", command="get"}', values: 0+10x20}
      - {series: 'slotway_proxy_group_duration_seconds_bucket{cluster="a", le="0.1"}', values: 0+100x20}
      - {series: 'slotway_proxy_group_duration_seconds_bucket{cluster="a", le="+Inf"}', values: 0+100x20}
      - {series: 'slotway_proxy_requests_total{cluster="b", command="get"}', values: 0+10000x20}
      - {series: 'slotway_proxy_errors_total{cluster="b", command="get"}', values: 0+100x20}
      - {series: 'slotway_proxy_group_duration_seconds_bucket{cluster="b", le="0.1"}', values: 0+95x20}
      - {series: 'slotway_proxy_group_duration_seconds_bucket{cluster="b", le="1"}', values: 0+100x20}
      - {series: 'slotway_proxy_group_duration_seconds_bucket{cluster="b", le="+Inf"}', values: 0+100x20}
    promql_expr_test:
      - eval_time: 15m
        expr: count by (alertname, cluster) (ALERTS{alertstate="firing"})
        exp_samples:
          - {labels: '{alertname="SlotwayErrorRateHigh", cluster="a"}', value: 1}
          - {labels: '{alertname="SlotwayGroupSlow", cluster="b"}', value: 1}

  - name: problems raise alerts, but a shared host and a short maintenance do not
    interval: 15s
    input_series:
      - {series: 'slotway_problems{kind="store", severity="critical"}', values: 1x20}
      - {series: 'slotway_problems{kind="writes_refused", severity="critical", cluster="c1"}', values: 1x20}
      - {series: 'slotway_problems{kind="less_data", severity="error", cluster="c2"}', values: 1x20}
      - {series: 'slotway_problems{kind="quarantine", severity="error", cluster="c3"}', values: 2x20}
      - {series: 'slotway_problems{kind="maintenance", severity="error", cluster="c4"}', values: 1x20}
      - {series: 'slotway_problems{kind="fence", severity="error", cluster="c5"}', values: 1x20}
      - {series: 'slotway_problems{kind="maintenance", severity="warning", cluster="c6"}', values: 1x20}
      - {series: 'slotway_problems{kind="shared_host", severity="warning", cluster="c7"}', values: 1x20}
    promql_expr_test:
      - eval_time: 3m
        expr: count by (alertname, cluster) (ALERTS{alertstate="firing"})
        exp_samples:
          - {labels: '{alertname="SlotwayStoreBehind"}', value: 1}
          - {labels: '{alertname="SlotwayWritesRefused", cluster="c1"}', value: 1}
          - {labels: '{alertname="SlotwayDataMissing", cluster="c2"}', value: 1}
          - {labels: '{alertname="SlotwayServerQuarantined", cluster="c3"}', value: 1}
          - {labels: '{alertname="SlotwayMaintenanceForgotten", cluster="c4"}', value: 1}
          - {labels: '{alertname="SlotwayProblem", cluster="c5"}', value: 1}

  - name: an old backup raises an alert, and a recent one or none does not
    interval: 5m
    input_series:
      - {series: 'slotway_last_backup_timestamp_seconds{cluster="old"}', values: 60x340}
      - {series: 'slotway_last_backup_timestamp_seconds{cluster="recent"}', values: 86400x340}
      - {series: 'slotway_last_backup_timestamp_seconds{cluster="never"}', values: 0x340}
    promql_expr_test:
      - eval_time: 27h
        expr: count by (alertname, cluster) (ALERTS{alertname="SlotwayBackupOld", alertstate="firing"})
        exp_samples:
          - {labels: '{alertname="SlotwayBackupOld", cluster="old"}', value: 1}
