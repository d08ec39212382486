# The paper's six agents, each in a container of its own. docs/tasks/cluster.md has a walk-through.

x-build: &build
  context: .
  args: &arguments
    BASE: ${APPORTION_BASE:-debian:trixie-slim}

x-check: &check
  interval: 30s
  timeout: 20s
  retries: 2
  start_period: 30s

x-part: &part
  image: apportion
  pull_policy: never
  restart: unless-stopped
  environment:
    APPORTION_BROKER: mqtt://broker:1883
  volumes: ["state:/var/lib/apportion"]

x-node: &node
  <<: *part
  depends_on: [orchestrator]  # which builds the image; the parts themselves start in any order
  healthcheck: {<<: *check, test: exec apportion health "$$HOSTNAME"}

services:
  broker:
    image: apportion-broker
    pull_policy: never
    build: {<<: *build, dockerfile: broker/Dockerfile}
    restart: unless-stopped
    ports: ["127.0.0.1:${APPORTION_BROKER_PORT:-1883}:1883"]
    volumes: ["broker:/var/lib/mosquitto"]
    healthcheck: {<<: *check, test: [CMD, mosquitto_sub, -t, health, -E]}

  orchestrator:
    <<: *part
    build: {<<: *build, dockerfile: node/Dockerfile}
    command: orchestrate /examples/paper-quadratic-6.yaml
    depends_on: [broker]
    healthcheck: {<<: *check, test: [CMD, apportion, health]}

  dashboard:
    <<: *part
    image: apportion-ui  # of its own, so that the nodes' image stays small
    build: {<<: *build, dockerfile: node/Dockerfile, args: {<<: *arguments, EXTRAS: ui}}
    command: dashboard --host 0.0.0.0 --allow-host dashboard
    depends_on: [broker]
    ports: ["127.0.0.1:${APPORTION_DASHBOARD_PORT:-8080}:8080"]
    volumes: ["history:/var/lib/apportion"]
    healthcheck:
      <<: *check
      test:
        - CMD
        - python
        - -c
        - |
          import http.client
          server = http.client.HTTPConnection("127.0.0.1", 8080)
          server.request("GET", "/metrics")
          assert server.getresponse().status == 200

  a1: {<<: *node, hostname: a1, command: node a1}
  a2: {<<: *node, hostname: a2, command: node a2}
  a3: {<<: *node, hostname: a3, command: node a3}
  a4: {<<: *node, hostname: a4, command: node a4}
  a5: {<<: *node, hostname: a5, command: node a5}
  a6: {<<: *node, hostname: a6, command: node a6}

volumes:
  broker:
  history:
  state:
