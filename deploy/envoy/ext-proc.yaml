# airs-extproc envoy-config --upstream http://127.0.0.1:8000
# Written by `airs-extproc envoy-config`, for Envoy 1.36 and later. Run it with: envoy -c FILE
static_resources:
  listeners:
    - name: llm
      address: {socket_address: {address: "127.0.0.1", port_value: 10000}}
      # The largest body that Envoy buffers for an HTTP/1.1 client. The default is 1 MiB.
      per_connection_buffer_limit_bytes: 33554432
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: llm
                # The same limit for an HTTP/2 client.
                http2_protocol_options:
                  initial_stream_window_size: 33554432
                  initial_connection_window_size: 33554432
                # Clients can't choose their own address or request id.
                use_remote_address: true
                # The service and the upstream see one spelling of each path.
                normalize_path: true
                merge_slashes: true
                # A model may think for minutes before its first byte.
                stream_idle_timeout: 600s
                request_headers_timeout: 30s
                access_log:
                  - name: envoy.access_loggers.stdout
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.access_loggers.stream.v3.StdoutAccessLog
                      log_format:
                        json_format:
                          time: "%START_TIME%"
                          request_id: "%REQ(X-REQUEST-ID)%"
                          method: "%REQ(:METHOD)%"
                          # Without the query, which may hold a key.
                          path: "%PATH(NQ)%"
                          status: "%RESPONSE_CODE%"
                          details: "%RESPONSE_CODE_DETAILS%"
                          duration_ms: "%DURATION%"
                          # The service's decision.
                          airs: "%DYNAMIC_METADATA(airs)%"
                http_filters:
                  # A jwt_authn filter goes here, with `payload_in_metadata: jwt`.
                  - name: airs.ext_proc
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_proc.v3.ExternalProcessor
                      grpc_service: {envoy_grpc: {cluster_name: airs, authority: airs.local}}
                      # Leave this off. To fail open when AIRS is down, set on_scanner_error in the policy.
                      failure_mode_allow: false
                      # Longer than airs.timeout. The default is 200 ms, less than one scan.
                      message_timeout: 25s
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
                      # Tells Envoy's own replies from the model's.
                      response_attributes: [response.code_details]
                      metadata_options:
                        forwarding_namespaces: {untyped: [envoy.filters.http.jwt_authn]}
                        receiving_namespaces: {untyped: [airs]}
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
                route_config:
                  virtual_hosts:
                    - name: llm
                      domains: ["*"]
                      routes:
                        - name: llm
                          match: {prefix: /, headers: [{name: upgrade, present_match: false}]}
                          route:
                            cluster: upstream
                            # A route timeout would cut a running stream.
                            timeout: 0s
                        # WebSockets. The name and the policy are those of the first route, so that a header can't pick others.
                        - name: llm
                          match:
                            prefix: /
                            headers:
                              - {name: ":method", string_match: {exact: GET}}
                              - {name: upgrade, string_match: {exact: websocket, ignore_case: true}}
                          route:
                            cluster: upstream
                            # A route timeout would cut a running stream.
                            timeout: 0s
                            upgrade_configs: [{upgrade_type: websocket}]
                          typed_per_filter_config:
                            airs.ext_proc:
                              "@type": type.googleapis.com/envoy.extensions.filters.http.ext_proc.v3.ExtProcPerRoute
                              overrides:
                                # A socket has no end to buffer up to.
                                processing_mode:
                                  request_header_mode: SEND
                                  request_body_mode: FULL_DUPLEX_STREAMED
                                  request_trailer_mode: SEND
                                  response_header_mode: SEND
                                  response_body_mode: FULL_DUPLEX_STREAMED
                                  response_trailer_mode: SEND
  clusters:
    - name: upstream
      connect_timeout: 5s
      load_assignment:
        cluster_name: upstream
        endpoints:
          - lb_endpoints:
              - endpoint: {address: {socket_address: {address: "127.0.0.1", port_value: 8000}}}
      # Each open stream counts as a request. The defaults stop at 1,024.
      circuit_breakers:
        thresholds:
          - {max_connections: 100000, max_pending_requests: 100000, max_requests: 100000}
    - name: airs
      connect_timeout: 5s
      load_assignment:
        cluster_name: airs
        endpoints:
          - lb_endpoints:
              - endpoint: {address: {socket_address: {address: "127.0.0.1", port_value: 50051}}}
      # Each open stream counts as a request. The defaults stop at 1,024.
      circuit_breakers:
        thresholds:
          - {max_connections: 100000, max_pending_requests: 100000, max_requests: 100000}
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config:
            http2_protocol_options:
              # Finds a peer that vanished without closing its connection.
              connection_keepalive: {interval: 30s, timeout: 20s}
