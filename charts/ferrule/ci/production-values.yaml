# Replicas on PostgreSQL and Redis, with workers, cert-manager and the Prometheus operator.
image: {registry: registry.example.com/platform, pullSecrets: [registry]}
existingSecret: ferrule-keys
database: {existingSecret: ferrule-postgres}
redis: {existingSecret: ferrule-redis}
control:
  autoscaling: {enabled: true}
  env: {OAUTH2_ISSUER: "https://id.example.com", OAUTH2_CLIENT_ID: ferrule}
  envFromSecrets: [ferrule-oidc]
worker:
  enabled: true
  autoscaling: {enabled: true, minReplicas: 2}
  envFromSecrets: [model-keys]
  servers:
    tickets: {url: "https://mcp.example.com/mcp", headers: {Authorization: "Bearer ${TICKETS_TOKEN}"}}
tls: {source: cert-manager}
otlpEndpoint: http://collector.monitoring:4318
networkPolicy:
  enabled: true
  from:
    - namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: ingress}}
    - namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: monitoring}}
ingress: {enabled: true, className: nginx, host: ferrule.example.com, tlsSecret: ferrule-public}
serviceMonitor: {enabled: true}
