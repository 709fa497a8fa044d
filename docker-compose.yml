# The production deployment; docs/admins/deployment.md is its manual. Run `bodyhub init HOST` first.
#
# tests/support/production.py starts these same commands, files and health checks without Docker.
# It moves each port that a service lists under `expose`, so list every port that one opens.

x-container: &container
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  networks: [inside]
  logging:
    driver: local
    options: {max-size: 20m, max-file: "5"}

x-timing: &timing
  interval: 10s
  timeout: 15s
  retries: 3
  start_period: 2m

# What `environment` sets, .env cannot change, unless the value names the variable itself.
x-shared-settings: &shared-settings
  BODYHUB_SECRETS_DIR: /run/secrets
  BODYHUB_DATA_DIR: /var/lib/bodyhub/data
  BODYHUB_INFLUX_URL: http://influxdb:8086
  BODYHUB_INFLUX_USER: bodyhub
  BODYHUB_MQTT_HOST: mosquitto
  BODYHUB_MQTT_PORT: "1883"
  BODYHUB_MQTT_SHARE: "true"
  BODYHUB_BROKER_PUBLIC_HOST: ${BODYHUB_BROKER_PUBLIC_HOST:-${HUB_HOST:?run bodyhub init first}}
  BODYHUB_BROKER_PUBLIC_PORT: ${BODYHUB_BROKER_PUBLIC_PORT:-${MQTTS_PORT:-8883}}
  BODYHUB_BROKER_CA_FILE: /run/secrets/ca.pem
  BODYHUB_BROKER_TLS_ADDRESS: mosquitto:8883
  BODYHUB_PROXY_ADDRESS: proxy:8443
  BODYHUB_PUBLIC_URL: ${BODYHUB_PUBLIC_URL:-https://${HUB_HOST}:${HTTPS_PORT:-443}}
  BODYHUB_METRICS_HOST: 0.0.0.0
  BODYHUB_METRICS_PORT: "9100"

# The alert service's secrets are files in secrets/alerts/, or lines of .env. These keep such lines
# from the other services.
x-settings: &settings
  <<: *shared-settings
  BODYHUB_SMTP_PASSWORD: ""
  BODYHUB_ALERT_WEBHOOK_URL: ""
  BODYHUB_ALERT_WEBHOOK_SECRET: ""
  BODYHUB_ALERT_WEBHOOK_PROXY: ""
  BODYHUB_PATIENT_ALERT_WEBHOOK_URL: ""
  BODYHUB_PATIENT_ALERT_WEBHOOK_SECRET: ""
  BODYHUB_PATIENT_ALERT_WEBHOOK_PROXY: ""

x-alert-settings: &alert-settings
  <<: *shared-settings
  BODYHUB_ALERT_SECRETS_DIR: /etc/bodyhub/alerts

x-bodyhub: &bodyhub
  <<: *container
  image: bodyhub:0.1.0
  pull_policy: never
  user: "10001:10001"
  init: true
  env_file: [.env]
  environment: *settings

x-service: &service
  <<: *bodyhub
  expose: ["9100"]
  volumes: ["data:/var/lib/bodyhub/data"]
  stop_grace_period: 1m
  depends_on:
    setup: {condition: service_completed_successfully}
  healthcheck:
    <<: *timing
    test:
      - CMD
      - python
      - -S
      - -c
      - import http.client as h; c = h.HTTPConnection("127.0.0.1", 9100); c.request("GET", "/readyz"); assert c.getresponse().status == 200

x-ingest: &ingest
  <<: *service
  command: [bodyhub, serve, ingest]
  secrets: [bodyhub_database_url, bodyhub_mqtt_password]
  networks:
    inside: {aliases: [ingests]}

services:
  postgres:
    <<: *container
    image: postgres:15.14-alpine
    user: "70:70"
    read_only: false
    shm_size: 256m
    command: [postgres, -c, config_file=/etc/bodyhub/postgresql.conf]
    environment:
      POSTGRES_PASSWORD_FILE: /run/secrets/postgres_admin_password
    secrets: [postgres_admin_password, postgres_password]
    volumes:
      - postgres:/var/lib/postgresql/data
      - ./deploy/postgres/postgresql.conf:/etc/bodyhub/postgresql.conf:ro
      - ./deploy/postgres/create.sql:/docker-entrypoint-initdb.d/create.sql:ro
    expose: ["5432"]
    stop_signal: SIGINT
    stop_grace_period: 2m
    healthcheck:
      <<: *timing
      test: [CMD, pg_isready, -q, -h, 127.0.0.1, -p, "5432", -U, bodyhub]

  influxdb:
    <<: *container
    image: influxdb:1.12.4
    user: "1500:1500"
    entrypoint: [influxd, run, -config, /etc/bodyhub/influxdb.conf]
    volumes:
      - influxdb:/var/lib/influxdb
      - ./deploy/influxdb/influxdb.conf:/etc/bodyhub/influxdb.conf:ro
    expose: ["8086", "8088"]
    stop_grace_period: 1m
    healthcheck:
      <<: *timing
      test: [CMD, curl, -fsS, "http://127.0.0.1:8086/ping"]

  redis:
    <<: *container
    image: redis:7.2.11-alpine
    user: "999:1000"
    entrypoint: [redis-server, /etc/bodyhub/redis.conf]
    secrets: [redis_password.conf]
    volumes: ["./deploy/redis/redis.conf:/etc/bodyhub/redis.conf:ro"]
    expose: ["6379"]
    healthcheck:
      <<: *timing
      test: [CMD-SHELL, "redis-cli -p 6379 ping | grep -q NOAUTH"]

  # Runs at each `up`: creates or upgrades the stores, and lists the gateways for Mosquitto.
  setup:
    <<: *bodyhub
    build: {context: ., dockerfile: deploy/Dockerfile}
    restart: "no"
    command: [bodyhub, init, --stores]
    environment:
      <<: *settings
      BODYHUB_BROKER_IDENTITIES_FILE: /var/lib/bodyhub/broker/identities.json
    secrets:
      - bodyhub_database_url
      - bodyhub_influx_password
      - bodyhub_influx_admin_password
      - bodyhub_mqtt_password
      - bodyhub_broker_admin_password
      - bodyhub_broker_monitor_password
      - bodyhub_first_admin_password
    volumes: ["broker:/var/lib/bodyhub/broker"]
    depends_on:
      postgres: {condition: service_healthy}
      influxdb: {condition: service_healthy}

  mosquitto:
    <<: *container
    image: eclipse-mosquitto:2.0.22
    user: "10001:10001" # as `setup`, whose list of identities it reads and rewrites
    entrypoint: [/usr/sbin/mosquitto, -c, /etc/bodyhub/mosquitto.conf]
    secrets: [broker.pem, broker.key, bodyhub_broker_monitor_password]
    volumes:
      - broker:/var/lib/bodyhub/broker
      - ./deploy/mosquitto/mosquitto.conf:/etc/bodyhub/mosquitto.conf:ro
    networks: [inside, outside]
    expose: ["1883", "8883"]
    ports: ["${MQTTS_PORT:-8883}:8883"]
    mem_limit: 2g
    ulimits:
      nofile: {soft: 65536, hard: 65536}
    depends_on:
      setup: {condition: service_completed_successfully}
    healthcheck:
      <<: *timing
      test:
        - CMD-SHELL
        - >-
          mosquitto_sub -h 127.0.0.1 -p 1883 -t '$$SYS/broker/uptime' -C 1 -W 12
          -u _monitor -P "$$(cat /run/secrets/bodyhub_broker_monitor_password)"

  ingest: *ingest

  # Each further ingest needs a user of its own: _ingest-2 to _ingest-16.
  ingest-2:
    <<: *ingest
    profiles: [scale]
    environment:
      <<: *settings
      BODYHUB_MQTT_USER: _ingest-2

  dispatcher:
    <<: *service
    command: [bodyhub, serve, dispatcher]
    secrets: [bodyhub_database_url, bodyhub_influx_password, bodyhub_redis_url]

  worker:
    <<: *service
    command: [bodyhub, serve, worker]
    environment:
      <<: *settings
      PROMETHEUS_MULTIPROC_DIR: /tmp
    secrets: [bodyhub_database_url, bodyhub_influx_password, bodyhub_redis_url]
    volumes:
      - data:/var/lib/bodyhub/data
      - ./files/models:/etc/bodyhub/models:ro
    deploy:
      replicas: ${WORKERS:-1}

  web:
    <<: *service
    command: [bodyhub, serve, web]
    environment:
      <<: *settings
      BODYHUB_WEB_HOST: 0.0.0.0
      BODYHUB_WEB_PORT: "8000"
      BODYHUB_WEB_TRUSTED_PROXIES: "*" # only the inside network reaches it
      TMPDIR: /var/lib/bodyhub/data # an import is sorted on disk, and /tmp is memory
    secrets: [bodyhub_database_url, bodyhub_influx_password, bodyhub_broker_admin_password, ca.pem]
    volumes:
      - data:/var/lib/bodyhub/data
      - ./files/models:/etc/bodyhub/models:ro
    expose: ["8000", "9100"]

  alerts:
    <<: *service
    command: [bodyhub, serve, alerts]
    environment: *alert-settings
    secrets: [bodyhub_database_url, bodyhub_influx_password]
    volumes:
      - data:/var/lib/bodyhub/data
      - ./files/models:/etc/bodyhub/models:ro
      - ./secrets/alerts:/etc/bodyhub/alerts:ro # a folder, since each of its files is optional
    networks: [inside, outside] # to reach webhooks and the mail server

  proxy:
    <<: *container
    image: nginx:1.28.0-alpine
    user: "101:101"
    entrypoint: [nginx, -e, stderr, -c, /etc/bodyhub/nginx.conf]
    secrets: [web.pem, web.key]
    volumes: ["./deploy/nginx/nginx.conf:/etc/bodyhub/nginx.conf:ro"]
    networks: [inside, outside]
    expose: ["8443"]
    ports: ["${HTTPS_PORT:-443}:8443"]
    depends_on:
      web: {condition: service_healthy}
    healthcheck:
      <<: *timing
      test: [CMD, curl, -fsSk, "https://127.0.0.1:8443/healthz"]

  # The command line, beside the stores: `docker compose run --rm bodyhub doctor`.
  bodyhub:
    <<: *bodyhub
    profiles: [tools]
    restart: "no"
    user: ${OPERATOR:-10001:10001}
    entrypoint: [bodyhub]
    environment:
      <<: *alert-settings # which `doctor` checks
      BODYHUB_DATA_DIR: /var/lib/bodyhub/files
      BODYHUB_STORES_DISK_DIR: /var/lib/bodyhub/data
      TMPDIR: /var/lib/bodyhub/files
    working_dir: /var/lib/bodyhub/files
    secrets:
      - bodyhub_database_url
      - bodyhub_influx_password
      - bodyhub_influx_admin_password
      - bodyhub_redis_url
      - bodyhub_broker_admin_password
      - bodyhub_broker_monitor_password
      - ca.pem
    volumes:
      - ./files:/var/lib/bodyhub/files
      - ./files/models:/etc/bodyhub/models:ro
      - ./secrets/alerts:/etc/bodyhub/alerts:ro
      - data:/var/lib/bodyhub/data:ro # only to measure the volumes' disk
    depends_on:
      postgres: {condition: service_healthy}
      influxdb: {condition: service_healthy}

  monitor:
    <<: *service
    profiles: [monitoring]
    command: [bodyhub, serve, monitor]
    secrets:
      - bodyhub_database_url
      - bodyhub_influx_password
      - bodyhub_redis_url
      - bodyhub_broker_admin_password
      - bodyhub_broker_monitor_password
      - ca.pem

  prometheus:
    <<: *container
    profiles: [monitoring]
    image: prom/prometheus:v2.53.5
    user: "65534:65534"
    entrypoint:
      - prometheus
      - --config.file=/etc/bodyhub/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --storage.tsdb.retention.time=90d
      - --web.listen-address=0.0.0.0:9090
    volumes:
      - prometheus:/prometheus
      - ./deploy/prometheus/prometheus.yml:/etc/bodyhub/prometheus.yml:ro
      - ./deploy/prometheus/rules.yml:/etc/bodyhub/rules.yml:ro
    expose: ["9090"]
    healthcheck:
      <<: *timing
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:9090/-/ready"]

  grafana:
    <<: *container
    profiles: [monitoring]
    image: grafana/grafana:12.1.1
    user: "472:0"
    environment:
      GF_SERVER_PROTOCOL: https
      GF_SERVER_CERT_FILE: /run/secrets/grafana.pem
      GF_SERVER_CERT_KEY: /run/secrets/grafana.key
      GF_SECURITY_ADMIN_PASSWORD__FILE: /run/secrets/grafana_admin_password
      GF_SECURITY_COOKIE_SECURE: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_ANALYTICS_CHECK_FOR_PLUGIN_UPDATES: "false"
      GF_PLUGINS_PREINSTALL_DISABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/bodyhub/dashboards/fleet.json
    secrets: [grafana.pem, grafana.key, grafana_admin_password]
    volumes:
      - grafana:/var/lib/grafana
      - ./deploy/grafana/datasources.yml:/etc/grafana/provisioning/datasources/bodyhub.yml:ro
      - ./deploy/grafana/dashboards.yml:/etc/grafana/provisioning/dashboards/bodyhub.yml:ro
      - ./deploy/grafana/fleet.json:/etc/bodyhub/dashboards/fleet.json:ro
    networks: [inside, outside]
    expose: ["3000"]
    ports: ["${GRAFANA_ADDRESS:-127.0.0.1:3000}:3000"]
    healthcheck:
      <<: *timing
      test: [CMD, curl, -fsSk, "https://127.0.0.1:3000/api/health"]

networks:
  inside: {internal: true}
  outside: {}

volumes:
  postgres: {}
  influxdb: {}
  broker: {}
  data: {}
  prometheus: {}
  grafana: {}

# The authority's key, secrets/ca.key, is given to no container.
secrets:
  ca.pem: {file: secrets/ca.pem}
  broker.pem: {file: secrets/broker.pem}
  broker.key: {file: secrets/broker.key}
  web.pem: {file: secrets/web.pem}
  web.key: {file: secrets/web.key}
  grafana.pem: {file: secrets/grafana.pem}
  grafana.key: {file: secrets/grafana.key}
  grafana_admin_password: {file: secrets/grafana_admin_password}
  postgres_admin_password: {file: secrets/postgres_admin_password}
  postgres_password: {file: secrets/postgres_password}
  redis_password.conf: {file: secrets/redis_password.conf}
  bodyhub_database_url: {file: secrets/database_url}
  bodyhub_redis_url: {file: secrets/redis_url}
  bodyhub_influx_password: {file: secrets/influx_password}
  bodyhub_influx_admin_password: {file: secrets/influx_admin_password}
  bodyhub_mqtt_password: {file: secrets/mqtt_password}
  bodyhub_broker_admin_password: {file: secrets/broker_admin_password}
  bodyhub_broker_monitor_password: {file: secrets/broker_monitor_password}
  bodyhub_first_admin_password: {file: secrets/first_admin_password}
