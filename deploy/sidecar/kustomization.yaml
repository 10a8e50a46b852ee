# kubectl apply -k deploy/sidecar
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - deployment.yaml
configMapGenerator:
  - name: airs-extproc
    files: [config.yaml=airs-extproc.yaml]
  - name: airs-envoy
    files: [envoy.yaml]
images:
  # Where you pushed the image that the Dockerfile builds.
  - name: airs-extproc
    newName: registry.example.com/airs-extproc
    newTag: 0.2.0
