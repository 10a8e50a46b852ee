# Add this to the values of the istiod chart, or to an IstioOperator's spec.
meshConfig:
  extensionProviders:
    - name: airs-extproc
      envoyExtAuthzGrpc:
        # The release airs-extproc in the namespace airs.
        service: airs-extproc.airs.svc.cluster.local
        port: 50051
        timeout: 25s
        failOpen: false
        statusOnError: "503"
        includeRequestBodyInCheck:
          # config.limits.request_bytes. A larger body gets 413.
          maxRequestBytes: 33554432
          allowPartialMessage: false
          packAsBytes: true
