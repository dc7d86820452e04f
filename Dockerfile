# Both images must have the same C library. The builder needs cargo, a C compiler, make and root certificates.
ARG BUILD_IMAGE=docker.io/library/rust:1.95-bookworm
ARG RUNTIME_IMAGE=docker.io/library/debian:bookworm-slim

FROM ${BUILD_IMAGE} AS build
WORKDIR /src
COPY . .
RUN cargo install --locked --path . --root /out \
    && mkdir /out/data

FROM ${RUNTIME_IMAGE}
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/ca-certificates.crt
COPY --from=build /out/bin/tollgate /usr/local/bin/tollgate
COPY --from=build --chown=65532:65532 /out/data /var/lib/tollgate
COPY examples/docker/gateway.yaml /etc/tollgate/gateway.yaml
# A mounted configuration that names no data_dir gets the volume too.
RUN ln -s /var/lib/tollgate /etc/tollgate/tollgate-data

# The sample configuration, and those that `tollgate init` writes, read LISTEN.
ENV TOLLGATE_CONFIG=/etc/tollgate/gateway.yaml LISTEN=0.0.0.0:8080
USER 65532:65532
VOLUME /var/lib/tollgate
EXPOSE 8080
HEALTHCHECK --interval=10s --timeout=5s --start-period=10s CMD ["tollgate", "health"]
ENTRYPOINT ["tollgate"]
CMD ["serve"]
