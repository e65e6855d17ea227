# Apache Kafka, workers, a simulated fleet, the store and its page, Prometheus and Grafana. See docs/operations.md.
name: cellgauge

x-service: &service
  restart: unless-stopped
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: local

x-cellgauge: &cellgauge
  <<: *service
  build:
    context: .
    dockerfile: deploy/Dockerfile
  init: true
  cap_drop: [ALL]
  depends_on:
    kafka:
      condition: service_healthy

services:
  kafka:
    <<: *service
    image: apache/kafka:4.4.0
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:29093
      KAFKA_LISTENERS: PLAINTEXT://:29092,CONTROLLER://:29093,HOST://:9092
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:29092,HOST://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,HOST:PLAINTEXT
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_INTER_BROKER_LISTENER_NAME: PLAINTEXT
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: "0"
      # The simulated fleet never ends, so each partition keeps 64 MiB. State is compacted, and never deleted.
      KAFKA_LOG_RETENTION_BYTES: "67108864"
      KAFKA_LOG_SEGMENT_BYTES: "16777216"
    ports: ["127.0.0.1:9092:9092"]
    volumes: ["kafka:/var/lib/kafka/data"]
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-broker-api-versions.sh, --bootstrap-server, "kafka:29092"]
      interval: 15s
      timeout: 15s
      start_period: 2m

  worker:
    <<: *cellgauge
    command: [worker]
    environment:
      CELLGAUGE_BROKER: kafka:29092
      CELLGAUGE_MODEL: /var/lib/cellgauge/simulated
      CELLGAUGE_METRICS_HOST: 0.0.0.0
      CELLGAUGE_METRICS_PORT: "9400"
      CELLGAUGE_LOG_FORMAT: json
    volumes: ["compiled:/var/cache/cellgauge"]
    stop_grace_period: 30s
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:9400/readyz', timeout=5)"]
      interval: 10s
      timeout: 10s
      start_period: 5m

  replay:
    <<: *cellgauge
    command: [replay, --simulated]
    environment:
      CELLGAUGE_BROKER: kafka:29092
      CELLGAUGE_CELLS: ${FLEET_CELLS:-30}
      CELLGAUGE_PACKS: ${FLEET_PACKS:-4}
      CELLGAUGE_SPEED: ${FLEET_SPEED:-20}
      CELLGAUGE_FRAME_SIZE: "20"
    depends_on:
      worker:
        condition: service_healthy

  postgresql:
    <<: *service
    image: postgres:16.10-bookworm
    environment:
      POSTGRES_USER: cellgauge
      POSTGRES_HOST_AUTH_METHOD: trust # it has no port outside this stack's own network
    volumes: ["./deploy/postgresql:/docker-entrypoint-initdb.d:ro", "postgresql:/var/lib/postgresql/data"]
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, cellgauge]
      interval: 10s
      timeout: 5s
      start_period: 1m

  serve:
    <<: *cellgauge
    # The page's password is made at the first start: `docker compose exec serve cat /var/cache/cellgauge/password`.
    entrypoint:
      - sh
      - -c
      - >-
        umask 077; file=/var/cache/cellgauge/password;
        test -s $$file || python -c "import secrets; print(secrets.token_urlsafe(12))" > $$file;
        exec cellgauge serve --web-password-file $$file
    command: []
    environment:
      CELLGAUGE_BROKER: kafka:29092
      CELLGAUGE_STORE: postgresql://cellgauge@postgresql/cellgauge
      CELLGAUGE_WEB_HOST: 0.0.0.0
      CELLGAUGE_WEB_PORT: "8050"
      CELLGAUGE_LOG_FORMAT: json
    ports: ["127.0.0.1:8050:8050"]
    volumes: ["serve:/var/cache/cellgauge"]
    depends_on:
      kafka:
        condition: service_healthy
      postgresql:
        condition: service_healthy
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8050/healthz', timeout=5)"]
      interval: 15s
      timeout: 10s
      start_period: 1m

  prometheus:
    <<: *service
    image: prom/prometheus:v3.5.1
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./deploy/prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:9090/-/ready"]
      interval: 15s
      timeout: 5s
      start_period: 1m

  grafana:
    <<: *service
    image: grafana/grafana:12.4.10
    environment:
      # Everything is provisioned from files, so there is no administrator and no password: visitors can only look.
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_AUTH_BASIC_ENABLED: "false"
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/fleet.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./deploy/grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ./deploy/grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
    depends_on:
      prometheus:
        condition: service_healthy
      postgresql:
        condition: service_healthy
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:3000/api/health"]
      interval: 15s
      timeout: 5s
      start_period: 1m

volumes:
  kafka:
  compiled:
  postgresql:
  serve:
  prometheus:
