{{- if .Values.networkPolicy.enabled -}}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "airs.metadata" . | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "airs.selectorLabels" . | nindent 6 }}
  policyTypes: [Ingress{{ if .Values.networkPolicy.egress }}, Egress{{ end }}]
  ingress:
    - ports:
        - port: {{ .Values.service.port }}
      from:
        {{- toYaml .Values.networkPolicy.grpcFrom | nindent 8 }}
    {{- with .Values.networkPolicy.metricsFrom }}
    - ports:
        - port: {{ $.Values.service.adminPort }}
      from:
        {{- toYaml . | nindent 8 }}
    {{- end }}
  {{- with .Values.networkPolicy.egress }}
  egress:
    {{- toYaml . | nindent 4 }}
  {{- end }}
{{- end }}
