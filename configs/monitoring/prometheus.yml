# Prometheus for one Slotway cluster. See docs/monitoring.md.
#
# The alert rules and the Grafana dashboard rely on the two job names and on the label `cluster`. For a second
# cluster, add its targets with another value of that label.

global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # List every dashboard. Only the one that leads reports on groups, servers and jobs.
  - job_name: slotway-dashboard
    # A dashboard that has credentials wants a read-only token.
    # authorization:
    #   credentials_file: /etc/prometheus/slotway-token
    static_configs:
      - targets: ["127.0.0.1:18080"]
        labels:
          cluster: main

  # List every proxy's admin_listen address.
  - job_name: slotway-proxy
    static_configs:
      - targets: ["127.0.0.1:19080"]
        labels:
          cluster: main
