ARG BASE_IMAGE=debian:bookworm-slim

FROM ${BASE_IMAGE} AS system
COPY container/install /src/container/install
RUN /src/container/install system && rm -r /src

FROM system AS build
COPY . /src
RUN /src/container/install gyral

FROM system
COPY --from=build /opt/gyral /opt/gyral
LABEL org.opencontainers.image.title="gyral" org.opencontainers.image.licenses="Apache-2.0"
ENTRYPOINT ["/opt/gyral/entrypoint"]
CMD ["--help"]
