apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata:
  name: airs-extproc
  namespace: istio-system
spec:
  selector:
    matchLabels:
      istio: ingressgateway
  action: CUSTOM
  provider:
    name: airs-extproc
  # Every request. A rule on paths or hosts could be dodged by spelling them another way.
  rules:
    - {}
