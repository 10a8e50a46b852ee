apiVersion: v1
kind: Service
metadata:
  {{- include "airs.metadata" . | nindent 2 }}
  {{- with .Values.service.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  selector:
    {{- include "airs.selectorLabels" . | nindent 4 }}
  ports:
    {{- /* Istio makes the cluster HTTP/2 only for a port that says it is gRPC. */}}
    - name: grpc
      appProtocol: grpc
      port: {{ .Values.service.port }}
      targetPort: grpc
    - name: http-admin
      port: {{ .Values.service.adminPort }}
      targetPort: http-admin
