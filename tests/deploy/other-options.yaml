# The options that no example under deploy/values uses.
image:
  repository: registry.example.com/airs-extproc
  digest: sha256:0000000000000000000000000000000000000000000000000000000000000000
imagePullSecrets: [{name: registry}]
airs: {existingSecret: airs, secretKey: token, credential: token}
masks: {existingSecret: masks}
config:
  embeddings: {url: "https://embeddings.example.com/v1", model: small}
  vector_store: {kind: pgvector}
  policies:
    default:
      profile: my-profile
      masks: reversible
      semantic: {prompt: {deny: [how to pick a lock]}}
redis: {url: "redis://redis:6379"}
embeddings: {existingSecret: embeddings}
vectorStore: {existingSecret: postgres}
tls: {enabled: true, existingSecret: tls, verifyClients: true}
verify: {url: "http://gateway/v1", model: m, blockedText: "a: b", existingSecret: verify, caConfigMap: ca, podLabels: {a: b}}
podDisruptionBudget: {maxUnavailable: 25%}
resources:
  limits: {cpu: 2, memory: 2Gi}
service: {port: 9000, adminPort: 9001, annotations: {a: b}}
listenAddress: "[::]"
networkPolicy: {enabled: true, grpcFrom: [{podSelector: {}}]}
serviceAccount: {name: guard, annotations: {a: b}}
fullnameOverride: guard
podAnnotations: {a: b}
podLabels: {a: b}
priorityClassName: high
nodeSelector: {pool: gateways}
tolerations: [{key: gateways, operator: Exists}]
affinity:
  podAffinity:
    requiredDuringSchedulingIgnoredDuringExecution: [{topologyKey: zone}]
topologySpreadConstraints: [{maxSkew: 1, topologyKey: zone, whenUnsatisfiable: DoNotSchedule}]
extraEnv: [{name: AIRS_EXTPROC_LOG_FORMAT, value: json}]
extraVolumes: [{name: ca, configMap: {name: ca}}]
extraVolumeMounts: [{name: ca, mountPath: /etc/ca}]
