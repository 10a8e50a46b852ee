{{/* Refuses values that would install something broken. The schema has checked their types. */}}
{{- define "airs.check" -}}
{{- $config := include "airs.config" . | fromYaml -}}
{{- $policies := $config.policies | default dict -}}
{{- if not $policies -}}
  {{- fail "there is no policy: set config.policies.default.profile to the name of an AIRS security profile" -}}
{{- end -}}

{{- $hasCredential := or (dig "airs" "api_key_file" "" $config) (dig "airs" "api_token_file" "" $config) -}}
{{- range .Values.extraEnv -}}
  {{- $hasCredential = or $hasCredential (hasPrefix "PANW_AI_SEC_API_" .name) -}}
{{- end -}}
{{- range $policies -}}
  {{- if and (or .profile .response_profile .tool_profile) (not $hasCredential) -}}
    {{- fail "there is no AIRS key: set airs.existingSecret to the name of a Secret that holds it" -}}
  {{- end -}}
  {{- if and (eq (.masks | default "") "reversible") (not $hasCredential) (not $config.masks_key_file) -}}
    {{- fail "reversible masks need a key: set masks.existingSecret" -}}
  {{- end -}}
{{- end -}}

{{- range concat ($config.routes | default list) .Values.istio.routes -}}
  {{- if and .policy (not (hasKey $policies .policy)) -}}
    {{- fail (printf "a route names the policy %q, which is not in config.policies" .policy) -}}
  {{- end -}}
{{- end -}}

{{- if and .Values.tls.enabled (not .Values.tls.existingSecret) -}}
  {{- fail "tls.enabled needs tls.existingSecret" -}}
{{- end -}}
{{- if and .Values.tls.verifyClients (not .Values.tls.enabled) -}}
  {{- fail "tls.verifyClients needs tls.enabled" -}}
{{- end -}}
{{- if and .Values.networkPolicy.enabled (not .Values.networkPolicy.grpcFrom) -}}
  {{- fail "networkPolicy.enabled needs networkPolicy.grpcFrom: the pods of your gateway" -}}
{{- end -}}
{{- if and .Values.autoscaling.enabled (gt (int .Values.autoscaling.minReplicas) (int .Values.autoscaling.maxReplicas)) -}}
  {{- fail "autoscaling.minReplicas is above autoscaling.maxReplicas" -}}
{{- end -}}

{{- with .Values.istio -}}
  {{- if and .enabled (not .workloadSelector) -}}
    {{- fail "istio.enabled needs istio.workloadSelector: the labels of the pods to guard, such as istio=ingressgateway" -}}
  {{- end -}}
  {{- if and .enabled $.Values.tls.enabled -}}
    {{- fail "istio.enabled does not go with tls.enabled: label the release's namespace for injection, and the mesh encrypts" -}}
  {{- end -}}
  {{- $guardsSome := eq .otherRoutes "guard" -}}
  {{- range .routes -}}
    {{- if and .policy .skip -}}
      {{- fail "an item of istio.routes has both a policy and skip" -}}
    {{- end -}}
    {{- if and .websocket .skip -}}
      {{- fail "an item of istio.routes has both websocket and skip" -}}
    {{- end -}}
    {{- $guardsSome = or $guardsSome (not .skip) -}}
  {{- end -}}
  {{- if and .enabled (not $guardsSome) -}}
    {{- fail "nothing would be guarded: istio.otherRoutes is skip, and istio.routes names no route to guard" -}}
  {{- end -}}
{{- end -}}

{{- with .Values.envoyGateway -}}
  {{- if and .enabled (not .gateway) -}}
    {{- fail "envoyGateway.enabled needs envoyGateway.gateway: the name of the Gateway to guard" -}}
  {{- end -}}
  {{- range .websocketRoutes -}}
    {{- if has . $.Values.envoyGateway.httpRoutes -}}
      {{- fail (printf "%s is in both envoyGateway.httpRoutes and websocketRoutes, but a route takes one policy" .) -}}
    {{- end -}}
  {{- end -}}
  {{- if and .enabled $.Values.tls.enabled (not .caConfigMap) -}}
    {{- fail "with tls.enabled, Envoy Gateway needs envoyGateway.caConfigMap to trust the service" -}}
  {{- end -}}
{{- end -}}
{{- end }}
