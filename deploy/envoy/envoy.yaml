# Envoy ends TLS, and spreads calls over the gates that pass its gRPC health check. The exchange
# takes the same route. These gates have no [tls], so keep the network between them private.
admin:
  address:
    socket_address: {address: 127.0.0.1, port_value: 9901}

static_resources:
  listeners:
    - name: cache
      address:
        socket_address: {address: 0.0.0.0, port_value: 443}
      filter_chains:
        - name: cache
          transport_socket:
            name: tls
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.DownstreamTlsContext
              common_tls_context:
                alpn_protocols: [h2, http/1.1]
                tls_certificates:
                  - certificate_chain: {filename: /etc/envoy/tls.crt}
                    private_key: {filename: /etc/envoy/tls.key}
          filters:
            - name: http
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: cache
                # A remote action may be silent for as long as it runs.
                stream_idle_timeout: 0s
                route_config:
                  virtual_hosts:
                    - name: cache
                      domains: ["*"]
                      routes:
                        - match: {prefix: /}
                          route:
                            cluster: gates
                            # The default, 15 s, would cut large blobs off.
                            timeout: 0s
                            # Covers the time until the health check notices that a gate has died.
                            retry_policy:
                              retry_on: connect-failure,refused-stream,reset-before-request
                              num_retries: 2
                http_filters:
                  - name: router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router

  clusters:
    - name: gates
      type: STRICT_DNS
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config:
            http2_protocol_options: {max_concurrent_streams: 256}
      # The default, 1,024 calls at once, is a few large builds.
      circuit_breakers:
        thresholds:
          - {max_requests: 100000, max_pending_requests: 100000, max_retries: 1000}
      health_checks:
        - grpc_health_check: {}
          interval: 2s
          no_traffic_interval: 2s
          timeout: 5s
          unhealthy_threshold: 2
          healthy_threshold: 1
      load_assignment:
        cluster_name: gates
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: gate-a.internal, port_value: 8980}
              - endpoint:
                  address:
                    socket_address: {address: gate-b.internal, port_value: 8980}
