{{- if .Values.istio.enabled -}}
{{- $istio := .Values.istio -}}
{{- /* Istio itself uses the name envoy.filters.http.ext_proc, for InferencePool. */ -}}
{{- $filter := "airs.ext_proc" -}}
apiVersion: networking.istio.io/v1alpha3
kind: EnvoyFilter
metadata:
  {{- include "airs.metadataIn" (list . $istio.namespace) | nindent 2 }}
  annotations:
    # With PILOT_FILTER_GATEWAY_CLUSTER_CONFIG, a gateway would otherwise have no cluster for the service.
    envoyfilter.istio.io/referenced-services: {{ include "airs.host" . }}
spec:
  workloadSelector:
    labels:
      {{- toYaml $istio.workloadSelector | nindent 6 }}
  configPatches:
    # Last before the router, so that only authenticated and authorized requests cost a scan.
    - applyTo: HTTP_FILTER
      match:
        context: {{ $istio.context }}
        listener:
          {{- with $istio.port }}
          portNumber: {{ . }}
          {{- end }}
          filterChain:
            filter:
              name: envoy.filters.network.http_connection_manager
              subFilter:
                name: envoy.filters.http.router
      patch:
        operation: INSERT_BEFORE
        value:
          name: {{ $filter }}
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.http.ext_proc.v3.ExternalProcessor
            grpc_service:
              envoy_grpc:
                cluster_name: outbound|{{ .Values.service.port }}||{{ include "airs.host" . }}
                # The default is the cluster's name, which is no valid HTTP/2 authority.
                authority: {{ include "airs.host" . }}
            failure_mode_allow: false
            message_timeout: {{ include "airs.messageTimeout" . }}
            processing_mode:
              request_header_mode: SEND
              request_body_mode: BUFFERED
              request_trailer_mode: SKIP
              response_header_mode: SEND
              response_body_mode: FULL_DUPLEX_STREAMED
              response_trailer_mode: SEND
            request_attributes:
              - xds.route_name
              - source.address
              # Envoy's releases differ in how they pass on a WebSocket's handshake.
              - xds.node.user_agent_build_version.version.minor_number
            response_attributes: [response.code_details]
            metadata_options:
              forwarding_namespaces:
                untyped: [envoy.filters.http.jwt_authn]
              receiving_namespaces:
                untyped: [airs]
    # The largest request that Envoy buffers from an HTTP/1.1 client.
    - applyTo: LISTENER
      match:
        context: {{ $istio.context }}
        {{- /* A sidecar has one inbound listener for all ports. */}}
        {{- if and $istio.port (ne $istio.context "SIDECAR_INBOUND") }}
        listener:
          portNumber: {{ $istio.port }}
        {{- end }}
      patch:
        operation: MERGE
        value:
          per_connection_buffer_limit_bytes: {{ include "airs.bufferBytes" . }}
    # The same for an HTTP/2 client.
    - applyTo: NETWORK_FILTER
      match:
        context: {{ $istio.context }}
        listener:
          {{- with $istio.port }}
          portNumber: {{ . }}
          {{- end }}
          filterChain:
            filter:
              name: envoy.filters.network.http_connection_manager
      patch:
        operation: MERGE
        value:
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
            http2_protocol_options:
              initial_stream_window_size: {{ include "airs.bufferBytes" . }}
    {{- if eq $istio.otherRoutes "skip" }}
    # The filter stays on, and each route turns it off unless a later patch turns it on again. A filter that is
    # off by default would stay off for a request that an earlier filter moves onto a guarded route.
    - applyTo: HTTP_ROUTE
      match:
        context: {{ $istio.context }}
      patch:
        operation: MERGE
        value:
          typed_per_filter_config:
            {{ $filter }}:
              "@type": type.googleapis.com/envoy.extensions.filters.http.ext_proc.v3.ExtProcPerRoute
              disabled: true
    {{- end }}
    {{- range $istio.routes }}
    - applyTo: HTTP_ROUTE
      match:
        context: {{ $istio.context }}
        routeConfiguration:
          vhost:
            {{- with .virtualHost }}
            name: {{ quote . }}
            {{- end }}
            {{- with .name }}
            route:
              name: {{ quote . }}
            {{- end }}
      patch:
        operation: MERGE
        value:
          typed_per_filter_config:
            {{ $filter }}:
              "@type": type.googleapis.com/envoy.extensions.filters.http.ext_proc.v3.ExtProcPerRoute
              {{- if .skip }}
              disabled: true
              {{- else if or .policy .websocket }}
              overrides:
                {{- with .policy }}
                grpc_initial_metadata:
                  - {key: x-airs-policy, value: {{ quote . }}}
                {{- end }}
                {{- if .websocket }}
                processing_mode:
                  request_header_mode: SEND
                  request_body_mode: FULL_DUPLEX_STREAMED
                  request_trailer_mode: SEND
                  response_header_mode: SEND
                  response_body_mode: FULL_DUPLEX_STREAMED
                  response_trailer_mode: SEND
                {{- end }}
              {{- else }}
              overrides: {}
              {{- end }}
    {{- end }}
{{- end }}
