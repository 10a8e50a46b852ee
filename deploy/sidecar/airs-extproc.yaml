listen:
  grpc: 127.0.0.1:50051
  # The kubelet's probes come from outside the pod.
  admin: 0.0.0.0:9090
airs:
  api_key_file: /etc/airs-extproc/airs/api-key
limits:
  held_reply_bytes: 32MiB
  total_held_bytes: 128MiB
policies:
  default:
    profile: my-profile
