{{- /* The certificate is made here, as the webhook has to name the very same CA. */}}
{{- $control := list . "control" }}
{{- $name := include "ferrule.name" . }}
{{- $host := include "ferrule.host" . }}
{{- $ca := "" }}
{{- if eq .Values.tls.source "helm" }}
{{- $files := (lookup "v1" "Secret" .Release.Namespace (include "ferrule.certificate" .)).data }}
{{- if not $files }}
{{- $authority := genCA (printf "%s-ca" $name) 3650 }}
{{- $leaf := genSignedCert $name nil (list $host) 3650 $authority }}
{{- $files = dict "ca.crt" (b64enc $authority.Cert) "tls.crt" (b64enc $leaf.Cert) "tls.key" (b64enc $leaf.Key) }}
{{- end }}
{{- $ca = get $files "ca.crt" }}
apiVersion: v1
kind: Secret
metadata: {{- include "ferrule.metadata" (append $control "tls") | nindent 2 }}
  # Pods that were injected go on trusting this CA.
  annotations: {helm.sh/resource-policy: keep}
type: kubernetes.io/tls
data: {{- toYaml $files | nindent 2 }}
{{- else if eq .Values.tls.source "secret" }}
{{- $ca = required "tls.source is `secret`, so give its CA in tls.caBundle" .Values.tls.caBundle | b64enc }}
{{- end }}
{{- if .Values.webhook.enabled }}
---
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata:
  name: {{ include "ferrule.clusterName" . }}
  labels: {{- include "ferrule.labels" $control | nindent 4 }}
  {{- if not $ca }}
  annotations: {cert-manager.io/inject-ca-from: {{ .Release.Namespace }}/{{ $name }}-tls}
  {{- end }}
webhooks:
  {{- range $by, $path := dict "namespace" "/inject/namespace" "pod" "/inject" }}
  - name: {{ $by }}.inject.ferrule.dev
    admissionReviewVersions: [v1]
    sideEffects: None
    failurePolicy: Fail
    # So that a container which a later webhook adds is checked too.
    reinvocationPolicy: IfNeeded
    timeoutSeconds: {{ $.Values.webhook.timeoutSeconds }}
    clientConfig:
      service: {name: {{ $name }}, namespace: {{ quote $.Release.Namespace }}, port: 8443, path: {{ $path }}}
      {{- with $ca }}
      caBundle: {{ . }}
      {{- end }}
    rules:
      - {apiGroups: [""], apiVersions: [v1], operations: [CREATE], resources: [pods], scope: Namespaced}
    namespaceSelector:
      matchExpressions:
        - {key: ferrule.dev/inject, operator: {{ eq $by "pod" | ternary "NotIn" "In" }}, values: [enabled]}
    objectSelector:
      matchExpressions:
        - {key: ferrule.dev/inject, operator: NotIn, values: [disabled]}
        {{- if eq $by "pod" }}
        - {key: ferrule.dev/inject, operator: Exists}
        {{- end }}
  {{- end }}
{{- end }}
