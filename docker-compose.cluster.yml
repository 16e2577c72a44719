# Three NATS servers, some nodes, and a proxy on http://127.0.0.1:8000/. See docs/cluster.md.
#
#   export KALMAND_NATS_PASSWORD=$(openssl rand -hex 24)
#   docker compose -f docker-compose.cluster.yml up --scale node=3

name: kalmand-cluster

x-container: &container
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped

x-nats: &nats
  <<: *container
  image: nats:2.15-alpine
  command: [nats-server, --config, /etc/nats/kalmand.conf]
  networks: [store]

# NATS parses a variable's value, and without the inner quotes a password that starts with a digit fails.
x-nats-environment: &nats-environment
  NATS_PASSWORD: '"${KALMAND_NATS_PASSWORD:?set it to a long run of letters and digits}"'
  NATS_ROUTES: >-
    ["nats://route:${KALMAND_NATS_PASSWORD}@nats-1:6222",
    "nats://route:${KALMAND_NATS_PASSWORD}@nats-2:6222",
    "nats://route:${KALMAND_NATS_PASSWORD}@nats-3:6222"]

services:
  nats-1:
    <<: *nats
    environment: {<<: *nats-environment, NATS_NAME: nats-1}
    volumes: ["./deploy/nats.conf:/etc/nats/kalmand.conf:ro", "nats-1:/data"]

  nats-2:
    <<: *nats
    environment: {<<: *nats-environment, NATS_NAME: nats-2}
    volumes: ["./deploy/nats.conf:/etc/nats/kalmand.conf:ro", "nats-2:/data"]

  nats-3:
    <<: *nats
    environment: {<<: *nats-environment, NATS_NAME: nats-3}
    volumes: ["./deploy/nats.conf:/etc/nats/kalmand.conf:ro", "nats-3:/data"]

  node:
    <<: *container
    build: .
    deploy:
      replicas: 2
    environment:
      KALMAND_NATS: nats://nats-1:4222,nats://nats-2:4222,nats://nats-3:4222
      KALMAND_NATS_USER: kalmand
      KALMAND_NATS_PASSWORD: ${KALMAND_NATS_PASSWORD}
      KALMAND_NATS_REPLICAS: "3"
      # The port is published on loopback only. Before you publish it further, set keys and remove this.
      KALMAND_INSECURE: "1"
      KALMAND_KEYS: ${KALMAND_KEYS:-}
    networks: [front, store]
    # This makes `down` stop the nodes first, while they can still write their snapshots.
    depends_on: [nats-1, nats-2, nats-3]
    stop_grace_period: 60s

  proxy:
    <<: *container
    image: haproxy:3.2-alpine
    volumes: ["./deploy/haproxy.cfg:/usr/local/etc/haproxy/haproxy.cfg:ro"]
    ports: ["127.0.0.1:8000:8000"]
    networks: [front]
    depends_on: [node]
    # The image's own signal waits for every subscriber to leave.
    stop_signal: SIGTERM

networks:
  front:
  store:
    internal: true

volumes:
  nats-1:
  nats-2:
  nats-3:
