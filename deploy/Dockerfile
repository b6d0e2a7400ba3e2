# From the project's root: docker build -f deploy/Dockerfile -t faultgate .

FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --release --locked

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && install -d -o 65532 -g 65532 -m 0700 /data
COPY --from=build /src/target/release/faultgate /usr/local/bin/faultgate
USER 65532:65532
# The store lives here, and so does faultgate.toml unless FAULTGATE_ variables are the whole config.
WORKDIR /data
VOLUME /data
# Loopback cannot be reached from outside a container, so the listeners default to all addresses.
ENV FAULTGATE_DEFAULT_HOST=::
EXPOSE 8080 8081
HEALTHCHECK --interval=10s --timeout=5s --start-period=10s CMD ["faultgate", "health"]
ENTRYPOINT ["faultgate"]
CMD ["serve"]
