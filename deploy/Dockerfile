# Four images. From the repository's root:
#   docker build -f deploy/Dockerfile --target proxy -t ferrule-proxy:0.1.0 .
# and likewise for control, worker and egress.

FROM rust:1.95-bookworm AS source
WORKDIR /src
COPY . .
RUN mkdir -p /out /empty

# Static, since it is copied into the images of stdio servers, whatever their C library.
FROM source AS build-proxy
RUN --mount=type=cache,target=/src/target --mount=type=cache,target=/usr/local/cargo/registry \
    cargo rustc --locked --release -p ferrule-proxy --bin ferrule-proxy -- -C target-feature=+crt-static -C strip=symbols \
    && cp target/release/ferrule-proxy /out/

FROM source AS build-services
RUN --mount=type=cache,target=/src/target --mount=type=cache,target=/usr/local/cargo/registry \
    cargo build --locked --release -p ferrule-control -p ferrule-worker \
    && install --strip target/release/ferrule-control target/release/ferrule-worker /out/

# The pod's init container runs it as root, with NET_ADMIN alone.
FROM alpine:3.22 AS egress
# A pinned package would vanish from the index with its next fix.
# hadolint ignore=DL3018
RUN apk add --no-cache nftables
USER 61737:61737
ENTRYPOINT ["nft"]

FROM gcr.io/distroless/cc-debian12:nonroot AS service
COPY --from=source --chown=61737:61737 /empty /var/lib/ferrule
ENV FERRULE_HOME=/var/lib/ferrule
USER 61737:61737

FROM service AS control
COPY --from=build-services /out/ferrule-control /usr/local/bin/
EXPOSE 8080
ENTRYPOINT ["ferrule-control"]
CMD ["--listen", "0.0.0.0:8080"]

FROM service AS worker
COPY --from=build-services /out/ferrule-worker /usr/local/bin/
ENTRYPOINT ["ferrule-worker"]

FROM gcr.io/distroless/static-debian12:nonroot AS proxy
COPY --from=source --chown=61737:61737 /empty /var/lib/ferrule
COPY --from=build-proxy /out/ferrule-proxy /usr/local/bin/
ENV FERRULE_HOME=/var/lib/ferrule
USER 61737:61737
ENTRYPOINT ["ferrule-proxy"]
