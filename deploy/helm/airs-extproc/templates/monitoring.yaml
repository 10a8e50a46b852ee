{{- if .Values.serviceMonitor.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- include "airs.metadata" . | nindent 2 }}
    {{- with .Values.serviceMonitor.labels }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
spec:
  selector:
    matchLabels:
      {{- include "airs.selectorLabels" . | nindent 6 }}
  endpoints:
    - port: http-admin
      path: /metrics
      interval: {{ .Values.serviceMonitor.interval }}
{{- end }}

{{- if .Values.alerts.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "airs.metadata" . | nindent 2 }}
    {{- with .Values.alerts.labels }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
spec:
  {{- /* The operator names a job after its Service. */}}
  {{- $release := printf "namespace=%q, job=%q" .Release.Namespace (include "airs.fullname" .) }}
  {{- .Files.Get "files/alerts.yaml" | replace `job="airs-extproc"` $release | fromYaml | toYaml | nindent 2 }}
{{- end }}

{{- if .Values.dashboard.enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "airs.fullname" . }}-dashboard
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- merge (include "airs.labels" . | fromYaml) .Values.dashboard.labels | toYaml | nindent 4 }}
data:
  airs-extproc.json: |
    {{- .Files.Get "files/dashboard.json" | trim | nindent 4 }}
{{- end }}
