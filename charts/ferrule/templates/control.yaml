{{- $control := list . "control" }}
{{- $isShared := not (empty .Values.database.existingSecret) }}
{{- if and (not $isShared) (or (gt (int .Values.control.replicas) 1) .Values.control.autoscaling.enabled) }}
{{- fail "replicas of control need PostgreSQL; name a Secret with its URL in database.existingSecret" }}
{{- end }}
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "ferrule.metadata" (append $control "control") | nindent 2 }}
spec:
  {{- if not .Values.control.autoscaling.enabled }}
  replicas: {{ .Values.control.replicas }}
  {{- end }}
  {{- if not $isShared }}
  # The volume has one writer.
  strategy: {type: Recreate}
  {{- end }}
  selector:
    matchLabels: {{- include "ferrule.selector" $control | nindent 6 }}
  template:
    metadata:
      labels: {{- include "ferrule.labels" $control | nindent 8 }}
        # Or in a labelled namespace control could not start without itself.
        ferrule.dev/inject: disabled
    spec:
      serviceAccountName: {{ include "ferrule.name" . }}
      {{- include "ferrule.pod" $control | nindent 6 }}
      containers:
        - args:
            - --listen=0.0.0.0:8080
            - --cluster-listen=0.0.0.0:8443
            - --cluster-cert=/etc/ferrule/tls/tls.crt
            - --cluster-key=/etc/ferrule/tls/tls.key
            - --kubernetes-url=https://kubernetes.default.svc
            - --sidecar-control-url=https://{{ include "ferrule.host" . }}:8443
            - --sidecar-ca=/etc/ferrule/tls/ca.crt
            - --sidecar-image={{ include "ferrule.image" (list . "proxy") }}
            - --egress-image={{ include "ferrule.image" (list . "egress") }}
            - {{ printf "--sidecar-resources=%s" (toJson .Values.sidecar.resources) | quote }}
            {{- with .Values.otlpEndpoint }}
            - {{ printf "--sidecar-otlp-endpoint=%s" . | quote }}
            {{- end }}
            {{- if not .Values.sidecar.native }}
            - --plain-sidecar
            {{- end }}
          ports:
            - {name: http, containerPort: 8080, protocol: TCP}
            - {name: https, containerPort: 8443, protocol: TCP}
          volumeMounts:
            - {name: data, mountPath: /var/lib/ferrule}
            - {name: scratch, mountPath: /tmp}
            - {name: tls, mountPath: /etc/ferrule/tls, readOnly: true}
          {{- include "ferrule.container" $control | nindent 10 }}
            {{- range list "admin" "worker" "checkpoint" }}
            - name: FERRULE_{{ upper . }}_KEY
              valueFrom: {secretKeyRef: {name: {{ include "ferrule.keys" $ | quote }}, key: {{ . }}-key}}
            {{- end }}
            {{- range $name, $url := dict "DATABASE_URL" .Values.database "REDIS_URL" .Values.redis }}
            {{- if $url.existingSecret }}
            - name: {{ $name }}
              valueFrom: {secretKeyRef: {name: {{ quote $url.existingSecret }}, key: {{ quote $url.key }}}}
            {{- end }}
            {{- end }}
      volumes:
        - name: data
          {{- if $isShared }}
          emptyDir: {}
          {{- else }}
          persistentVolumeClaim: {claimName: {{ .Values.persistence.existingClaim | default (include "ferrule.name" .) | quote }}}
          {{- end }}
        - {name: scratch, emptyDir: {}}
        - name: tls
          secret: {secretName: {{ include "ferrule.certificate" . | quote }}}
---
apiVersion: v1
kind: Service
metadata: {{- include "ferrule.metadata" $control | nindent 2 }}
spec:
  selector: {{- include "ferrule.selector" $control | nindent 4 }}
  ports:
    - {name: http, port: 8080, targetPort: http, protocol: TCP}
    - {name: https, port: 8443, targetPort: https, protocol: TCP}
{{- if not (or $isShared .Values.persistence.existingClaim) }}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata: {{- include "ferrule.metadata" $control | nindent 2 }}
  annotations: {helm.sh/resource-policy: keep}
spec:
  accessModes: [ReadWriteOnce]
  resources: {requests: {storage: {{ .Values.persistence.size }}}}
  {{- with .Values.persistence.storageClass }}
  storageClassName: {{ quote . }}
  {{- end }}
{{- end }}
