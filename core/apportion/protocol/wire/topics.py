"""Topic names, relative to a cluster's prefix. Agents appear in them by key."""

from apportion.model.names import key_of

STATUS = "status"
PLAN = "plan"
ROSTER = "roster"
TOTAL_SET = "total/set"
TOTAL_REPLY = "total/reply"
GUESTS_SET = "guests/set"
GUESTS_REPLY = "guests/reply"
RELOAD = "scenario/set"
ORCHESTRATOR = "orchestrator"
REPLICA = "replica/"
REPLICA_BEATS = "replica/+/beat"

# What a part, be it an agent or the orchestrator, has under its own branch.
BEAT = "beat"
PRESENCE = "presence"
MEMORY = "memory"

# What only an agent has.
SEAT = "seat"
SHARE = "share"
REPORT = "report"
TRACE = "trace"
DRAW = "draw"
SET = "set"
REPLY = "reply"

ANY = "+"
_OUTSIDE = "\0"  # no topic and no filter can hold this character

GROUPS_SET = "group/+/set"
LIMITS_SET = "limit/+/set"
TOTALS_SET = "total/+/set"
KIND_SHARES = "agent/+/share/+"
DRAWS = "agent/+/draw"

OPTIONAL = frozenset({GUESTS_SET, GROUPS_SET, LIMITS_SET, TOTALS_SET, REPLICA_BEATS, DRAWS, RELOAD})
"""Access rules may be older than these topics. A part that may not read them runs without."""


def prefix(cluster: str) -> str:
    return f"apportion/{key_of(cluster)}/"


def outside(topic: str) -> str:
    """How a machine names a topic that is not under its cluster's prefix, such as a meter's."""
    return _OUTSIDE + topic


def is_outside(topic: str) -> bool:
    return topic.startswith(_OUTSIDE)


def on_broker(prefix: str, topic: str) -> str:
    return topic[1:] if is_outside(topic) else prefix + topic


def from_broker(prefix: str, topic: str) -> str:
    return topic[len(prefix) :] if topic.startswith(prefix) else _OUTSIDE + topic


def branch(key: str) -> str:
    return f"agent/{key}"


def agent(key: str, leaf: str) -> str:
    return f"agent/{key}/{leaf}"


def group(key: str, leaf: str) -> str:
    return f"group/{key}/{leaf}"


def limit(key: str, leaf: str) -> str:
    return f"limit/{key}/{leaf}"


def total(kind_key: str, leaf: str) -> str:
    return f"total/{kind_key}/{leaf}"


def kind_share(key: str, kind_key: str) -> str:
    return f"agent/{key}/{SHARE}/{kind_key}"


def orchestrator(leaf: str) -> str:
    return f"{ORCHESTRATOR}/{leaf}"


def replica_beat(replica: int) -> str:
    return f"{REPLICA}{replica}/{BEAT}"


def link(sender: str, receiver: str) -> str:
    return f"link/{sender}/{receiver}"


def split_agent(topic: str) -> tuple[str, str] | None:
    """The key and the leaf of an agent's topic, or None for any other topic."""
    parts = topic.split("/")
    return (parts[1], parts[2]) if len(parts) == 3 and parts[0] == "agent" else None


def split_kind_share(topic: str) -> tuple[str, str] | None:
    """The agent's key and the kind's, or None for any other topic."""
    parts = topic.split("/")
    return (parts[1], parts[3]) if len(parts) == 4 and parts[::2] == ["agent", SHARE] else None


def reply_to(topic: str) -> str:
    """Where a request on a `set` topic is answered."""
    return topic.removesuffix(SET) + REPLY
