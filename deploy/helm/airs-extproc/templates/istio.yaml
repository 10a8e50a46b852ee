{{- if .Values.istio.enabled -}}
{{- $istio := .Values.istio -}}
{{- /* Istio itself uses the name envoy.filters.http.ext_proc, for InferencePool. */ -}}
{{- $filter := "airs.ext_proc" -}}
apiVersion: networking.istio.io/v1alpha3
kind: EnvoyFilter
metadata:
  {{- include "airs.metadataIn" (list . $istio.namespace) | nindent 2 }}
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
          {{- if eq $istio.otherRoutes "skip" }}
          disabled: true
          {{- end }}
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
            request_attributes: [xds.route_name, source.address]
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
              {{- else if .policy }}
              overrides:
                grpc_initial_metadata:
                  - {key: x-airs-policy, value: {{ quote .policy }}}
              {{- else }}
              overrides: {}
              {{- end }}
    {{- end }}
{{- end }}
