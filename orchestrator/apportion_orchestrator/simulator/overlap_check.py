"""The last check of a storm whose rows overlap: it sets the result before the judge."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice, product

from apportion.model.agent import Agent
from apportion.model.fields import MAX_MAGNITUDE
from apportion.model.kinds import Kind
from apportion.model.names import key_of
from apportion.model.result import Result, RowResult
from apportion_orchestrator.simulator.cluster import Cluster
from apportion_orchestrator.simulator.ledger import EVERYBODY
from apportion_orchestrator.simulator.mqtt_device import ROUNDING
from apportion_orchestrator.simulator.overlap_judge import Bounds, Holding, OverlapJudge
from apportion_orchestrator.simulator.rows import capacity_row, of_kind, on_phase
from apportion_orchestrator.simulator.subjects import UNABLE, AgentSubject

_MOST_READINGS = 3000


def rows_in(result: Result) -> dict[str, RowResult]:
    """What a result says of each row, by the checker's keys."""
    rows: dict[str, RowResult] = {key_of(name): row for name, row in result.limits.items()}
    for name, group in result.groups.items():
        phases = {on_phase(key_of(name), phase): row for phase, row in group.phases.items()}
        rows |= phases or {key_of(name): group}
    for kind, total in result.totals.items():
        low = None if result.ceiling else total
        rows[of_kind(EVERYBODY, kind)] = RowResult(result.placed.get(kind, 0.0), low, total, None)
    return rows


def overlap_complaint(
    cluster: Cluster, result: Result, readings: Mapping[str, Sequence[Agent]]
) -> str | None:
    """`readings` has, for each member without kinds, all that its limits and cost may be."""
    ledger, told = cluster.checker.devices, rows_in(result)
    if not result.converged or told.keys() != cluster.checker.rows.bounds.keys():
        return f"the result has not converged, or has other rows than the scenario: {[*told]}"
    total = MAX_MAGNITUDE if result.total is None else result.total
    if not result.totals:
        told[EVERYBODY] = RowResult(
            result.allocated, None if result.ceiling else total, total, None
        )
    reserved, rows, choices = _reserved(cluster, result), {}, []
    for key, row in told.items():
        low, is_total = -math.inf if row.min is None else row.min, not key.partition("/")[0]
        rows[key] = Bounds(low - reserved[key], row.max - reserved[key], is_total)
    pinned = result.stuck + result.overdrawn
    for name, allocation in result.agents.items():
        host = cluster.agents[name]
        for kind, part in host.subject.kinds.items():
            share = (allocation.shares or {}).get(kind, 0.0)
            wrong = abs((host.taken_by(part) or 0.0) - share) > ROUNDING and host.device_works
            if wrong or cluster.checker.topics.held.get(part.key, 0.0) != share:
                return f"{part.key} should have {share}, but its device or its topic has not"
            kinds = _kinds(part, share, pinned=name in pinned)
            choices.append([Holding(part.key, share, k, ledger.rows_of(part.key)) for k in kinds])
        if not host.subject.kinds:
            weights = ledger.rows_of(host.key)
            choices.append([Holding(name, allocation.share, a, weights) for a in readings[name]])
        elif name not in pinned:
            rows[capacity_row(host.key)] = Bounds(-math.inf, allocation.max, own=True)
    found = f"no limits and costs that the agents may have give the cost {result.cost}"
    for holdings in islice(product(*choices), _MOST_READINGS):
        costs = [each.cost(each.share) for each in holdings]
        slack = 1e-8 * max(math.fsum(map(abs, costs)), 1e-3)
        if not pinned and abs(math.fsum(costs) - (result.cost or 0.0)) > slack:
            continue
        judge = OverlapJudge(holdings, rows, cluster.scenario.resolution)
        if fault := judge.fault(result.gap, {} if pinned else _prices(result)):
            found = fault
        elif judge.is_short != (result.state == "short") and not (pinned and result.site):
            found = f"the state is {result.state}, wrongly"
        elif judge.is_short and result.totals and not (result.unmet or result.blocking):
            found = "the state is short, and nothing says why"
        elif judge.is_short and (fault := judge.wrong_reason(_blocking(result))):
            found = fault
        else:
            return None
    return found


def _blocking(result: Result) -> set[str]:
    """By the checker's keys. An id may name a group's phase, or have a slash of its own."""
    keys = {"/".join(map(key_of, name.split("/"))) for name in result.blocking}
    return keys | set(map(key_of, result.blocking))


def _reserved(cluster: Cluster, result: Result) -> Mapping[str, float]:
    """By row. An agent whose phases nobody remembers may be counted on more than its own."""
    checker = cluster.checker
    roster = cluster.orchestrator.monitor.roster if cluster.orchestrator else None
    reserved: dict[str, float] = defaultdict(float)
    for name, share in result.reserved.items():
        agent = cluster.agents[name].subject
        assert roster is not None
        phases = {*(agent.phases or ()), *(roster.phases or {}).get(name, ())}
        for row, weight in checker.rows.weights_of(agent.key, agent.group, [*phases]).items():
            reserved[row] += weight * share
        for kind, part in agent.kinds.items():
            said = roster.missing_kinds.get(name, {}).get(kind, 0.0)
            reserved[of_kind(EVERYBODY, kind)] += max(said, checker.devices.counted(part.key))
    return reserved


def _kinds(part: AgentSubject, share: float, *, pinned: bool) -> Iterator[Kind]:
    """All that a robot's limits and cost for one kind may be."""
    if pinned:
        yield UNABLE.model_copy(update={"min": share, "max": share})
        return
    lows, highs, costs = (part.settings[name].possible[::-1] for name in ("min", "max", "cost"))
    for low, high in product(dict.fromkeys(lows), dict.fromkeys(highs)):
        for k, cost in enumerate(costs):
            if low <= share <= high and cost not in costs[:k]:
                yield Kind.model_construct(min=low, max=high, cost=cost)


def _prices(result: Result) -> dict[str, float]:
    """What one more unit in a row would add to the cost. Rows without a price stay rows."""
    prices = {of_kind(EVERYBODY, kind): price for kind, price in result.prices.items()}
    prices |= {key_of(name): row.price and -row.price for name, row in result.limits.items()}
    if result.total is not None:
        prices[EVERYBODY] = result.price
    return {row: price for row, price in prices.items() if price is not None}
