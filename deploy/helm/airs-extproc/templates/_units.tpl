{{/* A size of the service (512MiB) or of Kubernetes (512Mi), in bytes. */}}
{{- define "airs.bytes" -}}
{{- $units := dict "" 1 "k" 1e3 "m" 1e6 "g" 1e9 "ki" 1024 "mi" 1048576 "gi" 1073741824 -}}
{{- $text := kindIs "string" . | ternary . (int64 .) | toString | nospace | lower -}}
{{- if not (regexMatch "^[0-9]+(\\.[0-9]+)?([kmg]i?)?b?$" $text) -}}
  {{- fail (printf "%v is not a size such as 512MiB" .) -}}
{{- end -}}
{{ mulf (regexFind "[0-9.]+" $text) (get $units (regexFind "[kmg]i?" $text)) | int64 }}
{{- end }}

{{/* A duration such as "1m 30s", rounded up to seconds. */}}
{{- define "airs.seconds" -}}
{{- $units := dict "ms" 0.001 "s" 1 "sec" 1 "seconds" 1 "m" 60 "min" 60 "minutes" 60 "h" 3600 -}}
{{- $text := toString . | nospace -}}
{{- if not (regexMatch (printf "^([0-9.]+(%s))+$" (keys $units | join "|")) $text) -}}
  {{- fail (printf "%v is not a duration such as 500ms, 25s or 2m" .) -}}
{{- end -}}
{{- $total := 0.0 -}}
{{- range regexFindAll "[0-9.]+[a-z]+" $text -1 -}}
  {{- $total = addf $total (mulf (regexFind "[0-9.]+" .) (get $units (regexFind "[a-z]+" .))) -}}
{{- end -}}
{{ ceil $total | int64 }}
{{- end }}
