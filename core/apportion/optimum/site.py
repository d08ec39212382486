"""Solves a site in one place, by the code that its nodes would use, or by a short cut."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from operator import mul
from typing import NamedTuple

from apportion.model.agent import Agent
from apportion.model.constraints import (
    TOTAL_ROW,
    Constraint,
    columns_of,
    constraints_of,
    kind_row,
)
from apportion.model.costs import Fair
from apportion.model.names import key_of
from apportion.model.result import Allocation, Result, binding_limit, row_results
from apportion.model.scenario import Scenario
from apportion.model.shares import Share, Shares, amount_of, by_kind, used
from apportion.model.steps import Steps
from apportion.optimum.commitment.bidder import Bidder
from apportion.optimum.coupled.agents import decision_of, owner_of, rows_of, share_of
from apportion.optimum.coupled.central import solve_rows
from apportion.optimum.coupled.quadratic import Minimum, solve_quadratic
from apportion.optimum.decimals import add_shares, tidy
from apportion.optimum.fair.allot import allot
from apportion.optimum.fair.lots import Lot, lot_of
from apportion.optimum.messages import Decision, Limits
from apportion.optimum.tree.local import negotiate

_MANY = 32  # agents, from which on arrays are the quicker


class _Found(NamedTuple):
    """What each agent `used`, and by kind what all have `placed`."""

    share_of: Callable[[int], Share]
    used: Sequence[float]
    bound_by: Sequence[str | None]
    decision: Decision
    cost: float
    placed: dict[str, float]
    lazy: bool = False  # no user's function has a part in it, which might fail later


class Allocations(Mapping[str, Allocation]):
    """Builds each agent's entry when it is asked for; building all takes longer than solving."""

    def __init__(self, agents: Sequence[Agent], build: Callable[[int], Allocation]) -> None:
        self._agents, self._build = agents, build

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {agent.id: position for position, agent in enumerate(self._agents)}

    def __getitem__(self, name: str) -> Allocation:
        return self._build(self._positions[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self._positions)

    def __len__(self) -> int:
        return len(self._agents)

    def __repr__(self) -> str:
        return repr(dict(self))


def solve_site(
    scenario: Scenario,
    agents: Sequence[Agent],
    total: float,
    held: Mapping[str, float] | None = None,
) -> Result:
    """`held` is what agents hold now: between equal choices, those who run keep running."""
    phases = {a.id: a.phases for a in agents if a.phases} if scenario.has_phases else None
    homes = ((agent.id, agent.group) for agent in agents)
    rows = constraints_of(scenario.groups, homes, scenario.limits, phases)
    bounds = {key: (row.min, row.max) for key, row in rows.items()}
    for kind, amount in (scenario.totals or {}).items():
        bounds[kind_row(kind)] = (amount if scenario.total_is == "exact" else None, amount)
    limits, kinds = Limits(total, bounds), list(scenario.totals or ())
    found = None
    if len(agents) >= _MANY and scenario.overlaps:
        found = _find_on_arrays(agents, kinds, rows, limits)
    if found is None:
        holds = [(held or {}).get(agent.id, 0.0) for agent in agents]
        shares, bound_by, decision = _find(scenario, agents, rows, limits, holds)
        cost = math.fsum(map(_cost, agents, shares))
        placed = {kind: add_shares([amount_of(share, kind) for share in shares]) for kind in kinds}
        found = _Found(
            shares.__getitem__, list(map(used, shares)), bound_by, decision, cost, placed
        )
    return _result(scenario, agents, total, rows, found)


def _find_on_arrays(
    agents: Sequence[Agent], kinds: Sequence[str], rows: Mapping[str, Constraint], limits: Limits
) -> _Found | None:
    if (answer := solve_quadratic(agents, kinds, rows, rows_of(limits))) is None:
        return None

    placed = dict(zip(kinds, map(add_shares, answer.values.T.tolist()), strict=False))
    decision = decision_of(answer.outcome, limits)
    share = partial(_share_in, answer, agents, kinds)
    return _Found(share, answer.used, answer.bound_by, decision, answer.cost, placed, lazy=True)


def _share_in(answer: Minimum, agents: Sequence[Agent], kinds: Sequence[str], k: int) -> Share:
    own, values = agents[k].kinds, answer.values[k].tolist()
    return Shares.of(own, dict(zip(kinds, values, strict=True))) if own else answer.used[k]


def _find(
    scenario: Scenario,
    agents: Sequence[Agent],
    rows: Mapping[str, Constraint],
    limits: Limits,
    holds: Sequence[float],
) -> tuple[Sequence[Share], Sequence[str | None], Decision]:
    steps, fair = scenario.steps, all(isinstance(agent.cost, Fair) for agent in agents)
    by_lots = fair and any(a.can_stop for a in agents) and not any(a.is_consumer for a in agents)
    if not scenario.overlaps and not by_lots:
        bidders = [Bidder(agent, k, holds[k], steps) for k, agent in enumerate(agents)]
        homes = [scenario.nesting.chain(agent.group) for agent in agents]
        decision = negotiate(bidders, homes, limits, steps)
        return [b.best for b in bidders], [b.by for b in bidders], decision
    weights = columns_of(rows)
    columns = [
        ({} if a.kinds else {TOTAL_ROW: _phases(a)}) | weights.get(key_of(a.id), {}) for a in agents
    ]
    if fair and not scenario.totals:
        lots = [Lot(*lot_of(a, k, holds[k], steps), columns[k]) for k, a in enumerate(agents)]
        return allot(lots, limits, steps, overlap=scenario.overlaps)
    solution = solve_rows(list(map(owner_of, agents, columns, holds)), rows_of(limits))
    shares = list(map(share_of, agents, solution.values))
    return shares, solution.bound_by, decision_of(solution.outcome, limits)


def _result(
    scenario: Scenario,
    agents: Sequence[Agent],
    total: float,
    rows: Mapping[str, Constraint],
    found: _Found,
) -> Result:
    decision, totals = found.decision, scenario.totals or {}
    scalars = {key_of(agent.id): share for agent, share in zip(agents, found.used, strict=True)}
    prices, steps = decision.prices or {}, scenario.steps
    sums = ((row, add_shares(row.terms(scalars)), prices.get(key)) for key, row in rows.items())
    groups, limits = row_results(sums, steps)
    short = decision.missed > 0 or (decision.missed < 0 and scenario.total_is == "exact")
    short = short or any(row.over or row.under for row in (*groups.values(), *limits.values()))
    short = short or bool(decision.unmet) or not decision.converged
    ids = {key: row.id for key, row in rows.items()} | {kind_row(kind): kind for kind in totals}
    allocations = Allocations(agents, partial(_allocation, agents, found, ids, steps))
    return Result(
        state="short" if short else "settled",
        total=None if scenario.total is None and total == scenario.numeric_total else total,
        allocated=add_shares(list(map(mul, map(_phases, agents), found.used))),
        cost=tidy(found.cost),
        price=decision.price,
        unit=scenario.unit,
        agents=allocations if found.lazy else dict(allocations),
        groups=groups,
        gap=decision.gap,
        site=scenario.is_site,
        ceiling=scenario.total_is == "ceiling",
        limits=limits,
        totals=totals,
        placed=found.placed,
        prices={kind: prices.get(kind_row(kind)) for kind in totals},
        unmet=[ids[key] for key in decision.unmet],
        blocking=[ids[key] for key in decision.blocking if short and key in ids],
        converged=decision.converged,
    )


def _allocation(
    agents: Sequence[Agent], found: _Found, ids: Mapping[str, str], steps: Steps, k: int
) -> Allocation:
    """The capacity that kinds use is a sum, which rounding may keep just off its limit."""
    agent, share, scalar = agents[k], found.share_of(k), found.used[k]
    seen = tidy(scalar) if agent.kinds else scalar
    limit = binding_limit(seen, *steps.within(agent.min, agent.max), can_stop=agent.can_stop)
    marginal = None if limit == "off" or agent.kinds else agent.marginal(scalar)
    allocation = Allocation(scalar, limit, agent.min, agent.max, marginal)
    return allocation.placed(
        agent.group, ids.get(found.bound_by[k] or ""), agent.phases, by_kind(share)
    )


def _phases(agent: Agent) -> float:
    return float(len(agent.phases)) if agent.phases else 1.0


def _cost(agent: Agent, share: Share) -> float:
    if agent.kinds:
        return math.fsum(kind.value(amount_of(share, name)) for name, kind in agent.kinds.items())
    return (_phases(agent) if isinstance(agent.cost, Fair) else 1.0) * agent.charge(used(share))
