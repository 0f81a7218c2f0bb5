{{- if .Values.serviceMonitor.enabled }}
{{- $control := list . "control" }}
{{- $metadata := include "ferrule.metadata" $control | fromYaml }}
{{- $_ := merge $metadata.labels .Values.serviceMonitor.labels }}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata: {{- toYaml $metadata | nindent 2 }}
spec:
  selector:
    matchLabels: {{- include "ferrule.selector" $control | nindent 6 }}
  endpoints: [{port: http}]
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata: {{- set $metadata "name" (printf "%s-workers" (include "ferrule.name" .)) | toYaml | nindent 2 }}
spec:
  selector:
    matchLabels: {{- include "ferrule.selector" (list . "worker") | nindent 6 }}
  podMetricsEndpoints: [{port: http}]
---
# Only a sidecar has a port of this name.
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata: {{- set $metadata "name" (printf "%s-sidecars" (include "ferrule.name" .)) | toYaml | nindent 2 }}
spec:
  namespaceSelector: {any: true}
  selector: {}
  podMetricsEndpoints: [{port: ferrule-status}]
{{- end }}
