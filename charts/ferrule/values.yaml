image:
  # Where you pushed the images of deploy/Dockerfile, such as registry.example.com/platform.
  registry: ""
  # The chart's version of Ferrule, if empty.
  tag: ""
  pullSecrets: []

# A Secret of yours with `admin-key`, `worker-key` and `checkpoint-key`. If empty, the chart makes
# one and keeps it across upgrades. That takes a look at the cluster, so with `helm template` or a
# tool built on it, name your own.
existingSecret: ""

# The Secrets that have each URL. With no database, control uses SQLite on a volume.
database: {existingSecret: "", key: url}
redis: {existingSecret: "", key: url}

persistence:
  size: 10Gi
  storageClass: ""
  existingClaim: ""

control:
  # More than one takes a database.
  replicas: 1
  autoscaling: {enabled: false, minReplicas: 2, maxReplicas: 6, cpuPercent: 70}
  resources:
    requests: {cpu: 100m, memory: 128Mi}
    limits: {memory: 1Gi}
  # Such as OAUTH2_ISSUER.
  env: {}
  envFromSecrets: []
  nodeSelector: {}
  tolerations: []

worker:
  enabled: false
  replicas: 1
  autoscaling: {enabled: false, minReplicas: 1, maxReplicas: 10, cpuPercent: 70}
  concurrency: 16
  # The entries of a servers file. A command has to be in the worker's image.
  servers: {}
  # In place of ferrule-worker, for one with such commands.
  image: ""
  resources:
    requests: {cpu: 100m, memory: 128Mi}
    limits: {memory: 1Gi}
  env: {}
  # With the providers' keys, and what the servers' placeholders name.
  envFromSecrets: []
  nodeSelector: {}
  tolerations: []

# The certificate that the API server, sidecars and workers see.
tls:
  # helm makes one for ten years and keeps it; cert-manager renews its own; secret is yours.
  source: helm
  # For `secret`: one with tls.crt, tls.key and ca.crt, and that CA as PEM.
  existingSecret: ""
  caBundle: ""

webhook:
  enabled: true
  timeoutSeconds: 10

sidecar:
  # False for Kubernetes before 1.29.
  native: true
  resources:
    requests: {cpu: 10m, memory: 32Mi}
    limits: {memory: 256Mi}

# Where control, workers and sidecars send spans.
otlpEndpoint: ""

networkPolicy:
  enabled: false
  # Who may reach the dashboard, the API without TLS and the metrics, such as an ingress controller.
  # The port with TLS stays open to all, since sidecars are everywhere.
  from: []

ingress:
  enabled: false
  className: ""
  host: ""
  tlsSecret: ""
  annotations: {}

# For the Prometheus operator: control, workers, and injected pods in every namespace.
serviceMonitor:
  enabled: false
  labels: {}
