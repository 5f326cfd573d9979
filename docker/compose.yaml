# docker compose -f docker/compose.yaml run --rm rb [ARGUMENTS OF ./run]
name: rb-dolfinx

services:
  rb:
    image: rb-dolfinx
    pull_policy: build
    build:
      context: ..
      dockerfile: docker/Dockerfile
      args:
        BASE: ${RB_BASE:-debian:13-slim}
    platform: linux/amd64 # the only one that the DOLFINx wheel is built for
    user: ${RB_USER:-1000:1000}
    init: true # forwards Ctrl-C and reaps MPI ranks
    shm_size: 1gb # MPI ranks talk through shared memory
    volumes:
      - type: bind
        source: ../results
        target: /app/results
        bind:
          create_host_path: false # Docker would make it root's, which the user cannot write
