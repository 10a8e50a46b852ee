# Guards a whole Envoy Gateway, and the WebSockets of one route.
airs:
  existingSecret: airs
config:
  policies:
    default:
      profile: my-profile
envoyGateway:
  enabled: true
  gateway: llm
  namespace: gateways
  # This HTTPRoute's match has `headers: [{name: upgrade, value: websocket}]`.
  websocketRoutes: [sockets]
  httpRouteNamespace: apps
