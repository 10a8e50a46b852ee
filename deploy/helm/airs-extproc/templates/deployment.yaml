apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "airs.metadata" . | nindent 2 }}
spec:
  {{- if not .Values.autoscaling.enabled }}
  replicas: {{ .Values.replicaCount }}
  {{- end }}
  strategy:
    rollingUpdate:
      maxUnavailable: 0
  selector:
    matchLabels:
      {{- include "airs.selectorLabels" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- merge (include "airs.labels" . | fromYaml) .Values.podLabels | toYaml | nindent 8 }}
      annotations:
        {{- $restartOnly := omit (include "airs.config" . | fromYaml) "policies" "routes" }}
        {{- $annotations := dict "checksum/config" (toYaml $restartOnly | sha256sum) }}
        {{- if .Values.istio.enabled }}
        {{- /* An injected proxy would otherwise quit after 5 s, under the streams that are draining. */}}
        {{- $drain := printf "terminationDrainDuration: %ds" (sub (include "airs.gracePeriodSeconds" .) 2) }}
        {{- $_ := set $annotations "proxy.istio.io/config" $drain }}
        {{- end }}
        {{- merge (deepCopy .Values.podAnnotations) $annotations | toYaml | nindent 8 }}
    spec:
      serviceAccountName: {{ include "airs.serviceAccountName" . }}
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: {{ include "airs.gracePeriodSeconds" . }}
      securityContext:
        {{- toYaml .Values.podSecurityContext | nindent 8 }}
      containers:
        - name: airs-extproc
          image: {{ include "airs.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args: [serve, --config, /etc/airs-extproc/config/config.yaml]
          {{- if or .Values.redis.existingSecret .Values.vectorStore.existingSecret .Values.extraEnv }}
          env:
            {{- range $name, $source := dict "REDIS_URL" .Values.redis "VECTOR_STORE_URL" .Values.vectorStore }}
            {{- if $source.existingSecret }}
            - name: {{ $name }}
              valueFrom:
                secretKeyRef:
                  name: {{ $source.existingSecret | quote }}
                  key: {{ $source.secretKey | quote }}
            {{- end }}
            {{- end }}
            {{- with .Values.extraEnv }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          {{- end }}
          ports:
            - name: grpc
              containerPort: {{ .Values.service.port }}
            - name: http-admin
              containerPort: {{ .Values.service.adminPort }}
          startupProbe:
            httpGet: {path: /healthz, port: http-admin}
            periodSeconds: 2
            failureThreshold: 60
          readinessProbe:
            httpGet: {path: /readyz, port: http-admin}
            periodSeconds: 5
            timeoutSeconds: 3
          livenessProbe:
            httpGet: {path: /healthz, port: http-admin}
            periodSeconds: 10
            timeoutSeconds: 5
          resources:
            {{- include "airs.resources" . | nindent 12 }}
          securityContext:
            {{- toYaml .Values.securityContext | nindent 12 }}
          {{- /* Files that can change are mounted without subPath, which would freeze them. */}}
          volumeMounts:
            - {name: config, mountPath: /etc/airs-extproc/config, readOnly: true}
            {{- if .Values.airs.existingSecret }}
            - {name: airs, mountPath: /etc/airs-extproc/airs, readOnly: true}
            {{- end }}
            {{- if .Values.masks.existingSecret }}
            - {name: masks, mountPath: /etc/airs-extproc/masks, readOnly: true}
            {{- end }}
            {{- if .Values.tls.enabled }}
            - {name: tls, mountPath: /etc/airs-extproc/tls, readOnly: true}
            {{- end }}
            {{- if .Values.embeddings.existingSecret }}
            - {name: embeddings, mountPath: /etc/airs-extproc/embeddings, readOnly: true}
            {{- end }}
            {{- if .Values.embeddings.volume }}
            - name: model
              mountPath: /etc/airs-extproc/model
              readOnly: true
              {{- with .Values.embeddings.subPath }}
              subPath: {{ quote . }}
              {{- end }}
            {{- end }}
            {{- with .Values.extraVolumeMounts }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
      volumes:
        - name: config
          configMap:
            name: {{ include "airs.fullname" . }}
        {{- with .Values.airs.existingSecret }}
        - name: airs
          secret:
            secretName: {{ quote . }}
            items:
              - {key: {{ quote $.Values.airs.secretKey }}, path: credential}
        {{- end }}
        {{- with .Values.masks.existingSecret }}
        - name: masks
          secret:
            secretName: {{ quote . }}
            items:
              - {key: {{ quote $.Values.masks.secretKey }}, path: key}
        {{- end }}
        {{- if .Values.tls.enabled }}
        - name: tls
          secret:
            secretName: {{ quote .Values.tls.existingSecret }}
        {{- end }}
        {{- with .Values.embeddings.existingSecret }}
        - name: embeddings
          secret:
            secretName: {{ quote . }}
            items:
              - {key: {{ quote $.Values.embeddings.secretKey }}, path: api-key}
        {{- end }}
        {{- with .Values.embeddings.volume }}
        - name: model
          {{- toYaml . | nindent 10 }}
        {{- end }}
        {{- with .Values.extraVolumes }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
      {{- if not .Values.topologySpreadConstraints }}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "airs.selectorLabels" . | nindent 14 }}
      {{- end }}
      {{- range $key := list "imagePullSecrets" "priorityClassName" "nodeSelector" "tolerations" "affinity" "topologySpreadConstraints" }}
      {{- with get $.Values $key }}
      {{- dict $key . | toYaml | nindent 6 }}
      {{- end }}
      {{- end }}
