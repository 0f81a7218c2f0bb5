{{- if eq .Values.tls.source "cert-manager" }}
{{- $control := list . "control" }}
{{- $name := include "ferrule.name" . }}
apiVersion: cert-manager.io/v1
kind: Issuer
metadata: {{- include "ferrule.metadata" (append $control "root") | nindent 2 }}
spec: {selfSigned: {}}
---
# A pod keeps the CA that it was injected with, so the CA lasts while the certificate under it changes.
apiVersion: cert-manager.io/v1
kind: Certificate
metadata: {{- include "ferrule.metadata" (append $control "ca") | nindent 2 }}
spec:
  isCA: true
  commonName: {{ $name }}-ca
  secretName: {{ $name }}-ca
  duration: 87600h
  privateKey: {algorithm: ECDSA, rotationPolicy: Never}
  issuerRef: {name: {{ $name }}-root}
---
apiVersion: cert-manager.io/v1
kind: Issuer
metadata: {{- include "ferrule.metadata" (append $control "ca") | nindent 2 }}
spec: {ca: {secretName: {{ $name }}-ca}}
---
apiVersion: cert-manager.io/v1
kind: Certificate
metadata: {{- include "ferrule.metadata" (append $control "tls") | nindent 2 }}
spec:
  secretName: {{ include "ferrule.certificate" . }}
  dnsNames: [{{ include "ferrule.host" . }}]
  privateKey: {algorithm: ECDSA}
  issuerRef: {name: {{ $name }}-ca}
{{- end }}
