# Guards a model server through its own Istio sidecar, whoever calls it.
airs:
  existingSecret: airs
config:
  policies:
    default:
      profile: my-profile
      skip_paths: [/health, /metrics]
istio:
  enabled: true
  context: SIDECAR_INBOUND
  namespace: models
  workloadSelector:
    app: vllm
  port: 8000
