# A whole Envoy Gateway, with TLS, Redis, autoscaling, a network policy and monitoring.
airs:
  existingSecret: airs
config:
  airs:
    region: eu
  shutdown:
    drain: 2m
  policies:
    default:
      profile: my-profile
      # A blocked tool result or earlier turn is replaced by a notice, so that the conversation can go on.
      on_blocked_context: replace
redis:
  existingSecret: airs-redis
tls:
  enabled: true
  existingSecret: airs-tls
envoyGateway:
  enabled: true
  gateway: llm
  namespace: gateways
  caConfigMap: airs-ca
autoscaling:
  enabled: true
networkPolicy:
  enabled: true
  grpcFrom:
    - namespaceSelector:
        matchLabels: {kubernetes.io/metadata.name: envoy-gateway-system}
  metricsFrom:
    - namespaceSelector:
        matchLabels: {kubernetes.io/metadata.name: monitoring}
  # DNS, AIRS and Redis.
  egress:
    - ports:
        - {port: 53, protocol: UDP}
        - {port: 53, protocol: TCP}
        - {port: 443}
        - {port: 6379}
serviceMonitor:
  enabled: true
  labels: {release: prometheus}
alerts:
  enabled: true
  labels: {release: prometheus}
dashboard:
  enabled: true
