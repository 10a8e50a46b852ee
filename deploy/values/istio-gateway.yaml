# Guards an Istio ingress gateway, with a policy per route.
airs:
  existingSecret: airs
config:
  policies:
    default:
      profile: public-chat
    internal:
      profile: internal-tools
      on_blocked_context: replace
      on_scanner_error: allow
istio:
  enabled: true
  namespace: istio-system
  workloadSelector:
    istio: ingressgateway
  # Names from the VirtualService's spec.http[].name.
  routes:
    - {name: internal-chat, policy: internal}
    # This route's match has `headers: {upgrade: {exact: websocket}}`, and it comes before internal-chat.
    - {name: internal-sockets, policy: internal, websocket: true}
    - {name: uploads, skip: true}
