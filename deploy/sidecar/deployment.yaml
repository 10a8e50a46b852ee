# An application with its own Envoy and guard. It calls Envoy on localhost, and Envoy calls the provider over TLS.
# As native sidecars (Kubernetes 1.29+), the two start before the application and stop after it.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: my-app
spec:
  selector:
    matchLabels: {app: my-app}
  template:
    metadata:
      labels: {app: my-app}
    spec:
      terminationGracePeriodSeconds: 60
      containers:
        - name: app
          image: registry.example.com/my-app:1.0
          env:
            - {name: OPENAI_BASE_URL, value: "http://127.0.0.1:10000/v1"}
      initContainers:
        - name: airs-extproc
          image: airs-extproc
          restartPolicy: Always
          args: [serve, --config, /etc/airs-extproc/config/config.yaml]
          ports:
            - {name: http-admin, containerPort: 9090}
          startupProbe:
            httpGet: {path: /readyz, port: http-admin}
            periodSeconds: 1
            failureThreshold: 120
          livenessProbe:
            httpGet: {path: /healthz, port: http-admin}
            timeoutSeconds: 5
          resources:
            requests: {cpu: 50m, memory: 128Mi}
            limits: {memory: 416Mi}
          securityContext: &restricted
            runAsNonRoot: true
            runAsUser: 65532
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            - {name: config, mountPath: /etc/airs-extproc/config, readOnly: true}
            - {name: airs, mountPath: /etc/airs-extproc/airs, readOnly: true}
        - name: envoy
          image: envoyproxy/envoy:v1.40.2
          restartPolicy: Always
          command: [envoy, --config-path, /etc/envoy/envoy.yaml, --disable-hot-restart, --concurrency, "2"]
          # The listener is on localhost, out of the kubelet's reach.
          startupProbe:
            exec:
              command: [bash, -c, ": </dev/tcp/127.0.0.1/10000"]
            periodSeconds: 1
            failureThreshold: 60
          resources:
            requests: {cpu: 50m, memory: 64Mi}
            limits: {memory: 256Mi}
          securityContext: *restricted
          volumeMounts:
            - {name: envoy, mountPath: /etc/envoy, readOnly: true}
      volumes:
        - name: config
          configMap: {name: airs-extproc}
        - name: envoy
          configMap: {name: airs-envoy}
        - name: airs
          secret: {secretName: airs}
