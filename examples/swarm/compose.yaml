# A dozen wandering robots, each in a container of its own. The dashboard is at 127.0.0.1:8080.
#   docker compose -f examples/swarm/compose.yaml up --build

x-build: &build
  context: ../..
  args: &arguments
    BASE: ${APPORTION_BASE:-debian:trixie-slim}

x-part: &part
  image: apportion
  pull_policy: never
  environment:
    APPORTION_BROKER: mqtt://broker:1883

x-robot: &robot
  <<: *part
  depends_on: [orchestrator]  # which builds the image; the parts themselves start in any order
  entrypoint: [tini, --, python, /examples/swarm/robot.py]

services:
  broker:
    image: apportion-broker
    pull_policy: never
    build: {<<: *build, dockerfile: broker/Dockerfile}

  orchestrator:
    <<: *part
    build: {<<: *build, dockerfile: node/Dockerfile}
    command: orchestrate /examples/swarm/swarm.yaml
    depends_on: [broker]

  dashboard:
    <<: *part
    image: apportion-ui
    build: {<<: *build, dockerfile: node/Dockerfile, args: {<<: *arguments, EXTRAS: ui}}
    command: dashboard --host 0.0.0.0
    depends_on: [broker]
    ports: ["127.0.0.1:${APPORTION_DASHBOARD_PORT:-8080}:8080"]

  r1: {<<: *robot, command: r1}
  r2: {<<: *robot, command: r2}
  r3: {<<: *robot, command: r3}
  r4: {<<: *robot, command: r4}
  r5: {<<: *robot, command: r5}
  r6: {<<: *robot, command: r6}
  r7: {<<: *robot, command: r7}
  r8: {<<: *robot, command: r8}
  r9: {<<: *robot, command: r9}
  r10: {<<: *robot, command: r10}
  r11: {<<: *robot, command: r11}
  r12: {<<: *robot, command: r12}
