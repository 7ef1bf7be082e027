# Three hosts and a launcher on a private network. No port is published, and the ssh keys are made
# at first start, in a volume.
#
#   docker compose -f docker/compose.yaml build
#   docker compose -f docker/compose.yaml run --rm launcher --epochs 50
#
# $DPRR_DATA_DIR (default: docker/data) appears as /data. Results go to the volume `job`.
name: dprr

x-image: &image
  image: dprr_mpi
  pull_policy: never
  init: true

x-host: &host
  <<: *image
  # Ranks on one host talk through /dev/shm, and Docker's 64 MB is too little for that.
  shm_size: 1gb
  command: [cluster-node, serve]
  volumes:
    - keys:/keys:ro
    - job:/job
    - ${DPRR_DATA_DIR:-./data}:/data:ro
  depends_on:
    keys:
      condition: service_completed_successfully

services:
  keys:
    <<: *image
    build:
      context: ..
      dockerfile: docker/Dockerfile
      args:
        BASE_IMAGE: ${BASE_IMAGE:-debian:bookworm-slim}
    command: [cluster-node, keys]
    volumes:
      - keys:/keys
  node1: { <<: *host, hostname: node1 }
  node2: { <<: *host, hostname: node2 }
  node3: { <<: *host, hostname: node3 }
  launcher:
    <<: *host
    hostname: launcher
    entrypoint: [cluster-node, run]
    command: []
    environment:
      HOSTS: node1:4,node2:3,node3:3
      DPRR_DATA_DIR: /data
      UCX_TLS: tcp,self
      UCX_NET_DEVICES: eth0
    depends_on: [node1, node2, node3]

networks:
  default:
    internal: true

volumes:
  keys:
  job:
