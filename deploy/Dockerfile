# From the repository's root:
#
#     docker build -f deploy/Dockerfile -t dstore .
#
# The image has the binary and its libraries, and nothing else.

ARG BUILD_IMAGE=rust:1.95-bookworm
FROM ${BUILD_IMAGE} AS build
# A binary that BUILD_IMAGE has already, to be used instead of building one.
ARG BINARY=""
WORKDIR /source
COPY . .
RUN if [ -z "$BINARY" ]; then cargo build --release --locked; fi \
    && sh deploy/rootfs.sh /rootfs "${BINARY:-target/release/dstore}" \
    && mkdir /empty

FROM scratch
COPY --from=build /rootfs /
# A new volume takes its owner from these.
COPY --from=build --chown=65532:65532 /empty /var/lib/dstore
COPY --from=build --chown=65532:65532 /empty /certs
USER 65532:65532
ENV PATH=/bin DSTORE_BIND=0.0.0.0 DSTORE_DIR=/var/lib/dstore/data TMPDIR=/var/lib/dstore
VOLUME /var/lib/dstore
# Redis, HTTP, the bridges of the node and of its brick, and Redis Cluster clients.
EXPOSE 6379 7379 16379 17379 18379
ENTRYPOINT ["/bin/dstore"]
CMD ["node"]
