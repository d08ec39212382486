"""A snapshot of a cluster in Prometheus's text format."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import NamedTuple, get_args

from apportion.model.result import FeedResult, RedundancyResult, ReplicaState, Result, State
from apportion.protocol.wire.control import Roster
from apportion_orchestrator.client import explain
from apportion_orchestrator.client.snapshot import Snapshot

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_ESCAPES = str.maketrans({"\\": r"\\", '"': r"\"", "\n": r"\n"})


class _Gauge(NamedTuple):
    """With a `label`, the value is a mapping from that label's values."""

    name: str
    meaning: str
    value: float | Mapping[str, float] | None
    label: str = ""


def metrics_of(snapshot: Snapshot) -> str:
    """While the data is stale the cluster's own metrics are left out, so that none misleads."""
    stale = snapshot.staleness is not None
    gauges = [
        _Gauge("broker_connected", "1 if the dashboard reaches the broker.", snapshot.connected),
        _Gauge("stale", "1 if the dashboard has no current data of the cluster.", stale),
    ]
    if not stale and snapshot.result is not None:
        gauges += _cluster(snapshot.result)
        gauges += _fleet(snapshot.result, snapshot.roster)
        gauges += _site(snapshot.result) if snapshot.result.site else []
        gauges += _feed(snapshot.result.feed) if snapshot.result.feed else []
        gauges += _redundancy(snapshot.result.redundancy) if snapshot.result.redundancy else []
    cluster = f'cluster="{snapshot.cluster.translate(_ESCAPES)}"'
    return "".join(f"{line}\n" for gauge in gauges for line in _lines(gauge, cluster))


def _cluster(result: Result) -> list[_Gauge]:
    states = {state: state == result.state for state in get_args(State)}
    seconds = result.stats.seconds if result.cost is not None else None
    agents, missing = result.agents, set(result.missing)
    stuck, kept_out = set(result.stuck), dict.fromkeys(result.kept_out, 1)
    absent = {name: name in missing for name in (*agents, *explain.absent(result))}
    shares = {name: agent.share for name, agent in agents.items()}
    shares |= {name: result.reserved.get(name, 0.0) for name in explain.absent(result)}
    return [
        _Gauge("state", "1 for the state that the cluster is in.", states, "state"),
        _Gauge("revision", "The number of the latest negotiation.", result.revision),
        _Gauge("orchestrator_up", "1 if the orchestrator runs.", result.orchestrator == "up"),
        _Gauge("target", "The total that is to be split.", result.total),
        _Gauge("allocated", "The sum of the shares.", result.allocated),
        _Gauge("spare", "The part of the total that nobody holds.", result.spare),
        _Gauge("over", "1 if the shares exceed the total.", explain.excess(result) > 0),
        _Gauge("gap", "The most by which the cost may exceed the least.", result.gap),
        _Gauge("cost", "The cost of the settled shares.", result.cost),
        _Gauge("price", "The marginal cost of the total.", result.price),
        _Gauge("settle_seconds", "How long the latest negotiation took.", seconds),
        _Gauge("members", "Agents that take part.", len(agents.keys() - missing)),
        _Gauge("missing_agents", "Agents that the cluster goes on without.", len(missing)),
        _Gauge("silent_agents", "Members that are not heard from.", len(result.silent)),
        _Gauge("stuck_agents", "Members whose devices do not follow.", len(stuck)),
        _Gauge("overdrawn_agents", "Members whose devices report too much.", len(result.overdrawn)),
        _Gauge("unsaved_parts", "Parts that cannot write their state files.", len(result.unsaved)),
        _Gauge("kept_out_agents", "Running nodes that cannot be members.", len(result.kept_out)),
        _Gauge("dropped_messages", "Messages that running parts dropped.", result.stats.dropped),
        _Gauge("agent_share", "An agent's share.", shares, "agent"),
        _Gauge("agent_min", "A member's min.", {n: a.min for n, a in agents.items()}, "agent"),
        _Gauge("agent_max", "A member's max.", {n: a.max for n, a in agents.items()}, "agent"),
        _Gauge("agent_missing", "1 if the agent is missing.", absent, "agent"),
        _Gauge("agent_stuck", "1 for a stuck device.", {n: n in stuck for n in agents}, "agent"),
        _Gauge("agent_kept_out", "1 for a node that is kept out.", kept_out, "agent"),
    ]


def _fleet(result: Result, roster: Roster | None) -> list[_Gauge]:
    strays, failing = dict.fromkeys(result.unreachable, 1), dict.fromkeys(result.cost_errors, 1)
    deaf = Counter(hearer for _, hearer in result.dead_links)
    links, one_way = (len(roster.links), len(roster.one_way)) if roster else (None, None)
    return [
        _Gauge("links", "Pairs of members with a link.", links),
        _Gauge("one_way_links", "Links that go one way only.", one_way),
        _Gauge("dead_links", "Links that carry no messages.", len(result.dead_links)),
        _Gauge("unreachable_agents", "Agents that no path joins to the others.", len(strays)),
        _Gauge("cost_error_agents", "Members whose costs cannot be evaluated.", len(failing)),
        _Gauge("agent_dead_links", "Dead links that lead to an agent.", deaf, "agent"),
        _Gauge("agent_unreachable", "1 for an agent that is unreachable.", strays, "agent"),
        _Gauge("agent_cost_error", "1 for a member whose cost fails.", failing, "agent"),
    ]


def _site(result: Result) -> list[_Gauge]:
    def by_group(field: str, meaning: str) -> _Gauge:
        values = {name: getattr(group, field) for name, group in result.groups.items()}
        given = {name: value for name, value in values.items() if value is not None}
        return _Gauge(f"group_{field}", meaning, given or None, "group")

    off = {name: agent.limit == "off" for name, agent in result.agents.items()}
    held = {name: agent.bound_by is not None for name, agent in result.agents.items()}
    return [
        by_group("allocated", "The sum of a group's shares."),
        by_group("min", "A group's min."),
        by_group("max", "A group's max."),
        by_group("over", "1 if a group is above its max."),
        by_group("under", "1 if a group is below its min."),
        _Gauge("agent_off", "1 if a member is switched off.", off, "agent"),
        _Gauge("agent_bound_by_group", "1 if a group's limit holds a member.", held, "agent"),
    ]


def _feed(feed: FeedResult) -> list[_Gauge]:
    return [
        _Gauge("feed_stale", "1 if the total does not come from the meter.", feed.stale),
        _Gauge("feed_age_seconds", "The age of the meter's last usable reading.", feed.age),
    ]


def _redundancy(redundancy: RedundancyResult) -> list[_Gauge]:
    states = {str(number): state for number, state in enumerate(redundancy.replicas, 1)}

    def being(state: ReplicaState, meaning: str) -> _Gauge:
        return _Gauge(
            f"replica_{state}", meaning, {k: states[k] == state for k in states}, "replica"
        )

    away = {number: int(number) in redundancy.away for number in states}
    return [
        _Gauge("redundancy_intact", "1 if any one host may be lost.", redundancy.intact),
        being("acting", "1 for the orchestrator that acts."),
        being("standby", "1 if an orchestrator can take over."),
        being("waiting", "1 if an orchestrator is heard, but has no part yet."),
        being("differs", "1 if an orchestrator has another scenario."),
        being("absent", "1 if an orchestrator is not heard."),
        _Gauge("replica_away", "1 if an orchestrator is not on its own server.", away, "replica"),
    ]


def _lines(gauge: _Gauge, cluster: str) -> Iterator[str]:
    if gauge.value is None:
        return
    name = f"apportion_{gauge.name}"
    yield f"# HELP {name} {gauge.meaning}"
    yield f"# TYPE {name} gauge"
    if isinstance(gauge.value, Mapping):
        for label, value in gauge.value.items():
            yield f'{name}{{{cluster},{gauge.label}="{label.translate(_ESCAPES)}"}} {value + 0}'
    else:
        yield f"{name}{{{cluster}}} {gauge.value + 0}"
