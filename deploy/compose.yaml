# Three nodes on one host, for Redis clients on 127.0.0.1:6379 to 6381. See docs/deploying.md.
#
#     docker build -f deploy/Dockerfile -t dstore .
#     export DSTORE_PASSWORD=... DSTORE_ADMIN_PASSWORD=...
#     docker compose -f deploy/compose.yaml up -d
#
# Sentinel and Cluster clients are told the published ports. If yours are containers in this
# network, remove DSTORE_FAILOVER_ANNOUNCE.

x-settings: &settings
  DSTORE_PEERS: db-1:6379,db-2:6379,db-3:6379
  DSTORE_PASSWORD: ${DSTORE_PASSWORD:?set it to the password for Redis clients}
  DSTORE_ADMIN_PASSWORD: ${DSTORE_ADMIN_PASSWORD:-}

x-container: &container
  image: ${DSTORE_IMAGE:-dstore}
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-node: &node
  <<: *container
  restart: unless-stopped
  depends_on:
    certs:
      condition: service_completed_successfully
  healthcheck:
    test: [CMD, dstore, status, --check, available]
    interval: 5s
    start_period: 30s

services:
  # Makes the certificates at the first start, and keeps them at later ones.
  certs:
    <<: *container
    command: [certs, --dir, /certs, db-1, db-2, db-3]
    volumes: ["certs:/certs"]

  db-1:
    <<: *node
    environment:
      <<: *settings
      DSTORE_NAME: db-1
      DSTORE_CERTS: /certs/db-1
      DSTORE_FAILOVER_ANNOUNCE: 127.0.0.1:6379
    ports: ["127.0.0.1:6379:6379", "127.0.0.1:7379:7379", "127.0.0.1:18379:18379"]
    volumes: ["db-1:/var/lib/dstore", "certs:/certs:ro"]

  db-2:
    <<: *node
    environment:
      <<: *settings
      DSTORE_NAME: db-2
      DSTORE_CERTS: /certs/db-2
      DSTORE_FAILOVER_ANNOUNCE: 127.0.0.1:6380
    ports: ["127.0.0.1:6380:6379", "127.0.0.1:7380:7379", "127.0.0.1:18380:18379"]
    volumes: ["db-2:/var/lib/dstore", "certs:/certs:ro"]

  db-3:
    <<: *node
    environment:
      <<: *settings
      DSTORE_NAME: db-3
      DSTORE_CERTS: /certs/db-3
      DSTORE_FAILOVER_ANNOUNCE: 127.0.0.1:6381
    ports: ["127.0.0.1:6381:6379", "127.0.0.1:7381:7379", "127.0.0.1:18381:18379"]
    volumes: ["db-3:/var/lib/dstore", "certs:/certs:ro"]

volumes:
  certs:
  db-1:
  db-2:
  db-3:
