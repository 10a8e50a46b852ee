{{- if .Values.envoyGateway.enabled }}
{{- $values := .Values.envoyGateway }}
{{- $gatewayNamespace := $values.namespace | default .Release.Namespace }}
{{- $gateway := list (dict "group" "gateway.networking.k8s.io" "kind" "Gateway" "name" $values.gateway) }}
{{- /* A policy must be in the namespace of its targets. */}}
{{- $routeNamespace := $values.httpRouteNamespace | default $gatewayNamespace }}
{{- $namespace := $values.httpRoutes | empty | ternary $gatewayNamespace $routeNamespace }}
{{- $targets := include "airs.httpRouteRefs" $values.httpRoutes | fromYamlArray | default $gateway }}
{{- $policies := list (dict "suffix" "" "namespace" $namespace "targets" $targets "requestBody" "Buffered") }}
{{- with $values.websocketRoutes }}
{{- $sockets := include "airs.httpRouteRefs" . | fromYamlArray }}
{{- $policies = append $policies (dict "suffix" "-websocket" "namespace" $routeNamespace "targets" $sockets "requestBody" "FullDuplexStreamed") }}
{{- end }}
{{- $otherNamespaces := list }}

{{- range $policies }}
{{- $metadata := include "airs.metadataIn" (list $ .namespace) | fromYaml }}
{{- if ne .namespace $.Release.Namespace }}
{{- $otherNamespaces = append $otherNamespaces .namespace | uniq }}
{{- end }}
---
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyExtensionPolicy
metadata:
  {{- set $metadata "name" (print $metadata.name .suffix) | toYaml | nindent 2 }}
spec:
  targetRefs:
    {{- toYaml .targets | nindent 4 }}
  extProc:
    - backendRefs:
        - name: {{ include "airs.fullname" $ }}
          namespace: {{ $.Release.Namespace | quote }}
          port: {{ $.Values.service.port }}
      backendSettings:
        # Each exchange holds a gRPC stream until its reply ends, and the default allows 1024.
        circuitBreaker:
          maxParallelRequests: 65536
          maxPendingRequests: 65536
      failOpen: false
      messageTimeout: {{ include "airs.messageTimeout" $ }}
      processingMode:
        request:
          body: {{ .requestBody }}
          attributes: [xds.route_name, source.address]
        response:
          body: FullDuplexStreamed
          attributes: [response.code_details]
      metadata:
        accessibleNamespaces: [envoy.filters.http.jwt_authn]
        writableNamespaces: [airs]
{{- end }}

{{- if $values.clientTrafficPolicy }}
---
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: ClientTrafficPolicy
metadata:
  {{- include "airs.metadataIn" (list . $gatewayNamespace) | nindent 2 }}
spec:
  targetRefs:
    {{- toYaml $gateway | nindent 4 }}
  # The largest request that Envoy buffers, from HTTP/1.1 and from HTTP/2 clients.
  connection:
    bufferLimit: {{ include "airs.bufferBytes" . | quote }}
  http2:
    initialStreamWindowSize: {{ include "airs.bufferBytes" . | quote }}
{{- end }}

{{- if $values.backendTrafficPolicy }}
---
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: BackendTrafficPolicy
metadata:
  {{- include "airs.metadataIn" (list . $namespace) | nindent 2 }}
spec:
  targetRefs:
    {{- toYaml $targets | nindent 4 }}
  {{- if $values.httpRoutes }}
  # Keeps the Gateway's own policy, such as its rate limits, in force on these routes.
  mergeType: StrategicMerge
  {{- end }}
  timeout:
    http:
      requestTimeout: 0s
{{- end }}

{{- if $otherNamespaces }}
---
apiVersion: gateway.networking.k8s.io/v1beta1
kind: ReferenceGrant
metadata:
  {{- include "airs.metadata" . | nindent 2 }}
spec:
  from:
    {{- range $otherNamespaces }}
    - group: gateway.envoyproxy.io
      kind: EnvoyExtensionPolicy
      namespace: {{ quote . }}
    {{- end }}
  to:
    - group: ""
      kind: Service
      name: {{ include "airs.fullname" . }}
{{- end }}

{{- if .Values.tls.enabled }}
---
apiVersion: gateway.networking.k8s.io/v1
kind: BackendTLSPolicy
metadata:
  {{- include "airs.metadata" . | nindent 2 }}
spec:
  targetRefs:
    - group: ""
      kind: Service
      name: {{ include "airs.fullname" . }}
      sectionName: grpc
  validation:
    hostname: {{ include "airs.fullname" . }}.{{ .Release.Namespace }}.svc
    caCertificateRefs:
      - group: ""
        kind: ConfigMap
        name: {{ quote $values.caConfigMap }}
{{- end }}
{{- end }}
