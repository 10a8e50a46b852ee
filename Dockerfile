FROM rust:1.95-slim-bookworm AS build
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/src/target \
    cargo build --release --locked --bin airs-extproc \
    && cp target/release/airs-extproc /airs-extproc

# The C library and the CA certificates, with no shell and no package manager.
FROM gcr.io/distroless/cc-debian12:nonroot
LABEL org.opencontainers.image.title="airs-extproc" \
      org.opencontainers.image.description="Guards LLM and MCP traffic in Envoy with Prisma AIRS" \
      org.opencontainers.image.licenses="Apache-2.0"
COPY LICENSE /usr/share/doc/airs-extproc/LICENSE
COPY --from=build /airs-extproc /usr/local/bin/airs-extproc
# A number, because Kubernetes can't check runAsNonRoot against a name.
USER 65532:65532
EXPOSE 50051 9090
ENTRYPOINT ["/usr/local/bin/airs-extproc"]
CMD ["serve", "--config", "/etc/airs-extproc/config/config.yaml"]
