# Untested: the test suite has no Docker engine.
FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --release --locked && mkdir -m 700 /data

FROM gcr.io/distroless/cc-debian12:nonroot
COPY --from=build /src/target/release/turnstr /usr/local/bin/turnstr
COPY --from=build --chown=nonroot:nonroot /data /data
# These listeners are open to other machines, so a container also needs TURNSTR_SERVER__PUBLIC_URL.
ENV TURNSTR_SERVER__LISTEN=0.0.0.0:8700 \
    TURNSTR_SERVER__ADMIN_LISTEN=0.0.0.0:8701 \
    TURNSTR_SERVER__DATA_DIR=/data
VOLUME /data
EXPOSE 8700 8701
ENTRYPOINT ["turnstr"]
CMD ["serve"]
