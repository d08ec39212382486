"""The compose files, for one part and for the whole cluster, and their containers' entry point."""

import json
from collections.abc import Sequence

from apportion_orchestrator.deploy.parts import OPEN_CONFIG, Part, project_name
from apportion_orchestrator.deploy.site import COMPOSE_HOST, LOOPBACK, Site

_NOBODY = 65534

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
"""


def enter(part: Part) -> str:
    files = " ".join((*part.needs, OPEN_CONFIG) if part.role == "broker" else part.needs)
    state = "" if part.role == "observer" else " /state"
    return f"""\
#!/bin/sh
# A container's entry point: runs one of this folder's scripts as the user nobody.
# Only their owner can read the keys, so that user gets a copy in memory.
set -eu
if [ "$1" = start ]; then
  cd /part
  cp {files} /run/part
  chown -hR {_NOBODY}:{_NOBODY} /run/part{state}
fi
cd /run/part
export APPORTION_STATE=/state
exec setpriv --reuid {_NOBODY} --regid {_NOBODY} --clear-groups /bin/sh "$@"
"""


def settings(cluster: str, part: Part | None = None) -> str:
    """The `.env` file. Compose would name the project after the folder, which may be anything."""
    suffix = f"-{part.service}" if part else ""
    return f"COMPOSE_PROJECT_NAME={project_name(cluster)}{suffix}\n"


def for_part(part: Part, site: Site) -> str:
    """On the machine's own network, so that addresses mean what they do outside a container."""
    service = _service(part, site, ".", ["command: [start]", "network_mode: host"])
    return _file("This part alone.", [part], [service])


def for_cluster(parts: Sequence[Part], site: Site) -> str:
    services = []
    for part in parts:
        if part.role == "broker":
            lines = [
                f"command: [start, {OPEN_CONFIG}]",
                f'ports: ["{LOOPBACK}:{site.port}:{site.port}"]',
            ]
        else:
            lines = [
                "command: [start]",
                f'environment: {{APPORTION_DEPLOY_BROKER: "mqtts://{COMPOSE_HOST}:{site.port}"}}',
                f"depends_on: [{COMPOSE_HOST}]",
            ]
        services.append(_service(part, site, f"./{part.path}", lines))
    return _file("The whole cluster on one machine.", parts, services)


def _file(purpose: str, parts: Sequence[Part], services: Sequence[str]) -> str:
    volumes = "".join(f"  {part.service}:\n" for part in parts if part.role != "observer")
    text = f"# {purpose} Start it with `docker compose up -d`.\n\n{_COMMON}\nservices:\n"
    return text + "\n".join(services) + (f"\nvolumes:\n{volumes}" if volumes else "")


def _service(part: Part, site: Site, folder: str, own: Sequence[str]) -> str:
    if part.role == "broker":
        image = "${APPORTION_BROKER_IMAGE:-apportion-broker}"
        # It has no identity to connect with, so look for its listening socket.
        check = ["grep", "-qs", f":{site.port:04X} 0*:0000 0A", "/proc/net/tcp", "/proc/net/tcp6"]
    else:
        image = "${APPORTION_IMAGE:-apportion}"
        check = ["/bin/sh", "/part/enter", "ctl", "health", *(["--", part.key] if part.key else [])]
    lines = ["<<: *part", f"image: {image}", *own, "restart: unless-stopped"]
    if part.role == "observer":  # it has no state, and no heartbeat
        lines += [f'volumes: ["{folder}:/part:ro"]', "healthcheck: {disable: true}"]
    else:
        lines += [
            f'volumes: ["{folder}:/part:ro", "{part.service}:/state"]',
            "healthcheck:",
            f"  test: {json.dumps(['CMD', *check])}",
            "  interval: 15s",
            "  timeout: 30s",
            "  start_period: 30s",
        ]
    return f"  {part.service}:\n" + "".join(f"    {line}\n" for line in lines)
