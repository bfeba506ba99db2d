# docker build --tag slotway .
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked --package slotway && strip target/release/slotway && mkdir /data

# The Helm chart needs this image's shell, and runs this binary in Debian-based images of Redis and Valkey too.
FROM debian:bookworm-slim
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /source/target/release/slotway /usr/local/bin/
COPY --from=build --chown=10001:10001 /data /data
USER 10001:10001
# Nothing is written anywhere else, so the root can be read-only.
WORKDIR /data
# It asks a proxy, unless SLOTWAY_HEALTH names something else.
HEALTHCHECK --interval=5s --start-period=1m CMD ["slotway", "health"]
ENTRYPOINT ["slotway"]
CMD ["--help"]
