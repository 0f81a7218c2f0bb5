{{- define "ferrule.name" -}}
{{- ternary .Release.Name (printf "%s-ferrule" .Release.Name) (contains "ferrule" .Release.Name) | trunc 50 | trimSuffix "-" }}
{{- end }}

{{/* For what belongs to no namespace. */}}
{{- define "ferrule.clusterName" -}}
{{ include "ferrule.name" . }}-{{ .Release.Namespace }}
{{- end }}

{{- define "ferrule.host" -}}
{{ include "ferrule.name" . }}.{{ .Release.Namespace }}.svc
{{- end }}

{{- define "ferrule.keys" -}}
{{ .Values.existingSecret | default (include "ferrule.name" .) }}
{{- end }}

{{- define "ferrule.certificate" -}}
{{- if eq .Values.tls.source "secret" }}
{{- required "tls.source is `secret`, so name it in tls.existingSecret" .Values.tls.existingSecret }}
{{- else }}
{{- include "ferrule.name" . }}-tls
{{- end }}
{{- end }}

{{/* The rest take a list: the context, and a component. */}}
{{- define "ferrule.image" -}}
{{- $ := first . }}
{{- with $.Values.image.registry }}{{ trimSuffix "/" . }}/{{ end }}ferrule-{{ last . }}:{{ $.Values.image.tag | default $.Chart.AppVersion }}
{{- end }}

{{- define "ferrule.selector" -}}
app.kubernetes.io/name: ferrule
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
app.kubernetes.io/component: {{ last . }}
{{- end }}

{{- define "ferrule.labels" -}}
{{ include "ferrule.selector" . }}
app.kubernetes.io/version: {{ (first .).Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ (first .).Release.Service }}
{{- end }}

{{/* With a third item, it follows the release's name. */}}
{{- define "ferrule.metadata" -}}
name: {{ include "ferrule.name" (first .) }}{{ if eq (len .) 3 }}-{{ last . }}{{ end }}
namespace: {{ (first .).Release.Namespace | quote }}
labels: {{- include "ferrule.labels" (slice . 0 2) | nindent 2 }}
{{- end }}

{{- define "ferrule.pod" -}}
{{- $ := first . }}
{{- $own := get $.Values (last .) -}}
enableServiceLinks: false
securityContext:
  runAsNonRoot: true
  runAsUser: 61737
  runAsGroup: 61737
  fsGroup: 61737
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile: {type: RuntimeDefault}
topologySpreadConstraints:
  - maxSkew: 1
    topologyKey: kubernetes.io/hostname
    whenUnsatisfiable: ScheduleAnyway
    labelSelector:
      matchLabels: {{- include "ferrule.selector" . | nindent 8 }}
nodeSelector: {{ toJson $own.nodeSelector }}
tolerations: {{ toJson $own.tolerations }}
{{- with $.Values.image.pullSecrets }}
imagePullSecrets:
  {{- range . }}
  - name: {{ quote . }}
  {{- end }}
{{- end }}
{{- end }}

{{/* It ends within `env`, which the caller goes on with. */}}
{{- define "ferrule.container" -}}
{{- $ := first . }}
{{- $own := get $.Values (last .) -}}
name: {{ last . }}
image: {{ get $own "image" | default (include "ferrule.image" .) | quote }}
resources: {{ toJson $own.resources }}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
# Migrations run before the first answer.
startupProbe: {httpGet: {path: /health, port: http}, periodSeconds: 2, failureThreshold: 300}
livenessProbe: {httpGet: {path: /health, port: http}, timeoutSeconds: 3, failureThreshold: 6}
readinessProbe: {httpGet: {path: /ready, port: http}, timeoutSeconds: 3, periodSeconds: 5}
{{- with $own.envFromSecrets }}
envFrom:
  {{- range . }}
  - secretRef: {name: {{ quote . }}}
  {{- end }}
{{- end }}
env:
  - {name: FERRULE_HOME, value: /var/lib/ferrule}
  - {name: FERRULE_LOG_FORMAT, value: json}
  {{- with $.Values.otlpEndpoint }}
  - {name: OTEL_EXPORTER_OTLP_ENDPOINT, value: {{ quote . }}}
  {{- end }}
  {{- range $name, $value := $own.env }}
  - {name: {{ quote $name }}, value: {{ quote $value }}}
  {{- end }}
{{- end }}
