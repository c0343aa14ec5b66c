# The monitor in its three roles, the demo's services, and the alerting around them.
#
#   make .env      # random passwords
#   docker compose up --build --detach
#   docker compose exec web saga-monitor user create alice --role admin
#
# docs/deployment.md says how to point it at your own Kafka.

x-health: &health
  interval: 10s
  timeout: 10s
  retries: 6
  start_period: 60s

x-database-url: &database-url postgresql://saga:${POSTGRES_PASSWORD:?run make .env}@postgres:5432/saga
x-redis-url: &redis-url redis://:${REDIS_PASSWORD:?run make .env}@redis:6379/0

x-ours: &ours
  build: .
  init: true
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  stop_grace_period: 40s

x-monitor-environment: &monitor-environment
  SAGA_MONITOR_DATABASE_URL: *database-url
  SAGA_MONITOR_REDIS_URL: *redis-url
  SAGA_MONITOR_KAFKA: kafka:29092
  SAGA_MONITOR_DEFINITIONS: /etc/saga-monitor/definitions
  SAGA_MONITOR_SECRET_KEY: ${SECRET_KEY:?run make .env}
  SAGA_MONITOR_PUBLIC_URL: http://localhost:8000
  SAGA_MONITOR_LOG_FORMAT: json

x-monitor: &monitor
  <<: *ours
  environment: *monitor-environment
  volumes: ["./participants/definitions:/etc/saga-monitor/definitions:ro"]
  depends_on:
    migrate: {condition: service_completed_successfully}
    redis: {condition: service_healthy}
    kafka: {condition: service_healthy}

# `ingest` and `work` have no port. They touch a file for as long as their loops go round.
x-monitor-loop: &monitor-loop
  <<: *monitor
  environment:
    <<: *monitor-environment
    SAGA_MONITOR_HEARTBEAT_FILE: /tmp/heartbeat
  healthcheck:
    <<: *health
    test: [CMD, sh, -c, "find /tmp/heartbeat -mmin -2 | grep -q ."]

x-participant: &participant
  <<: *ours
  environment:
    PARTICIPANTS_DATABASE_URL: *database-url
    PARTICIPANTS_REDIS_URL: *redis-url
    PARTICIPANTS_KAFKA: kafka:29092

services:
  kafka:
    image: apache/kafka:4.1.2
    restart: unless-stopped
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: INTERNAL://:29092,HOST://:9092,CONTROLLER://localhost:29093
      KAFKA_ADVERTISED_LISTENERS: INTERNAL://kafka:29092,HOST://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INTERNAL:PLAINTEXT,HOST:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INTERNAL
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:29093
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: "0"
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
      KAFKA_LOG_DIRS: /var/lib/kafka/data
    ports: ["127.0.0.1:9092:9092"]
    volumes: ["kafka:/var/lib/kafka/data"]
    healthcheck:
      <<: *health
      timeout: 30s
      test: [CMD, /opt/kafka/bin/kafka-broker-api-versions.sh, --bootstrap-server, "localhost:29092"]

  postgres:
    image: postgres:17.6-bookworm
    restart: unless-stopped
    shm_size: 256mb
    environment:
      POSTGRES_USER: saga
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?run make .env}
    volumes: ["postgres:/var/lib/postgresql/data"]
    healthcheck:
      <<: *health
      # Over TCP: while the image sets up a new database, a passing server answers on the Unix socket.
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, saga]

  redis:
    image: redis:7.4.6-bookworm
    restart: unless-stopped
    command: [redis-server, --appendonly, "yes", --requirepass, "${REDIS_PASSWORD:?run make .env}"]
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD:?run make .env}
    volumes: ["redis:/data"]
    healthcheck:
      <<: *health
      test: [CMD, sh, -c, "redis-cli ping | grep -q PONG"]

  migrate:
    <<: *monitor
    command: [saga-monitor, migrate]
    restart: "no"
    depends_on:
      postgres: {condition: service_healthy}

  web:
    <<: *monitor
    command: [saga-monitor, web, --host, 0.0.0.0, --port, "8000"]
    ports: ["127.0.0.1:8000:8000"]
    healthcheck:
      <<: *health
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8000/healthz')"]

  ingest:
    <<: *monitor-loop
    command: [saga-monitor, ingest]

  work:
    <<: *monitor-loop
    command: [saga-monitor, work]

  participants-setup:
    <<: *participant
    command: [python, -m, participants, setup]
    restart: "no"
    depends_on:
      postgres: {condition: service_healthy}
      kafka: {condition: service_healthy}

  participants:
    <<: *participant
    command: [celery, -A, participants.worker, worker, --concurrency, "2", --loglevel, INFO]
    depends_on:
      participants-setup: {condition: service_completed_successfully}
      redis: {condition: service_healthy}
    healthcheck:
      <<: *health
      interval: 30s
      timeout: 30s
      test: [CMD, celery, -A, participants.worker, inspect, ping, --timeout, "10"]

  traffic:
    <<: *participant
    command: [python, -m, participants, traffic, run]
    depends_on:
      participants: {condition: service_healthy}

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --web.external-url=http://localhost:9090
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./deploy/prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]
    healthcheck:
      <<: *health
      test: [CMD, wget, -qO-, "http://127.0.0.1:9090/-/ready"]

  alertmanager:
    image: prom/alertmanager:v0.28.1
    restart: unless-stopped
    command:
      - --config.file=/etc/alertmanager/alertmanager.yml
      - --storage.path=/alertmanager
      - --web.external-url=http://localhost:9093
    ports: ["127.0.0.1:9093:9093"]
    volumes: ["./deploy/alertmanager:/etc/alertmanager:ro", "alertmanager:/alertmanager"]
    healthcheck:
      <<: *health
      test: [CMD, wget, -qO-, "http://127.0.0.1:9093/-/ready"]

  grafana:
    image: grafana/grafana:12.1.1
    restart: unless-stopped
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?run make .env}
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/saga-monitor.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./deploy/grafana/provisioning:/etc/grafana/provisioning:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana
    depends_on:
      prometheus: {condition: service_healthy}
    healthcheck:
      <<: *health
      test: [CMD, wget, -qO-, "http://127.0.0.1:3000/api/health"]

volumes:
  alertmanager:
  grafana:
  kafka:
  postgres:
  prometheus:
  redis:
