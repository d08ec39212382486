"""The access rules: who reads and who writes which topics, on whichever broker."""

from apportion.protocol.wire import topics as t
from apportion_orchestrator.deploy.parts import Part

READ, WRITE, BOTH, DENY = "read", "write", "readwrite", "deny"


def granted(cluster: str, part: Part, *, replicated: bool) -> dict[str, str]:
    """What a part may do with each topic filter. All else is denied, and DENY goes first."""
    inside = _in_cluster(part)
    if replicated and part.role in ("orchestrator", "observer"):
        inside[t.REPLICA_BEATS] = READ
        if part.number:
            inside[t.replica_beat(part.number)] = WRITE
    prefix = t.prefix(cluster)
    # A user's topic has no wildcard, and is not under a cluster's prefix.
    return {
        **{prefix + topic: may for topic, may in inside.items()},
        **dict.fromkeys(part.reads, READ),
        **{topic: BOTH if topic in part.reads else WRITE for topic in part.writes},
    }


def _in_cluster(part: Part) -> dict[str, str]:
    match part.role:
        case "agent":
            both = (t.BEAT, t.PRESENCE, t.MEMORY, t.SHARE, t.SET, t.REPLY)
            return {
                t.PLAN: READ,
                t.orchestrator(t.PRESENCE): READ,
                t.link(t.ANY, part.key): READ,
                t.link(part.key, t.ANY): WRITE,
                **dict.fromkeys(part.barred, DENY),
                t.agent(part.key, t.SEAT): READ,
                t.agent(part.key, t.REPORT): WRITE,
                t.agent(part.key, t.TRACE): WRITE,
                t.agent(part.key, t.DRAW): WRITE,
                **({t.kind_share(part.key, t.ANY): BOTH} if part.has_kinds else {}),
                **{t.agent(part.key, leaf): BOTH for leaf in both},
            }
        case "observer":
            return dict.fromkeys(_observable(), READ)
        case "orchestrator":
            own = map(t.orchestrator, (t.BEAT, t.PRESENCE, t.MEMORY))
            both_ways = (t.STATUS, t.PLAN, t.ROSTER, t.TOTAL_SET, t.TOTAL_REPLY, *own)
            requests = (t.GUESTS_SET, t.GROUPS_SET, t.LIMITS_SET, t.TOTALS_SET, t.RELOAD)
            both_ways += (*requests, *map(t.reply_to, requests), t.KIND_SHARES, t.DRAWS)
            return {
                **dict.fromkeys(_observable(), READ),
                **dict.fromkeys(both_ways, BOTH),
                t.agent(t.ANY, t.SHARE): BOTH,
                t.agent(t.ANY, t.TRACE): BOTH,  # to clear it
                t.agent(t.ANY, t.SEAT): WRITE,
                t.agent(t.ANY, t.SET): BOTH,
                t.agent(t.ANY, t.REPLY): READ,
            }
        case "broker" | "device" | "meter" | "home-assistant":
            return {}


def _observable() -> list[str]:
    return [
        t.STATUS,
        t.PLAN,
        t.ROSTER,
        t.orchestrator(t.BEAT),
        t.orchestrator(t.PRESENCE),
        t.KIND_SHARES,
        t.DRAWS,
        *(t.agent(t.ANY, leaf) for leaf in (t.SHARE, t.REPORT, t.PRESENCE, t.BEAT, t.TRACE)),
    ]
