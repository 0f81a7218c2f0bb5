{{- if .Values.networkPolicy.enabled }}
{{- range $name := ternary (list "control" "worker") (list "control") .Values.worker.enabled }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "ferrule.metadata" (list $ $name $name) | nindent 2 }}
spec:
  podSelector:
    matchLabels: {{- include "ferrule.selector" (list $ $name) | nindent 6 }}
  policyTypes: [Ingress]
  {{- $rules := ternary (list (dict "ports" (list (dict "port" "https")))) list (eq $name "control") }}
  {{- /* A rule with an empty `from` would let everyone in. */}}
  {{- with $.Values.networkPolicy.from }}
  {{- $rules = append $rules (dict "ports" (list (dict "port" "http")) "from" .) }}
  {{- end }}
  ingress: {{ toJson $rules }}
{{- end }}
{{- end }}
{{- with .Values.ingress }}
{{- if .enabled }}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata: {{- include "ferrule.metadata" (list $ "control") | nindent 2 }}
  annotations: {{ toJson .annotations }}
spec:
  {{- with .className }}
  ingressClassName: {{ quote . }}
  {{- end }}
  {{- with .tlsSecret }}
  tls: [{hosts: [{{ quote $.Values.ingress.host }}], secretName: {{ quote . }}}]
  {{- end }}
  rules:
    - host: {{ required "an ingress needs ingress.host" .host | quote }}
      http:
        paths:
          - path: /
            pathType: Prefix
            backend: {service: {name: {{ include "ferrule.name" $ }}, port: {name: http}}}
{{- end }}
{{- end }}
