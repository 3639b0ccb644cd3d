# The gate, with the credential helper beside it for pods that copy it out of the image.
#
#   docker build -t reapi-gate .
#   docker run -p 8980:8980 -v "$PWD/config:/etc/reapi-gate:ro" reapi-gate
#
# Inside a container, gate.toml needs `listen = "0.0.0.0:8980"`.
FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
# A container has no keychain.
RUN cargo build --release --locked --no-default-features -p reapi-gate -p bazel-credhelper

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/*
COPY --from=build /src/target/release/reapi-gate /src/target/release/bazel-credhelper /usr/local/bin/
USER 65532:65532
EXPOSE 8980
ENTRYPOINT ["reapi-gate"]
CMD ["serve", "--config", "/etc/reapi-gate/gate.toml"]
