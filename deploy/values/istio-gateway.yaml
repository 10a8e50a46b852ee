# Guards an Istio ingress gateway, with a policy per route.
airs:
  existingSecret: airs
config:
  policies:
    default:
      profile: public-chat
    internal:
      profile: internal-tools
      on_scanner_error: allow
istio:
  enabled: true
  namespace: istio-system
  workloadSelector:
    istio: ingressgateway
  # Names from the VirtualService's spec.http[].name.
  routes:
    - {name: internal-chat, policy: internal}
    - {name: uploads, skip: true}
