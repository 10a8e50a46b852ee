# The tests fill in the addresses, the routes and the name of the service's cluster.
static_resources:
  listeners:
    - per_connection_buffer_limit_bytes: 32768
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: gateway
                http2_protocol_options: {initial_stream_window_size: 65536, initial_connection_window_size: 1048576}
                upgrade_configs: [{upgrade_type: websocket}]
                http_filters:
                  - name: envoy.filters.http.router
                    typed_config: {"@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router}
  clusters:
    - name: model
      per_connection_buffer_limit_bytes: 32768
    - per_connection_buffer_limit_bytes: 32768
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config:
            http2_protocol_options: {initial_stream_window_size: 65536, initial_connection_window_size: 1048576}
