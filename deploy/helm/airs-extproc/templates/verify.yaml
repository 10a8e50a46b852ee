{{- with .Values.verify }}
{{- if .url }}
{{- $metadata := include "airs.metadata" $ | fromYaml }}
{{- /* With the service's name as its label, the Service and the disruption budget would count this pod in. */}}
{{- $_ := set $metadata.labels "app.kubernetes.io/name" (printf "%s-verify" (include "airs.name" $ | trunc 56)) }}
{{- $_ := set $metadata "name" (printf "%s-verify" $metadata.name) }}
{{- /* A sidecar that never exits would keep the test from ending. */}}
{{- $_ := set $metadata "labels" (merge (deepCopy .podLabels) $metadata.labels (dict "sidecar.istio.io/inject" "false")) }}
{{- $_ := set $metadata "annotations" (dict "helm.sh/hook" "test" "helm.sh/hook-delete-policy" "before-hook-creation") }}
apiVersion: v1
kind: Pod
metadata:
  {{- toYaml $metadata | nindent 2 }}
spec:
  restartPolicy: Never
  automountServiceAccountToken: false
  enableServiceLinks: false
  securityContext:
    {{- toYaml $.Values.podSecurityContext | nindent 4 }}
  containers:
    - name: verify
      image: {{ include "airs.image" $ | quote }}
      imagePullPolicy: {{ $.Values.image.pullPolicy }}
      args:
        - verify
        - {{ printf "--url=%s" .url | quote }}
        - {{ required "verify.url needs verify.model" .model | printf "--model=%s" | quote }}
        {{- with .blockedText }}
        {{- /* Kubernetes would put the value of a variable in the place of $(NAME). */}}
        - {{ replace "$" "$$" . | printf "--blocked-text=%s" | quote }}
        {{- end }}
        {{- if .caConfigMap }}
        - --ca=/etc/gateway-ca/ca.crt
        {{- end }}
        {{- if .existingSecret }}
        - --header=$(HEADER)
      env:
        - name: HEADER
          valueFrom:
            secretKeyRef:
              name: {{ quote .existingSecret }}
              key: {{ quote .secretKey }}
        {{- end }}
      resources:
        requests: {cpu: 50m, memory: 64Mi}
        limits: {memory: 128Mi}
      securityContext:
        {{- toYaml $.Values.securityContext | nindent 8 }}
  {{- with .caConfigMap }}
      volumeMounts:
        - {name: gateway-ca, mountPath: /etc/gateway-ca, readOnly: true}
  volumes:
    - name: gateway-ca
      configMap: {name: {{ quote . }}}
  {{- end }}
  {{- range $key := list "imagePullSecrets" "nodeSelector" "tolerations" }}
  {{- with get $.Values $key }}
  {{- dict $key . | toYaml | nindent 2 }}
  {{- end }}
  {{- end }}
{{- end }}
{{- end }}
