{{- include "airs.check" . -}}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "airs.metadata" . | nindent 2 }}
data:
  config.yaml: |
    {{- include "airs.config" . | nindent 4 }}
