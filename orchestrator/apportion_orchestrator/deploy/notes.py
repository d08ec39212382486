"""The README.txt of each folder: how to start it, and when its certificate expires."""

from collections.abc import Mapping
from datetime import datetime

from apportion_orchestrator.deploy import systemd
from apportion_orchestrator.deploy.addresses import BrokerAddress, servers_of, urls
from apportion_orchestrator.deploy.manifest import MANIFEST, Manifest
from apportion_orchestrator.deploy.parts import AGENT_FILE, CA_CERT, CERT, KEY, PROGRAM_FILE, Part
from apportion_orchestrator.deploy.source import SOURCE

_RENEW = "apportion deploy FILE --out DIR --renew"

ON_ANOTHER_BROKER = (
    "the cluster moves to another broker. Stop all its parts before you start any from these "
    "folders: two brokers would each hand out the whole total. To keep what was set live, first "
    "copy the old orchestrator's state into each new one's, as docs/tasks/failover.md shows"
)
TO_MOSQUITTO = (
    "the servers become Mosquittos. Upgrade every node and orchestrator first. Then restart the "
    "servers from their new folders, one at a time, and last the orchestrators: see "
    "docs/upgrading.md"
)
TO_NATS = (
    "the servers become NATS, which needs a longer `grace`. Restart the orchestrators from their "
    "new folders first, and then the servers, one at a time: see docs/upgrading.md"
)
_MOSQUITTO = "Mosquitto 2.0 or 2.1"
_ONE_SERVER = """
It connects to one server, and any of these will do. While that one is down or out of reach, it is
cut off, unless its client tries another by itself.
"""


def date(moment: datetime) -> str:
    return f"{moment:%Y-%m-%d %H:%M} UTC"


def for_part(part: Part, manifest: Manifest, expires: datetime, *, described: bool) -> str:
    name, home = systemd.unit_name(manifest.cluster, part), systemd.home(manifest.cluster, part)
    uses = {
        "broker": f"It needs {_MOSQUITTO}. Restart it whenever this folder changes.",
        "orchestrator": "See and change the cluster with `./ctl status` and `./ctl set total X`.",
        "observer": "`./ctl status` and `./ctl dashboard` work too. It can change nothing.",
        "agent": f"Change its limits while it runs with `./ctl set agent {part.key} max=X`.",
    }[part.role]
    if part.role == "broker" and not isinstance(manifest.broker, BrokerAddress):
        own = manifest.broker[part.number - 1]
        needs, routes = _MOSQUITTO, ""
        if part.is_nats:
            needs = "nats-server 2.9 or newer"
            routes = f", and port {own.route_port} to the other servers"
        uses = (
            f"It belongs on {own.host}, and needs {needs}.\n"
            f"Open port {own.port} to all parts{routes}.\n"
            "Restart it whenever this folder changes, one server at a time."
        )
    elif part.number:
        host = servers_of(manifest.broker)[part.number - 1].host
        uses += f"\nIt belongs on {host}. All three must have the same scenario, and one acts."
    elif part.role == "orchestrator":
        uses += (
            "\nAfter a new scenario.yaml, run the one of these that goes with how you started it:"
            "\n\n    ./ctl reload\n"
            f"    docker compose exec {part.service} sh /part/enter ctl reload\n"
            f"    sudo systemctl reload {name}"
        )
    if not described:
        uses += (
            f"\nFirst write its limits and cost into {AGENT_FILE} here, such as:\n\n"
            "    max: 10\n    cost: {kind: polynomial, c2: 0.5}"
        )
    copy = f"sudo cp -R . {home}"
    if part.role == "orchestrator" and not part.number:  # a reload reads it from there
        copy += f"\n    sudo chmod a+rX {home} {home}/scenario.yaml"
    if part.ships_program:  # the unit's user runs it from there, whatever modes the copy has
        copy += f"\n    sudo chmod 755 {home} {home}/{PROGRAM_FILE}"
        uses += f"\nIts node runs the file `{PROGRAM_FILE}` here with each share: see `start`."
    elif part.program is not None:
        uses += "\nIts node runs a program with each share, which must be installed: see `start`."
    return f"""\
Apportion: {part.service}, with its broker at {urls(servers_of(manifest.broker), part.first_server)}

Start it in one of three ways:

    ./start

    docker compose up -d

    sudo mkdir -p {home}
    {copy}
    sudo cp {name}.service /etc/systemd/system
    sudo systemctl enable --now {name}

{uses}

{_on_its_key(expires)}"""


def for_equipment(part: Part, manifest: Manifest, expires: datetime) -> str:
    servers = servers_of(manifest.broker)
    settings = [
        *(
            ("or else" if place else "broker", url)
            for place, url in enumerate(urls(servers, part.first_server).split(","))
        ),
        ("CA", CA_CERT),
        ("client certificate", CERT),
        ("client key", KEY),
        *(("may subscribe to", topic) for topic in part.reads),
        *(("may publish on", topic) for topic in part.writes),
    ]
    table = "\n".join(f"    {name:18}  {value}" for name, value in settings)
    return f"""\
Apportion: the identity of {part.service}

There is nothing to start here. Give its MQTT client these settings, and no user name or password:

{table}
{_ONE_SERVER if len(servers) > 1 else ""}
The broker denies it every other topic.

{_on_its_key(expires)}"""


def _on_its_key(expires: datetime) -> str:
    return f"""\
Whoever can read key.pem can act as this part.
Its certificate expires on {date(expires)}. Before then, run
`{_RENEW}`, copy this folder again, and restart the part.
"""


def for_deployment(expiries: Mapping[str, datetime]) -> str:
    width = max(map(len, expiries))
    table = "\n".join(f"    {path:{width}}  {date(moment)}" for path, moment in expiries.items())
    return f"""\
An Apportion deployment. Copy each part's folder to its machine, and follow the README.txt in it.
To run all parts and a dashboard on this machine instead: docker compose up -d --build
That builds its images from {SOURCE}/, a copy of the Apportion that wrote this folder.

Keep authority/ and {MANIFEST} here, and back them up together. With authority/key.pem,
anybody can join the cluster as any part.

Running `apportion deploy` again keeps the keys, and writes all other files anew.

The certificates expire as follows. Renew them with `{_RENEW}`.

{table}
"""
