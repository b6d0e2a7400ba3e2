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
# The config and the store live here. The config must listen on 0.0.0.0 to be reached from outside.
WORKDIR /data
VOLUME /data
ENV FAULTGATE_CONFIG=/data/faultgate.toml
EXPOSE 8080 8081
ENTRYPOINT ["faultgate"]
CMD ["serve"]
