# Control and a worker on PostgreSQL and Redis, with traces in Jaeger. See docs/operations.md.
name: ferrule

services:
  control:
    build: {context: .., dockerfile: deploy/Dockerfile, target: control}
    ports: ["127.0.0.1:8080:8080"]
    environment:
      DATABASE_URL: postgres://ferrule:${POSTGRES_PASSWORD:?put it in deploy/.env}@postgres/ferrule
      REDIS_URL: redis://redis
      FERRULE_ADMIN_KEY: ${FERRULE_ADMIN_KEY:?put it in deploy/.env}
      FERRULE_WORKER_KEY: ${FERRULE_WORKER_KEY:?put it in deploy/.env}
      FERRULE_CHECKPOINT_KEY: ${FERRULE_CHECKPOINT_KEY:?put it in deploy/.env}
      OTEL_EXPORTER_OTLP_ENDPOINT: http://jaeger:4318
    depends_on:
      postgres: {condition: service_healthy}
      redis: {condition: service_started}
    restart: unless-stopped

  worker:
    build: {context: .., dockerfile: deploy/Dockerfile, target: worker}
    command: [--servers, /etc/ferrule/servers.json]
    environment:
      CONTROL_PLANE_URL: http://control:8080
      FERRULE_API_KEY: ${FERRULE_WORKER_KEY}
      ANTHROPIC_API_KEY: ${ANTHROPIC_API_KEY:-}
      OPENAI_API_KEY: ${OPENAI_API_KEY:-}
      OTEL_EXPORTER_OTLP_ENDPOINT: http://jaeger:4318
    volumes: ["./servers.json:/etc/ferrule/servers.json:ro", "worker:/var/lib/ferrule"]
    depends_on: [control]
    stop_grace_period: 30s
    restart: unless-stopped

  postgres:
    image: postgres:17
    environment:
      POSTGRES_USER: ferrule
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD}
    volumes: ["postgres:/var/lib/postgresql/data"]
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, ferrule]
      interval: 2s
      retries: 30
    restart: unless-stopped

  redis:
    image: redis:7
    # It holds nothing that the database lacks.
    command: [redis-server, --save, ""]
    restart: unless-stopped

  jaeger:
    image: jaegertracing/all-in-one:1.65.0
    ports: ["127.0.0.1:16686:16686"]
    restart: unless-stopped

volumes: {postgres: {}, worker: {}}
