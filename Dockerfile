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
RUN scripts/build --no-default-features -p reapi-gate -p bazel-credhelper

FROM busybox:1.37-musl AS busybox

FROM scratch
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /src/target/ship/release/reapi-gate /src/target/ship/release/bazel-credhelper /usr/local/bin/
# For Kubernetes: an init container copies the helper out, and a preStop hook waits.
COPY --from=busybox /bin/cp /bin/sleep /usr/local/bin/
ENV PATH=/usr/local/bin
USER 65532:65532
EXPOSE 8980
ENTRYPOINT ["reapi-gate"]
CMD ["serve", "--config", "/etc/reapi-gate/gate.toml"]
