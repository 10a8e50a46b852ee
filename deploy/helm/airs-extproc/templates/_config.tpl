{{/* The service's config file: .Values.config, plus the places of what the chart mounts. */}}
{{- define "airs.config" -}}
{{- $config := deepCopy .Values.config -}}
{{- $listen := dict
  "grpc" (printf "%s:%d" .Values.listenAddress (int .Values.service.port))
  "admin" (printf "%s:%d" .Values.listenAddress (int .Values.service.adminPort)) -}}
{{- if .Values.tls.enabled -}}
  {{- $tls := dict "cert_file" "/etc/airs-extproc/tls/tls.crt" "key_file" "/etc/airs-extproc/tls/tls.key" -}}
  {{- if .Values.tls.verifyClients -}}
    {{- $_ := set $tls "client_ca_file" "/etc/airs-extproc/tls/ca.crt" -}}
  {{- end -}}
  {{- $_ := set $listen "tls" $tls -}}
{{- end -}}
{{- if $config.listen -}}
  {{- fail "config.listen is set by the chart: use service.port, service.adminPort, listenAddress and tls" -}}
{{- end -}}
{{- $_ := set $config "listen" $listen -}}

{{- if .Values.airs.existingSecret -}}
  {{- $key := printf "api_%s_file" .Values.airs.credential -}}
  {{- include "airs.fill" (list $config "airs" $key "/etc/airs-extproc/airs/credential" "airs.existingSecret") -}}
{{- end -}}
{{- if .Values.masks.existingSecret -}}
  {{- if $config.masks_key_file -}}
    {{- fail "masks.existingSecret sets config.masks_key_file, which is already set" -}}
  {{- end -}}
  {{- $_ := set $config "masks_key_file" "/etc/airs-extproc/masks/key" -}}
{{- end -}}
{{- with .Values.redis.url -}}
  {{- include "airs.fill" (list $config "redis" "url" . "redis.url") -}}
{{- end -}}
{{- if .Values.redis.existingSecret -}}
  {{- include "airs.fill" (list $config "redis" "url" "${REDIS_URL}" "redis.existingSecret") -}}
{{- end -}}
{{- if .Values.vectorStore.existingSecret -}}
  {{- include "airs.fill" (list $config "vector_store" "url" "${VECTOR_STORE_URL}" "vectorStore.existingSecret") -}}
{{- end -}}
{{- if .Values.embeddings.volume -}}
  {{- include "airs.fill" (list $config "embeddings" "model_dir" "/etc/airs-extproc/model" "embeddings.volume") -}}
{{- end -}}
{{- if .Values.embeddings.existingSecret -}}
  {{- $path := "/etc/airs-extproc/embeddings/api-key" -}}
  {{- include "airs.fill" (list $config "embeddings" "api_key_file" $path "embeddings.existingSecret") -}}
{{- end -}}
{{ toYaml $config }}
{{- end }}

{{/* (list CONFIG SECTION KEY VALUE SOURCE): sets a setting that nothing else may have set. */}}
{{- define "airs.fill" -}}
{{- $config := index . 0 -}}
{{- $section := get $config (index . 1) | default dict -}}
{{- if get $section (index . 2) -}}
  {{- fail (printf "%s sets config.%s.%s, which is already set" (index . 4) (index . 1) (index . 2)) -}}
{{- end -}}
{{- $_ := set $config (index . 1) (set $section (index . 2) (index . 3)) -}}
{{- end }}

{{/* Time to leave the load balancer and to drain, and 5 s to exit. */}}
{{- define "airs.gracePeriodSeconds" -}}
{{- $delay := include "airs.seconds" (dig "shutdown" "delay" "0s" .Values.config) -}}
{{- $drain := include "airs.seconds" (dig "shutdown" "drain" "25s" .Values.config) -}}
{{ add $delay $drain 5 }}
{{- end }}

{{/* Longer than reading documents and scanning take, so that the service words the refusal and not Envoy. */}}
{{- define "airs.messageTimeout" -}}
{{ add (include "airs.seconds" (dig "airs" "timeout" "5s" .Values.config)) 20 }}s
{{- end }}

{{/* What Envoy must be able to buffer, kept within the range of an HTTP/2 window. */}}
{{- define "airs.bufferBytes" -}}
{{ include "airs.bytes" (dig "limits" "request_bytes" "32MiB" .Values.config) | max 65536 | min 2000000000 }}
{{- end }}

{{/* The budget counts bodies; their parsed and masked copies get as much again. */}}
{{- define "airs.serviceMiB" -}}
{{- $budget := include "airs.bytes" (dig "limits" "total_held_bytes" "512MiB" .Values.config) -}}
{{- $cache := include "airs.bytes" (dig "cache" "max_bytes" "32MiB" .Values.config) -}}
{{- $program := .Values.embeddings.volume | empty | ternary 128 384 -}}
{{ add (div (add (mul 2 $budget) $cache) 1048576) $program }}
{{- end }}

{{/* Documents are read by up to two child processes of 256 MiB each. */}}
{{- define "airs.documentsMiB" -}}
{{- $memory := 0 -}}
{{- range .Values.config.policies -}}
  {{- if ne (.documents | default "scan") "skip" -}}
    {{- $memory = 512 -}}
  {{- end -}}
{{- end -}}
{{ $memory }}
{{- end }}

{{/* A limit with no room for documents is accepted, since traffic may have none. The notes warn of it. */}}
{{- define "airs.resources" -}}
{{- $needed := include "airs.serviceMiB" . | int64 -}}
{{- $advised := add $needed (include "airs.documentsMiB" .) -}}
{{- $resources := merge (deepCopy .Values.resources) (dict "limits" dict "requests" dict) -}}
{{- $requested := include "airs.bytes" ($resources.requests.memory | default 0) -}}
{{- $limit := $resources.limits.memory | default (printf "%dMi" (max $advised (div (add $requested 1048575) 1048576))) -}}
{{- if lt (include "airs.bytes" $limit | int64) (mul $needed 1048576) -}}
  {{- fail (printf "resources.limits.memory is %v, but the config needs %dMi: raise it, or lower config.limits.total_held_bytes" $limit $needed) -}}
{{- end -}}
{{- $_ := set $resources.limits "memory" $limit -}}
{{- $_ := set $resources.requests "memory" ($resources.requests.memory | default $limit) -}}
{{ toYaml $resources }}
{{- end }}
