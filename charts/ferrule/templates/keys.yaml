{{- if not .Values.existingSecret }}
{{- $kept := (lookup "v1" "Secret" .Release.Namespace (include "ferrule.name" .)).data | default dict }}
apiVersion: v1
kind: Secret
metadata: {{- include "ferrule.metadata" (list . "control") | nindent 2 }}
  # The database outlives the release, and its checkpoints open only with this.
  annotations: {helm.sh/resource-policy: keep}
data:
  {{- range list "admin-key" "worker-key" "checkpoint-key" }}
  {{ . }}: {{ get $kept . | default (randAlphaNum 48 | b64enc) }}
  {{- end }}
{{- end }}
