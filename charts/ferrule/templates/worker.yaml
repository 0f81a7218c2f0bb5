{{- if .Values.worker.enabled }}
{{- $worker := list . "worker" }}
{{- $servers := toJson (dict "servers" .Values.worker.servers) }}
apiVersion: v1
kind: ConfigMap
metadata: {{- include "ferrule.metadata" (append $worker "worker") | nindent 2 }}
data:
  servers.json: {{ quote $servers }}
---
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "ferrule.metadata" (append $worker "worker") | nindent 2 }}
spec:
  {{- if not .Values.worker.autoscaling.enabled }}
  replicas: {{ .Values.worker.replicas }}
  {{- end }}
  selector:
    matchLabels: {{- include "ferrule.selector" $worker | nindent 6 }}
  template:
    metadata:
      labels: {{- include "ferrule.labels" $worker | nindent 8 }}
        # A worker has the gate within it.
        ferrule.dev/inject: disabled
      annotations: {checksum/servers: {{ sha256sum $servers | quote }}}
    spec:
      automountServiceAccountToken: false
      {{- include "ferrule.pod" $worker | nindent 6 }}
      containers:
        - args:
            - --control=https://{{ include "ferrule.host" . }}:8443
            - --servers=/etc/ferrule/servers.json
            - --concurrency={{ .Values.worker.concurrency }}
            - --status-listen=0.0.0.0:8080
          ports:
            - {name: http, containerPort: 8080, protocol: TCP}
          volumeMounts:
            - {name: data, mountPath: /var/lib/ferrule}
            - {name: scratch, mountPath: /tmp}
            - {name: settings, mountPath: /etc/ferrule, readOnly: true}
          {{- include "ferrule.container" $worker | nindent 10 }}
            - {name: FERRULE_CA_FILE, value: /etc/ferrule/ca.crt}
            - name: FERRULE_API_KEY
              valueFrom: {secretKeyRef: {name: {{ include "ferrule.keys" . | quote }}, key: worker-key}}
      volumes:
        - {name: data, emptyDir: {}}
        - {name: scratch, emptyDir: {}}
        - name: settings
          projected:
            sources:
              - configMap: {name: {{ include "ferrule.name" . }}-worker}
              - secret: {name: {{ include "ferrule.certificate" . | quote }}, items: [{key: ca.crt, path: ca.crt}]}
{{- end }}
