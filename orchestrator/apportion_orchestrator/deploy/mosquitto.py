"""Mosquitto's configuration, and the access rules in its terms."""

from collections.abc import Iterable

from apportion_broker.programs import MAX_PACKET_BYTES
from apportion_orchestrator.deploy import access
from apportion_orchestrator.deploy.parts import ACL, CA_CERT, CERT, CRL, KEY, Part

_REMEMBERS = "persistence true\nautosave_interval 5"
_FORGETS = """\
# The cluster goes on while this server is down, so what it had saved would be out of date.
persistence false"""


def config(port: int, bind: str | None, *, alone: bool) -> str:
    """Paths are relative to the working directory, so the folder may lie anywhere."""
    return f"""\
listener {f"{port} {bind}" if bind else port}
cafile {CA_CERT}
certfile {CERT}
keyfile {KEY}
crlfile {CRL}
require_certificate true
use_identity_as_username true
allow_anonymous false
acl_file {ACL}

# Started by root, Mosquitto would switch to a user who cannot read its key. Others ignore this,
# and neither the systemd unit nor the compose files start it as root.
user root

# Without this, a QoS 1 hop waits tens of milliseconds for a delayed acknowledgement.
set_tcp_nodelay true
# By default a subscriber silently misses retained messages beyond the first thousand or so.
max_queued_messages 1000000
max_packet_size {MAX_PACKET_BYTES}

{_REMEMBERS if alone else _FORGETS}
persistent_client_expiration 1h

log_dest stderr
log_timestamp_format %Y-%m-%d %H:%M:%S
"""


def acl(cluster: str, parts: Iterable[Part], *, replicated: bool) -> str:
    """Each identity by name. A `pattern` would also admit an agent that has been removed."""
    sections = []
    for part in parts:
        if granted := access.granted(cluster, part, replicated=replicated):
            # A user's topic has no line break, and Mosquitto takes the rest of a line as it stands.
            lines = (f"topic {may} {topic}\n" for topic, may in granted.items())
            sections.append(f"user {part.identity}\n{''.join(lines)}")
    return "\n".join(sections)
