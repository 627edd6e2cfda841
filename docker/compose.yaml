# docker compose -f docker/compose.yaml up --build
# Each server takes one run and then exits. mosaik's protocol has no authentication, so no port is published.
name: dr-aggregator

x-common: &common
  build:
    context: ..
    dockerfile: docker/Dockerfile
  init: true
  cap_drop: [ALL]
  networks: [cosim]
  volumes:
    - kernels:/cache

services:
  loads:
    <<: *common
    command: [serve, loads, --listen, "loads:5678"]

  aggregator:
    <<: *common
    command: [serve, aggregator, --listen, "aggregator:5678"]

  operator:
    <<: *common
    command: [serve, operator, --listen, "operator:5678"]

  orchestrator:
    <<: *common
    command: [run, /scenario/scenario.toml, --out, /results]
    depends_on: [loads, aggregator, operator]
    volumes:
      - kernels:/cache
      - results:/results
      - ./scenario.toml:/scenario/scenario.toml:ro

networks:
  cosim:
    internal: true

volumes:
  kernels:
  results:
