global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: slotway-dashboard
    authorization: { credentials_file: /run/secrets/read-only-token }
    static_configs: [{ targets: ["dashboard:18080"], labels: { cluster: main } }]
  - job_name: slotway-proxy
    static_configs: [{ targets: ["proxy:19080"], labels: { cluster: main } }]
