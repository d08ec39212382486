"""The compose files, for one part and for the whole cluster, and their containers' entry point."""

import json
from collections.abc import Sequence
from dataclasses import replace

from apportion_orchestrator.deploy.addresses import (
    LOOPBACK,
    Broker,
    BrokerAddress,
    ServerAddress,
    servers_of,
    urls,
)
from apportion_orchestrator.deploy.parts import (
    BROKER,
    OBSERVER,
    OPEN_CONFIG,
    PROGRAM_FILE,
    SCENARIO_FILE,
    Part,
    project_name,
)
from apportion_orchestrator.deploy.source import SOURCE

DASHBOARD_PORT = 8080

_NOBODY = 65534
_BASE = "${APPORTION_BASE:-debian:trixie-slim}"

_COMMON = """\
x-part: &part
  # Root only copies the keys, whoever owns them on this machine: see `enter` in the part's folder.
  user: "0"
  entrypoint: [/bin/sh, /part/enter]
  cap_drop: [ALL]
  cap_add: [CHOWN, DAC_OVERRIDE, SETGID, SETUID, KILL]  # KILL lets init pass SIGTERM on
  security_opt: ["no-new-privileges:true"]
  read_only: true
  tmpfs: [/run/part, /tmp]
  init: true
  restart: unless-stopped
"""


def enter(part: Part) -> str:
    files, state, first = list(part.needs), " /state", '[ "$1" = start ]'
    reload = ""
    if part.role == "broker":
        files.append(OPEN_CONFIG)
    elif part.role == "orchestrator":
        reload = f"""\
elif [ "${{2:-}}" = reload ]; then
  install -m 644 /part/{SCENARIO_FILE} /run/part
"""
    elif part.role == "observer":
        state, first = " $(ls -d /state 2>/dev/null)", f'{first} || [ "${{2:-}}" = dashboard ]'
    elif part.ships_program:
        files.append(PROGRAM_FILE)
    return f"""\
#!/bin/sh
# A container's entry point: runs one of this folder's scripts as the user nobody.
# Only their owner can read the keys, so that user gets a copy in memory.
set -eu
if {first}; then
  cd /part
  cp {" ".join(files)} /run/part
  chown -hR {_NOBODY}:{_NOBODY} /run/part{state}
{reload}fi
cd /run/part
export APPORTION_STATE=/state
exec setpriv --reuid {_NOBODY} --regid {_NOBODY} --clear-groups /bin/sh "$@"
"""


def settings(cluster: str, part: Part | None = None) -> str:
    """The `.env` file. Compose would name the project after the folder, which may be anything."""
    suffix = f"-{part.service}" if part else ""
    return f"COMPOSE_PROJECT_NAME={project_name(cluster)}{suffix}\n"


def inside(servers: Sequence[ServerAddress]) -> list[ServerAddress]:
    """The three on the whole cluster's own network, where each has its service's name."""
    port, route_port = servers[0].port, servers[0].route_port
    return [
        ServerAddress(host=replace(BROKER, number=number).service, port=port, route_port=route_port)
        for number in (1, 2, 3)
    ]


def for_part(part: Part, broker: Broker) -> str:
    """On the machine's own network, so that addresses mean what they do outside a container."""
    port = servers_of(broker)[max(part.number - 1, 0)].port
    service = _service(part, port, ".", ["command: [start]", "network_mode: host"])
    return _file("This part alone. Start it with `docker compose up -d`.", [part], [service])


def for_cluster(parts: Sequence[Part], broker: Broker) -> str:
    """One service builds each image, and those that share it start after that one."""
    servers = (
        [BrokerAddress(host=BROKER.service, port=broker.port)]
        if isinstance(broker, BrokerAddress)
        else inside(broker)
    )
    port, after_broker = servers[0].port, f"depends_on: [{servers[0].host}]"
    builder = next(part for part in parts if part.role == "orchestrator")

    def client(part: Part) -> str:
        return f'environment: {{APPORTION_DEPLOY_BROKER: "{urls(servers, part.first_server)}"}}'

    services = []
    for part in parts:
        if part.role == "broker":
            address, place = f"${{APPORTION_BROKER_ADDRESS:-{LOOPBACK}}}", max(part.number - 1, 0)
            dockerfile = "broker/nats.Dockerfile" if part.is_nats else "broker/Dockerfile"
            lines = [
                after_broker if place else _build(dockerfile),
                f"command: [start, {OPEN_CONFIG}]",
                f'ports: ["{address}:{port + place}:{port}"]',
            ]
        elif part == builder:
            lines = [_build("node/Dockerfile"), "command: [start]", client(part), after_broker]
        else:
            lines = ["command: [start]", client(part), f"depends_on: [{builder.service}]"]
        services.append(_service(part, port, f"./{part.path}", ["pull_policy: never", *lines]))
    dashboard = [
        "image: ${APPORTION_UI_IMAGE:-apportion-ui}",
        "pull_policy: never",
        _build("node/Dockerfile", ", EXTRAS: ui"),
        "command: [ctl, dashboard, --host, 0.0.0.0]",
        client(OBSERVER),
        after_broker,
        f'ports: ["{LOOPBACK}:${{APPORTION_DASHBOARD_PORT:-{DASHBOARD_PORT}}}:{DASHBOARD_PORT}"]',
        f'volumes: ["./{OBSERVER.path}:/part:ro", "dashboard:/state"]',
        *_health(_listens(DASHBOARD_PORT)),
    ]
    purpose = "The whole cluster on one machine. Start it with `docker compose up -d --build`."
    return _file(purpose, parts, [*services, _block("dashboard", dashboard)]) + "  dashboard:\n"


def _file(purpose: str, parts: Sequence[Part], services: Sequence[str]) -> str:
    volumes = "".join(f"  {part.service}:\n" for part in parts if part.role != "observer")
    text = f"# {purpose}\n\n{_COMMON}\nservices:\n"
    return text + "\n".join(services) + (f"\nvolumes:\n{volumes}" if volumes else "")


def _service(part: Part, port: int, folder: str, own: Sequence[str]) -> str:
    if part.role == "broker":
        kind = "nats" if part.is_nats else "broker"
        image = f"${{APPORTION_{kind.upper()}_IMAGE:-apportion-{kind}}}"
        check = _listens(port)  # it has no identity to connect with
    else:
        image = "${APPORTION_IMAGE:-apportion}"
        check = ["/bin/sh", "/part/enter", "ctl", "health"]
        if part.key:
            check += ["--", part.key]
        elif part.number:
            check += ["--replica", str(part.number)]
    lines = [f"image: {image}", *own]
    if part.program is not None:
        lines.append("stop_grace_period: 90s  # for the program to reach the fallback")
    if part.ships_program:
        lines.append('tmpfs: ["/run/part:exec", /tmp]')
    if part.role == "observer":  # it has no state, and no heartbeat
        lines += [f'volumes: ["{folder}:/part:ro"]', "healthcheck: {disable: true}"]
    else:
        lines += [f'volumes: ["{folder}:/part:ro", "{part.service}:/state"]', *_health(check)]
    return _block(part.service, lines)


def _block(name: str, lines: Sequence[str]) -> str:
    return f"  {name}:\n    <<: *part\n" + "".join(f"    {line}\n" for line in lines)


def _build(dockerfile: str, arguments: str = "") -> str:
    where = f"context: {SOURCE}, dockerfile: {dockerfile}"
    return f'build: {{{where}, args: {{BASE: "{_BASE}"{arguments}}}}}'


def _listens(port: int) -> list[str]:
    return ["grep", "-qs", f":{port:04X} 0*:0000 0A", "/proc/net/tcp", "/proc/net/tcp6"]


def _health(check: Sequence[str]) -> list[str]:
    return [
        "healthcheck:",
        f"  test: {json.dumps(['CMD', *check])}",
        "  interval: 15s",
        "  timeout: 30s",
        "  start_period: 30s",
    ]
