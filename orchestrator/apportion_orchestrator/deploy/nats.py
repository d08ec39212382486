"""The configuration of one of three NATS servers, and the access rules in its terms.

It suits NATS 2.9 and later. Paths are relative to the working directory, so the folder may lie
anywhere.

Routes have TLS, with a certificate at both ends. NATS reads no revocation list, so it admits only
the subjects that are listed, and a replaced key's successor gets another.
"""

import json
from collections.abc import Mapping, Sequence

from apportion.model.errors import InputError
from apportion.model.scenario import Scenario
from apportion.model.wording import quote
from apportion_broker.programs import MAX_PACKET_BYTES
from apportion_orchestrator.deploy import access
from apportion_orchestrator.deploy.addresses import LOOPBACK, ServerAddress, joined
from apportion_orchestrator.deploy.parts import CA_CERT, CERT, KEY, ROUTE, USERS, Part

GRACE = 20.0  # outlasts the cluster's own recovery from the loss of a server
_HANDSHAKE_SECONDS = 10  # the default of 2 is short when all clients of a lost server come at once
_LEVELS = {"": "/", "+": "*", "#": ">"}
# A subscription at QoS 1 reads from a subject under this one. MQTT clients cannot name it.
_DELIVERIES = "$MQTT.sub.>"


def config(part: Part, servers: Sequence[ServerAddress]) -> str:
    own = servers[part.number - 1]
    bind = own.bind or "0.0.0.0"  # which to NATS means IPv6 too
    # Its own is among them, since a new cluster learns its size from their number.
    routes = [f"nats://{joined(each.host, each.route_port)}" for each in servers]
    return f"""\
server_name: {part.service}
max_payload: {MAX_PACKET_BYTES}
jetstream {{ store_dir: "." }}
include "{USERS}"

# The native protocol cannot be turned off. It gets any free port on loopback, and admits nobody.
host: "{LOOPBACK}"
port: -1
tls {_tls("", "verify_and_map")}

mqtt {{
  host: "{bind}"
  port: {own.port}
  stream_replicas: 3
  # A QoS 1 message that finds this many unacknowledged at its client is put off for 30 s.
  max_ack_pending: 2048
  tls {_tls("", "verify_and_map")}
}}

# A route is bound by no access rule. So routes have a CA of their own, which signs for no client.
cluster {{
  name: apportion
  host: "{bind}"
  port: {own.route_port}
  advertise: "{joined(own.host, own.route_port)}"
  routes: {json.dumps(routes)}
  tls {_tls(ROUTE, "verify")}
}}
"""


def _tls(prefix: str, check: str) -> str:
    files = f'ca_file: "{prefix}{CA_CERT}", cert_file: "{prefix}{CERT}", key_file: "{prefix}{KEY}"'
    return f"{{ {files}, {check}: true, timeout: {_HANDSHAKE_SECONDS} }}"


def users(cluster: str, subjects: Mapping[Part, str]) -> str:
    """NATS admits only the certificates' subjects that are listed here."""
    entries = []
    for part, name in subjects.items():
        granted = access.granted(cluster, part, replicated=True)
        reads = _subjects(granted, access.READ, access.BOTH)
        writes = _subjects(granted, access.WRITE, access.BOTH)
        denied = _subjects(granted, access.DENY)
        if granted:
            entries.append(f"""\
{{
  user: "{name}"
  allowed_connection_types: ["MQTT"]
  permissions {{
    publish {_only(writes, denied)}
    subscribe {_only([*reads, _DELIVERIES] if reads else [], denied)}
  }}
}}
""")
    return f"authorization {{ timeout: {_HANDSHAKE_SECONDS}, users: [\n{''.join(entries)}] }}\n"


def _only(subjects: Sequence[str], denied: Sequence[str]) -> str:
    """An empty list of what is allowed would allow everything.

    A topic is printable, so JSON escapes only `"` and `\\` in it, as NATS does. Within quotes NATS
    expands no variable.
    """
    if not subjects:
        return '{ deny: [">"] }'
    but = f", deny: {json.dumps(denied)}" if denied else ""
    return f"{{ allow: {json.dumps(subjects, ensure_ascii=False)}{but} }}"


def _subjects(granted: Mapping[str, str], *kinds: str) -> list[str]:
    """`a/#` also matches `a`, which `a.>` does not."""
    filters = (topic for topic, may in granted.items() if may in kinds)
    topics = (each for topic in filters for each in (topic, topic.removesuffix("/#")))
    named = (".".join(_LEVELS.get(level, level) for level in each.split("/")) for each in topics)
    return list(dict.fromkeys(named))


def check_topics(scenario: Scenario) -> None:
    """Refuse a user's topic that NATS cannot carry, or whose rule would cover others too."""
    topics = {"feed: topic": scenario.feed.topic} if scenario.feed else {}
    for entry in scenario.agents:
        if entry.device:
            place = f"agent {quote(entry.id)}: device"
            topics[f"{place}: topic"] = entry.device.topic
            for key, switch in entry.device.switches.items():
                topics[f"{place}: {key}: topic"] = switch.topic
            for key, sensor in entry.device.readings.items():
                topics[f"{place}: {key}: topic"] = sensor.topic
    for group in scenario.groups:
        for number, topic in enumerate(group.meter.all_topics if group.meter else (), 1):
            topics[f"group {quote(group.id)}: meter: topic {number}"] = topic
    for place, topic in topics.items():
        if " " in topic:
            cause = "NATS takes no space in a topic"
        elif "." in topic:
            cause = "NATS 2.9 takes no dot in a topic"
        elif wild := {"*", ">"} & set(topic.split("/")):
            cause = f"NATS takes the level {min(wild)} for a wildcard"
        else:
            continue
        raise InputError(f"{place}: {quote(topic)} cannot be used with --servers nats: {cause}")
