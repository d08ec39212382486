"""Between agents and limits, and the solver's owners and rows. Nodes and `solve` share it."""

from collections.abc import Mapping, Sequence

from apportion.model.agent import Agent
from apportion.model.constraints import TOTAL_ROW, kind_row
from apportion.model.shares import Share, Shares, amount_of, used
from apportion.optimum.coupled.problem import Owner, SharedRow, Standing, Variable
from apportion.optimum.coupled.stretches import stretches_of
from apportion.optimum.messages import Decision, Limits


def owner_of(agent: Agent, column: Mapping[str, float], held: Share) -> Owner:
    """`column` has the weight of its share in each row, which with kinds is the capacity used."""
    if agent.kinds is None:
        low, high = (0.0, 0.0) if agent.is_kept_off else (agent.min, agent.max)
        cost = stretches_of(agent.cost, low, high, column.get(TOTAL_ROW, 1.0))
        return Owner([Variable(cost, column, held=used(held))])
    variables = [
        Variable(
            stretches_of(kind.cost, kind.min, kind.max),
            {kind_row(name): 1.0},
            use=kind.uses,
            held=amount_of(held, name),
        )
        for name, kind in agent.kinds.items()
    ]
    return Owner(variables, agent.max, column)


def share_of(agent: Agent, values: Sequence[float]) -> Share:
    if agent.kinds is None:
        return values[0]
    return Shares.of(agent.kinds, dict(zip(agent.kinds, values, strict=True)))


def rows_of(limits: Limits) -> dict[str, SharedRow]:
    """Totals are filled, whether they are exact or ceilings. With kinds, there is no one total."""
    rows = {
        key: SharedRow(None, high, fill=True) if key.startswith(TOTAL_ROW) else SharedRow(low, high)
        for key, (low, high) in limits.groups.items()
    }
    if not any(row.fill for row in rows.values()):
        rows[TOTAL_ROW] = SharedRow(None, limits.total, fill=True)
    return rows


def decision_of(outcome: Standing, limits: Limits) -> Decision:
    """A total's price is given as its marginal cost. A ceiling that is not reached is not unmet."""
    prices = {k: 0.0 - p if k.startswith(TOTAL_ROW) else p for k, p in outcome.prices.items()}
    unmet = [k for k in outcome.unmet if k != TOTAL_ROW and limits.groups[k][0] is not None]
    return Decision(
        price=prices.pop(TOTAL_ROW, None),
        missed=(TOTAL_ROW in outcome.over) - (TOTAL_ROW in outcome.unmet),
        gap=0.0 if outcome.converged else None,
        prices=prices,
        unmet=(*unmet, *(k for k in outcome.over if k != TOTAL_ROW and k.startswith(TOTAL_ROW))),
        blocking=tuple(key for key in outcome.blocking if not key.startswith(TOTAL_ROW)),
        converged=outcome.converged,
        broken=bool(outcome.over),
    )
