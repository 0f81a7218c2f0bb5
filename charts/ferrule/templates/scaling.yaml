{{- range $name := ternary (list "control" "worker") (list "control") .Values.worker.enabled }}
{{- $own := get $.Values $name }}
{{- $metadata := include "ferrule.metadata" (list $ $name $name) }}
{{- /* With one replica, a budget would only keep its node from draining. */}}
{{- if or $own.autoscaling.enabled (gt (int $own.replicas) 1) }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {{- $metadata | nindent 2 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {{- include "ferrule.selector" (list $ $name) | nindent 6 }}
{{- end }}
{{- if $own.autoscaling.enabled }}
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata: {{- $metadata | nindent 2 }}
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: {{ include "ferrule.name" $ }}-{{ $name }}}
  minReplicas: {{ $own.autoscaling.minReplicas }}
  maxReplicas: {{ $own.autoscaling.maxReplicas }}
  metrics:
    - type: Resource
      resource: {name: cpu, target: {type: Utilization, averageUtilization: {{ $own.autoscaling.cpuPercent }}}}
{{- end }}
{{- end }}
