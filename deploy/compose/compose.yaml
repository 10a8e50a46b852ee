# Set your profile in airs-extproc.yaml, then: PANW_AI_SEC_API_KEY=... docker compose up --build
# OpenAI's API is then at http://127.0.0.1:10000/v1, guarded.
services:
  envoy:
    image: envoyproxy/envoy:v1.40.2
    entrypoint: [envoy, --config-path, /etc/envoy/envoy.yaml, --disable-hot-restart]
    user: "65532"
    depends_on: [airs-extproc]
    ports: ["127.0.0.1:10000:10000"]
    volumes: ["./envoy.yaml:/etc/envoy/envoy.yaml:ro"]
    read_only: true
    cap_drop: [ALL]

  airs-extproc:
    build: ../..
    environment:
      PANW_AI_SEC_API_KEY: ${PANW_AI_SEC_API_KEY:?set it to your AIRS API key}
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./airs-extproc.yaml:/etc/airs-extproc/config/config.yaml:ro"]
    read_only: true
    cap_drop: [ALL]
    # Longer than shutdown.drain.
    stop_grace_period: 30s
