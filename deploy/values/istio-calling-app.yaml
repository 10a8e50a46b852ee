# Guards an application's calls to one model server through the application's Istio sidecar.
# Its other calls are left alone.
airs:
  existingSecret: airs
config:
  policies:
    default:
      profile: my-profile
istio:
  enabled: true
  context: SIDECAR_OUTBOUND
  namespace: apps
  workloadSelector:
    app: assistant
  otherRoutes: skip
  routes:
    - virtualHost: vllm.models.svc.cluster.local:8000
