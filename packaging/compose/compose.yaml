# Three groups with a replica each, a dashboard, a proxy, Prometheus and Grafana. See docs/containers.md.
name: slotway

x-slotway: &slotway
  image: ${SLOTWAY_IMAGE:-slotway}
  pull_policy: ${SLOTWAY_PULL_POLICY:-never}
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped

x-node: &node
  <<: *slotway
  # The configuration comes on standard input, which keeps the password out of the process list.
  entrypoint:
    - sh
    - -c
    - |
      exec slotway node - <<EOF
      bind 0.0.0.0
      appendonly yes
      requirepass "$$BACKEND_PASSWORD"
      EOF
  command: []
  environment:
    BACKEND_PASSWORD: ${BACKEND_PASSWORD:?run ./make-secrets first}
    SLOTWAY_HEALTH: 127.0.0.1:6379
  stop_grace_period: 1m

services:
  g1-a: { <<: *node, volumes: ["g1-a:/data"] }
  g1-b: { <<: *node, volumes: ["g1-b:/data"] }
  g2-a: { <<: *node, volumes: ["g2-a:/data"] }
  g2-b: { <<: *node, volumes: ["g2-b:/data"] }
  g3-a: { <<: *node, volumes: ["g3-a:/data"] }
  g3-b: { <<: *node, volumes: ["g3-b:/data"] }

  dashboard:
    <<: *slotway
    build: ../..
    command: [dashboard, --listen, "0.0.0.0:18080", --store, /data/store, --allowed-hosts, dashboard]
    environment:
      SLOTWAY_ADMIN_PASSWORD: ${ADMIN_PASSWORD:?run ./make-secrets first}
      SLOTWAY_ADMIN_TOKEN: ${ADMIN_TOKEN:?run ./make-secrets first}
      SLOTWAY_BACKEND_PASSWORD: ${BACKEND_PASSWORD}
      SLOTWAY_PROXY_TOKEN: ${PROXY_TOKEN:?run ./make-secrets first}
      SLOTWAY_READ_ONLY_TOKEN: ${READ_ONLY_TOKEN:?run ./make-secrets first}
      SLOTWAY_HEALTH: http://127.0.0.1:18080
    ports: ["127.0.0.1:18080:18080"]
    volumes: ["dashboard:/data"]

  proxy:
    <<: *slotway
    command: [proxy, --listen, "0.0.0.0:19000", --admin-listen, "0.0.0.0:19080", --announce-host, proxy]
    environment:
      SLOTWAY_DASHBOARD: http://dashboard:18080
      SLOTWAY_DASHBOARD_TOKEN: ${PROXY_TOKEN}
      SLOTWAY_PASSWORD: ${PASSWORD:?run ./make-secrets first}
    ports: ["127.0.0.1:19000:19000"]
    mem_limit: 1g
    stop_grace_period: 20s

  # It ends once the cluster is as cluster.toml says. `docker compose run --rm admin status` runs another command.
  admin:
    <<: *slotway
    restart: "no"
    command: [apply, /cluster.toml, --yes]
    environment:
      SLOTWAY_DASHBOARD: http://dashboard:18080
      SLOTWAY_TOKEN: ${ADMIN_TOKEN}
    healthcheck: { disable: true }
    volumes: ["./cluster.toml:/cluster.toml:ro"]

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    secrets: [read-only-token]
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - prometheus:/prometheus
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ../../configs/monitoring/alerts.yml:/etc/prometheus/alerts.yml:ro

  grafana:
    image: grafana/grafana:12.1.0
    restart: unless-stopped
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${ADMIN_PASSWORD}
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - grafana:/var/lib/grafana
      - ./grafana-source.yml:/etc/grafana/provisioning/datasources/slotway.yml:ro
      - ./grafana-dashboards.yml:/etc/grafana/provisioning/dashboards/slotway.yml:ro
      - ../../configs/monitoring/grafana.json:/etc/grafana/dashboards/slotway.json:ro

secrets:
  read-only-token: { environment: READ_ONLY_TOKEN }

volumes:
  g1-a:
  g1-b:
  g2-a:
  g2-b:
  g3-a:
  g3-b:
  dashboard:
  prometheus:
  grafana:
