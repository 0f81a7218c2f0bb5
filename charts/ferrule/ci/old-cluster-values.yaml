# Kubernetes before 1.29, with a volume and a certificate of your own.
sidecar: {native: false}
persistence: {existingClaim: ferrule-data}
worker: {enabled: true}
tls:
  source: secret
  existingSecret: ferrule-certificate
  caBundle: the PEM of its CA
