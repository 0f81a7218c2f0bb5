{{- $control := list . "control" -}}
apiVersion: v1
kind: ServiceAccount
metadata: {{- include "ferrule.metadata" $control | nindent 2 }}
---
# Control asks the API server one thing: whether a sidecar's token is real.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: {{ include "ferrule.clusterName" . }}
  labels: {{- include "ferrule.labels" $control | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: "system:auth-delegator"}
subjects:
  - {kind: ServiceAccount, name: {{ include "ferrule.name" . }}, namespace: {{ quote .Release.Namespace }}}
