# The least that an install needs:
#   --set airs.existingSecret=NAME --set config.policies.default.profile=NAME

image:
  # Build it from the Dockerfile and push it where the cluster can pull it.
  repository: airs-extproc
  # Empty: the chart's appVersion.
  tag: ""
  # sha256:..., which wins over the tag.
  digest: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

airs:
  # The Secret with the AIRS credential. Pods pick up a new value without a restart.
  existingSecret: ""
  secretKey: api-key
  # What the Secret holds: an API `key` or an OAuth `token`.
  credential: key

masks:
  # For `masks: reversible`: the Secret with the key of the placeholders, such as `openssl rand -hex 32` prints.
  # Without it, the key is derived from the AIRS credential, and the placeholders change when that does.
  existingSecret: ""
  secretKey: key

# The service's own config file. The chart sets `listen`, and the paths and URLs of what it mounts.
# Running pods reload `policies` and `routes`; a change to anything else rolls them.
config:
  airs:
    # Envoy is told to wait 20 s longer than this.
    timeout: 5s
  cache:
    max_bytes: 32MiB
  limits:
    # Also sets the gateway's buffer limits.
    request_bytes: 32MiB
    # Also sets the pod's memory.
    total_held_bytes: 512MiB
  # Also sets the pod's grace period. Raise `drain` to your longest reply.
  shutdown:
    delay: 5s
    drain: 25s
  policies: {}

# Lets replicas share the cache and the rate limit. Give a URL, or a Secret with one if it has a password.
redis:
  url: ""
  existingSecret: ""
  secretKey: url

# For semantic rules.
embeddings:
  # Any volume source with the model's files, such as {persistentVolumeClaim: {claimName: potion}}.
  volume: {}
  # The model's folder in that volume.
  subPath: ""
  # Or the Secret with the key of the service at config.embeddings.url.
  existingSecret: ""
  secretKey: api-key
vectorStore:
  # The Secret with the URL of the store that config.vector_store.kind names.
  existingSecret: ""
  secretKey: url

# TLS on the gRPC port. In an Istio mesh, leave this off and let the mesh encrypt.
tls:
  enabled: false
  # A Secret with tls.crt and tls.key, issued for NAME.NAMESPACE.svc.
  # Use an RSA or P-256 key: over TLS 1.2, its default, Envoy refuses P-384.
  existingSecret: ""
  # Admits only clients with a certificate signed by that Secret's ca.crt.
  verifyClients: false

istio:
  enabled: false
  # GATEWAY, SIDECAR_INBOUND (in front of a model server) or SIDECAR_OUTBOUND (behind a calling app).
  context: GATEWAY
  # The namespace of the guarded pods. Empty: the release's.
  namespace: ""
  # Labels of the guarded pods, such as {istio: ingressgateway}. Required.
  workloadSelector: {}
  # Guards only Envoy's listener on this port: for a gateway its pod's port, not its Service's. 0: all.
  port: 0
  # What happens on routes that are not listed below: `guard` or `skip`.
  otherRoutes: guard
  # Each item has a route's `name`, a `virtualHost` or both. It may have a `policy`, and `websocket: true` for a
  # route that matches WebSocket handshakes, or else `skip: true`. Where several match, the last wins.
  # Istio names a route NAME.MATCH_NAME if its match has a name.
  routes: []
  #  - {name: internal-chat, policy: strict}
  #  - {name: internal-sockets, policy: strict, websocket: true}
  #  - {virtualHost: "files.example.com:443", skip: true}

envoyGateway:
  enabled: false
  # The Gateway's name. Required.
  gateway: ""
  # The Gateway's namespace. Empty: the release's.
  namespace: ""
  # Guards only these HTTPRoutes. Empty: the whole Gateway.
  # Unsafe beside a filter that picks the route again, such as Envoy AI Gateway's: see docs/deployment.md.
  httpRoutes: []
  # HTTPRoutes that match WebSocket handshakes. On other guarded routes a handshake gets 426.
  websocketRoutes: []
  # The namespace of both lists. Empty: the Gateway's.
  httpRouteNamespace: ""
  # Envoy Gateway applies one policy of a kind to a target. If you have your own, turn ours off and copy its settings.
  # Raises the Gateway's buffers from 32 KiB to config.limits.request_bytes.
  clientTrafficPolicy: true
  # Lifts the 15 s request timeout, which cuts long replies.
  backendTrafficPolicy: true
  # With tls.enabled: a ConfigMap in the release's namespace whose ca.crt signed the service's certificate.
  caConfigMap: ""

# With a URL, `helm test` runs `airs-extproc verify` through the gateway.
verify:
  # The base URL that clients use, such as http://istio-ingressgateway.istio-system/v1.
  url: ""
  model: ""
  # A prompt that the route's policy must block. Empty: a prompt injection.
  blockedText: ""
  # A Secret with one whole header, such as "Authorization: Bearer KEY".
  existingSecret: ""
  secretKey: header
  # For an https gateway with a private CA: a ConfigMap with that CA as ca.crt.
  caConfigMap: ""
  # The pod has no Istio sidecar, unless this has {sidecar.istio.io/inject: "true"}.
  podLabels: {}

replicaCount: 2
autoscaling:
  enabled: false
  minReplicas: 2
  maxReplicas: 10
  targetCPUUtilizationPercentage: 70
podDisruptionBudget:
  enabled: true
  maxUnavailable: 1

# Memory that is not set here is worked out from config.limits.total_held_bytes, with room to read documents.
resources:
  requests:
    cpu: 250m

service:
  port: 50051
  adminPort: 9090
  annotations: {}
# "[::]" in an IPv6 cluster.
listenAddress: 0.0.0.0
clusterDomain: cluster.local

networkPolicy:
  enabled: false
  # NetworkPolicy peers that may call the gRPC port. Required.
  grpcFrom: []
  # Peers that may read /metrics.
  metricsFrom: []
  # Egress rules, which must admit DNS, AIRS and any stores. Empty: egress is not limited.
  egress: []

# These two need the Prometheus Operator.
serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}
alerts:
  enabled: false
  labels: {}
# A ConfigMap for Grafana's dashboard sidecar.
dashboard:
  enabled: false
  labels:
    grafana_dashboard: "1"

podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  seccompProfile:
    type: RuntimeDefault
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities:
    drop: [ALL]

serviceAccount:
  create: true
  name: ""
  annotations: {}

nameOverride: ""
fullnameOverride: ""
podAnnotations: {}
podLabels: {}
priorityClassName: ""
nodeSelector: {}
tolerations: []
affinity: {}
# Empty: replicas prefer different nodes.
topologySpreadConstraints: []
extraEnv: []
extraVolumes: []
extraVolumeMounts: []
