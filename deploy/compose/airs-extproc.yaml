listen:
  grpc: 0.0.0.0:50051
  admin: 0.0.0.0:9090
policies:
  default:
    profile: my-profile
