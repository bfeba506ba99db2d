apiVersion: 1
providers:
  - { name: slotway, type: file, options: { path: /etc/grafana/dashboards } }
