"""A snapshot of a cluster in Prometheus's text format."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, get_args

from apportion.model.reasons import answers_back
from apportion.model.result import FeedResult, RedundancyResult, ReplicaState, Result, State
from apportion.protocol.wire.control import Roster
from apportion_orchestrator.client import explain
from apportion_orchestrator.client.rows import ShownRow, Sort, rows_of
from apportion_orchestrator.client.snapshot import Snapshot

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_ESCAPES = str.maketrans({"\\": r"\\", '"': r"\"", "\n": r"\n"})
_OF_A_ROW: dict[str, tuple[str, Callable[[ShownRow], float | None]]] = {
    "allocated": ("The sum that counts in a {}.", lambda row: row.allocated),
    "min": ("The least that a {} must have.", lambda row: row.min),
    "max": ("The most that a {} may have.", lambda row: row.max),
    "fuse": ("The max of a metered {} with no other load.", lambda row: row.fuse),
    "other": ("The load on a metered {} besides its agents.", lambda row: row.other),
    "price": ("The price of a {}.", lambda row: row.price),
    "over": ("1 if a {} has too much.", lambda row: row.state == "over"),
    "under": ("1 if a {} has too little.", lambda row: row.state in ("under", "short")),
}


class _Gauge(NamedTuple):
    """With a `label`, the value is a mapping from that label's values, or from pairs for two."""

    name: str
    meaning: str
    value: float | Mapping[Any, float] | None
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
        gauges += _overlap(snapshot.result)
        gauges += _readings(snapshot.result) if answers_back(snapshot.result) else []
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
    spare = None if result.total is None else result.spare
    return [
        _Gauge("state", "1 for the state that the cluster is in.", states, "state"),
        _Gauge("revision", "The number of the latest negotiation.", result.revision),
        _Gauge("orchestrator_up", "1 if the orchestrator runs.", result.orchestrator == "up"),
        _Gauge("target", "The total that is to be split.", result.total),
        _Gauge("allocated", "The sum of the shares.", result.allocated),
        _Gauge("spare", "The part of the total that nobody holds.", spare),
        _Gauge("over", "1 if the shares exceed the total.", explain.is_over(result)),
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
    held = {
        name: agent.bound_by not in (None, *result.limits) for name, agent in result.agents.items()
    }
    return [
        by_group("allocated", "The sum of a group's shares."),
        by_group("min", "A group's min."),
        by_group("max", "A group's max."),
        by_group("fuse", "The max of a metered group with no other load."),
        by_group("other", "The load on a metered group besides its agents."),
        by_group("over", "1 if a group is above its max."),
        by_group("under", "1 if a group is below its min."),
        _Gauge("agent_off", "1 if a member is switched off.", off, "agent"),
        _Gauge("agent_bound_by_group", "1 if a group's limit holds a member.", held, "agent"),
    ]


def _overlap(result: Result) -> Iterator[_Gauge]:
    """A group's own series are those of its fullest phase."""
    rows, agents = rows_of(result), result.agents.items()
    labels: dict[Sort, str] = {"phase": "group phase", "limit": "limit", "kind": "kind"}
    for sort, label in labels.items():
        own = {(r.owner, *filter(None, [r.phase])): r for r in rows if r.sort == sort}
        for field, (meaning, read) in _OF_A_ROW.items():
            values = {key: value for key, row in own.items() if (value := read(row)) is not None}
            name = f"{sort}_{'target' if (sort, field) == ('kind', 'max') else field}"
            yield _Gauge(name, meaning.format(sort), values or None, label)
    shares = {(n, kind): share for n, a in agents for kind, share in (a.shares or {}).items()}
    yield _Gauge("agent_kind_share", "An agent's share of a kind.", shares or None, "agent kind")
    if any(row.sort != "group" for row in rows):
        bound = {(name, agent.bound_by): 1 for name, agent in agents if agent.bound_by}
        yield _Gauge("agent_bound_by", "1 for the row that holds a member.", bound, "agent row")
        yield _Gauge("converged", "0 if the solver did not find the best shares.", result.converged)


def _readings(result: Result) -> list[_Gauge]:
    agents, silent = result.agents.items(), set(result.silent_devices)
    draws = {name: agent.draw for name, agent in agents if agent.draw is not None}
    wants = {name: agent.wants for name, agent in agents if agent.wants is not None}
    mute = {name: name in silent for name, _ in agents}
    meters = {name: group.meter for name, group in result.groups.items() if group.meter}
    stale = {name: meter.stale for name, meter in meters.items()}
    ages = {name: meter.age for name, meter in meters.items() if meter.age is not None}
    return [
        _Gauge("agent_draw", "What a member's device really takes.", draws or None, "agent"),
        _Gauge("agent_wants", "1 if a member's device wants a share.", wants or None, "agent"),
        _Gauge("agent_device_silent", "1 if no reading comes from a device.", mute, "agent"),
        _Gauge("meter_stale", "1 if a group does not follow its meter.", stale or None, "group"),
        _Gauge("meter_age_seconds", "The age of a meter's last reading.", ages or None, "group"),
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
        _Gauge(
            "replica_away", "1 if an orchestrator does not reach every server.", away, "replica"
        ),
    ]


def _lines(gauge: _Gauge, cluster: str) -> Iterator[str]:
    if gauge.value is None:
        return
    name = f"apportion_{gauge.name}"
    yield f"# HELP {name} {gauge.meaning}"
    yield f"# TYPE {name} gauge"
    if isinstance(gauge.value, Mapping):
        for key, value in gauge.value.items():
            pairs = zip(gauge.label.split(), [key] if isinstance(key, str) else key, strict=True)
            labels = ",".join(f'{label}="{text.translate(_ESCAPES)}"' for label, text in pairs)
            yield f"{name}{{{cluster},{labels}}} {value + 0}"
    else:
        yield f"{name}{{{cluster}}} {gauge.value + 0}"
