# Guards two routes of an Envoy Gateway, with a policy for each.
airs:
  existingSecret: airs
config:
  routes:
    - {route_name: httproute/apps/internal-chat/*, policy: internal}
  policies:
    default:
      profile: public-chat
    internal:
      profile: internal-tools
      on_blocked_context: replace
envoyGateway:
  enabled: true
  gateway: llm
  namespace: gateways
  httpRoutes: [public-chat, internal-chat]
  httpRouteNamespace: apps
