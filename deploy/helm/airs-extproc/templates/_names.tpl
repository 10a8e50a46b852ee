{{- define "airs.name" -}}
{{ .Values.nameOverride | default .Chart.Name | trunc 63 | trimSuffix "-" }}
{{- end }}

{{- define "airs.fullname" -}}
{{- $name := include "airs.name" . -}}
{{- $joined := contains $name .Release.Name | ternary .Release.Name (printf "%s-%s" .Release.Name $name) -}}
{{ .Values.fullnameOverride | default $joined | trunc 63 | trimSuffix "-" }}
{{- end }}

{{- define "airs.host" -}}
{{ include "airs.fullname" . }}.{{ .Release.Namespace }}.svc.{{ .Values.clusterDomain }}
{{- end }}

{{- define "airs.image" -}}
{{- with .Values.image -}}
{{ .repository }}{{ if .digest }}@{{ .digest }}{{ else }}:{{ .tag | default $.Chart.AppVersion }}{{ end }}
{{- end }}
{{- end }}

{{- define "airs.serviceAccountName" -}}
{{ .Values.serviceAccount.name | default (.Values.serviceAccount.create | ternary (include "airs.fullname" .) "default") }}
{{- end }}

{{- define "airs.selectorLabels" -}}
app.kubernetes.io/name: {{ include "airs.name" . | quote }}
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "airs.labels" -}}
{{ include "airs.selectorLabels" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ printf "%s-%s" .Chart.Name .Chart.Version | replace "+" "_" | trunc 63 | trimSuffix "-" }}
{{- end }}

{{/* The name, namespace and labels of an object in the release's namespace. */}}
{{- define "airs.metadata" -}}
{{ include "airs.metadataIn" (list . .Release.Namespace) }}
{{- end }}

{{/* The same for (list $ NAMESPACE). In another namespace the name tells releases of the same name apart. */}}
{{- define "airs.metadataIn" -}}
{{- $ := first . -}}
{{- $namespace := last . | default $.Release.Namespace -}}
name: {{ include "airs.fullname" $ }}{{ if ne $namespace $.Release.Namespace }}-{{ $.Release.Namespace }}{{ end }}
namespace: {{ $namespace | quote }}
labels:
  {{- include "airs.labels" $ | nindent 2 }}
{{- end }}

{{/* A policy's targetRefs, from a list of the names of HTTPRoutes. */}}
{{- define "airs.httpRouteRefs" -}}
{{- range . }}
- {group: gateway.networking.k8s.io, kind: HTTPRoute, name: {{ quote . }}}
{{- end }}
{{- end }}
