"""Solves a site in one place, by the method and the code that its nodes would use."""

import math
from collections.abc import Mapping, Sequence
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
from apportion.model.shares import Share, amount_of, by_kind, used
from apportion.model.steps import Steps
from apportion.optimum.commitment.bidder import Bidder
from apportion.optimum.coupled.agents import decision_of, owner_of, rows_of, share_of
from apportion.optimum.coupled.central import solve_rows
from apportion.optimum.decimals import add_shares, tidy
from apportion.optimum.fair.allot import allot
from apportion.optimum.fair.lots import Lot
from apportion.optimum.messages import Decision, Limits
from apportion.optimum.tree.local import negotiate


class _Found(NamedTuple):
    shares: Sequence[Share]
    bound_by: Sequence[str | None]
    decision: Decision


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
    holds = [(held or {}).get(agent.id, 0.0) for agent in agents]
    found = _find(scenario, agents, rows, Limits(total, bounds), holds)
    return _result(scenario, agents, total, rows, found)


def _find(
    scenario: Scenario,
    agents: Sequence[Agent],
    rows: Mapping[str, Constraint],
    limits: Limits,
    holds: Sequence[float],
) -> _Found:
    steps, fair = scenario.steps, all(isinstance(agent.cost, Fair) for agent in agents)
    by_lots = fair and any(a.can_stop for a in agents) and not any(a.is_consumer for a in agents)
    if not scenario.overlaps and not by_lots:
        bidders = [Bidder(agent, k, holds[k], steps) for k, agent in enumerate(agents)]
        homes = [scenario.nesting.chain(agent.group) for agent in agents]
        decision = negotiate(bidders, homes, limits, steps)
        return _Found([b.best for b in bidders], [b.by for b in bidders], decision)
    weights = columns_of(rows)
    columns = [
        ({} if a.kinds else {TOTAL_ROW: _phases(a)}) | weights.get(key_of(a.id), {}) for a in agents
    ]
    if fair and not scenario.totals:
        lots = [_lot(a, k, holds[k], steps, columns[k]) for k, a in enumerate(agents)]
        return _Found(*allot(lots, limits, steps, overlap=scenario.overlaps))
    solution = solve_rows(list(map(owner_of, agents, columns, holds)), rows_of(limits))
    shares = list(map(share_of, agents, solution.values))
    return _Found(shares, solution.bound_by, decision_of(solution.outcome, limits))


def _lot(agent: Agent, place: int, held: float, steps: Steps, rows: Mapping[str, float]) -> Lot:
    assert isinstance(agent.cost, Fair)
    ends = (0.0, 0.0) if agent.is_kept_off else steps.within(agent.min, agent.max)
    can_stop = agent.can_stop and ends[0] > 0
    return Lot(place, *ends, can_stop, agent.cost.weight, agent.priority, held, rows)


def _result(
    scenario: Scenario,
    agents: Sequence[Agent],
    total: float,
    rows: Mapping[str, Constraint],
    found: _Found,
) -> Result:
    shares, decision, totals = found.shares, found.decision, scenario.totals or {}
    scalars = {key_of(agent.id): used(share) for agent, share in zip(agents, shares, strict=True)}
    prices, steps = decision.prices or {}, scenario.steps
    sums = ((row, add_shares(row.terms(scalars)), prices.get(key)) for key, row in rows.items())
    groups, limits = row_results(sums, steps)
    short = decision.missed > 0 or (decision.missed < 0 and scenario.total_is == "exact")
    short = short or any(row.over or row.under for row in (*groups.values(), *limits.values()))
    short = short or bool(decision.unmet) or not decision.converged
    ids = {key: row.id for key, row in rows.items()} | {kind_row(kind): kind for kind in totals}
    return Result(
        state="short" if short else "settled",
        total=None if scenario.total is None and total == scenario.numeric_total else total,
        allocated=add_shares([_phases(a) * used(s) for a, s in zip(agents, shares, strict=True)]),
        cost=tidy(math.fsum(map(_cost, agents, shares))),
        price=decision.price,
        unit=scenario.unit,
        agents={
            agent.id: _allocation(agent, share, ids.get(by or ""), steps)
            for agent, share, by in zip(agents, shares, found.bound_by, strict=True)
        },
        groups=groups,
        gap=decision.gap,
        site=scenario.is_site,
        ceiling=scenario.total_is == "ceiling",
        limits=limits,
        totals=totals,
        placed={kind: add_shares([amount_of(share, kind) for share in shares]) for kind in totals},
        prices={kind: prices.get(kind_row(kind)) for kind in totals},
        unmet=[ids[key] for key in decision.unmet],
        blocking=[ids[key] for key in decision.blocking if short and key in ids],
        converged=decision.converged,
    )


def _allocation(agent: Agent, share: Share, bound_by: str | None, steps: Steps) -> Allocation:
    """The capacity that kinds use is a sum, which rounding may keep just off its limit."""
    scalar = used(share)
    seen = tidy(scalar) if agent.kinds else scalar
    limit = binding_limit(seen, *steps.within(agent.min, agent.max), can_stop=agent.can_stop)
    marginal = None if limit == "off" or agent.kinds else agent.marginal(scalar)
    allocation = Allocation(scalar, limit, agent.min, agent.max, marginal)
    return allocation.placed(agent.group, bound_by, agent.phases, by_kind(share))


def _phases(agent: Agent) -> float:
    return float(len(agent.phases)) if agent.phases else 1.0


def _cost(agent: Agent, share: Share) -> float:
    if agent.kinds:
        return math.fsum(kind.value(amount_of(share, name)) for name, kind in agent.kinds.items())
    return (_phases(agent) if isinstance(agent.cost, Fair) else 1.0) * agent.charge(used(share))
