"""The README.txt of each folder: how to start it, and when its certificate expires."""

from collections.abc import Mapping
from datetime import datetime

from apportion_orchestrator.deploy import systemd
from apportion_orchestrator.deploy.manifest import MANIFEST, Manifest
from apportion_orchestrator.deploy.parts import AGENT_FILE, Part

_RENEW = "apportion deploy FILE --out DIR --renew"


def date(moment: datetime) -> str:
    return f"{moment:%Y-%m-%d %H:%M} UTC"


def for_part(part: Part, manifest: Manifest, expires: datetime, *, described: bool) -> str:
    name, home = systemd.unit_name(manifest.cluster, part), systemd.home(manifest.cluster, part)
    uses = {
        "broker": "It needs Mosquitto 2. Restart it whenever this folder changes.",
        "orchestrator": "See and change the cluster with `./ctl status` and `./ctl set total X`.",
        "observer": "`./ctl status` and `./ctl dashboard` work too. It can change nothing.",
        "agent": f"Change its limits while it runs with `./ctl set agent {part.key} max=X`.",
    }[part.role]
    if not described:
        uses += (
            f"\nFirst write its limits and cost into {AGENT_FILE} here, such as:\n\n"
            "    max: 10\n    cost: {kind: polynomial, c2: 0.5}"
        )
    return f"""\
Apportion: {part.service}, with its broker at {manifest.broker.url}

Start it in one of three ways:

    ./start

    docker compose up -d

    sudo mkdir -p {home}
    sudo cp -R . {home}
    sudo cp {name}.service /etc/systemd/system
    sudo systemctl enable --now {name}

{uses}

Whoever can read key.pem can act as this part.
Its certificate expires on {date(expires)}. Before then, run
`{_RENEW}`, copy this folder again, and restart the part.
"""


def for_deployment(expiries: Mapping[str, datetime]) -> str:
    width = max(map(len, expiries))
    table = "\n".join(f"    {path:{width}}  {date(moment)}" for path, moment in expiries.items())
    return f"""\
An Apportion deployment. Copy each part's folder to its machine, and follow the README.txt in it.
To run all parts on this machine instead: docker compose up -d

Keep authority/ and {MANIFEST} here, and back them up together. With authority/key.pem,
anybody can join the cluster as any part.

Running `apportion deploy` again keeps the keys, and writes all other files anew.

The certificates expire as follows. Renew them with `{_RENEW}`.

{table}
"""
