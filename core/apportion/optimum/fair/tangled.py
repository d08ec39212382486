"""Fair shares under rows so tangled that the search cannot afford them: relax, and round.

Many weighted limits across the same agents fill the simplex's rows with long numbers. The interior
point does not mind. Its answer is exact unless agents can stop or shares are in steps.
"""

from collections.abc import Sequence

from apportion.model.constraints import TOTAL_ROW
from apportion.model.steps import Steps
from apportion.optimum.coupled.central import solve_rows
from apportion.optimum.coupled.problem import Owner, SharedRow, Stretch, Variable
from apportion.optimum.decimals import tidy
from apportion.optimum.fair.cuts import load_of, lower, rows_of
from apportion.optimum.fair.lots import Allotment, Lot, rungs_of
from apportion.optimum.fair.reasons import explain
from apportion.optimum.messages import Decision, Limits

_MOST_RUNGS = 8  # each takes a solve; those after them go by cost
_ROUNDING = 1e-7


def allot_tangled(lots: Sequence[Lot], limits: Limits, steps: Steps) -> Allotment:
    rungs = rungs_of(lots)[::-1]
    rows = {key: SharedRow(low, high) for key, (low, high) in limits.groups.items()}
    rows[TOTAL_ROW] = SharedRow(None, limits.total, fill=True)
    solution = solve_rows([_owner(lot, steps, rungs[:_MOST_RUNGS]) for lot in lots], rows)
    if not solution.outcome.converged:
        failed = Decision(None, -1, None, converged=False)
        return Allotment(lower(lots, limits, steps), [None] * len(lots), failed)
    wished = [sum(values) for values in solution.values]
    exact = steps.size is None and not any(lot.can_stop for lot in lots)
    near = _ROUNDING * (steps.size or 0.0)
    held = [
        lot._replace(held=_at_most(lot, w + near, steps))
        for lot, w in zip(lots, wished, strict=True)
    ]
    shares = lower(held, limits, steps)
    if not exact:
        _top_up(lots, limits, steps, shares, wished)
    prices = {key: price for key, price in solution.outcome.prices.items() if key != TOTAL_ROW}
    gap = 0.0 if exact and len(rungs) <= _MOST_RUNGS else None
    return explain(lots, limits, steps, shares, gap, prices)


def _owner(lot: Lot, steps: Steps, rungs: Sequence[tuple[int, int]]) -> Owner:
    low, high = steps.within(lot.min, lot.max)
    counts = lot.rows[TOTAL_ROW]
    rate = counts / lot.weight
    sides = {1: [Stretch(max(low, 0.0), max(high, 0.0), 0.0, rate)]}
    if lot.can_stop and low > high:
        sides[1] = [Stretch(0.0, 0.0)]
    elif lot.can_stop:  # those that run start first, and no two tie, so that few are left half on
        order = (1 + (lot.place * 0.618) % 1 / 100) * (0.01 if lot.held > 0 else 0.5)
        sides[1].insert(0, Stretch(0.0, low, rate * low * order))
    elif low < 0:
        sides[-1] = [Stretch(min(low, high), min(high, 0.0), 0.0, rate)]
    return Owner(
        [
            Variable(cost, lot.rows, [counts * (rung == (lot.priority, side)) for rung in rungs])
            for side, cost in sides.items()
        ]
    )


def _at_most(lot: Lot, share: float, steps: Steps) -> float:
    low, high = steps.within(lot.min, lot.max)
    if lot.can_stop and min(tidy(share), high) < low:
        return 0.0
    return min(max(steps.down(tidy(share)), low), high)


def _top_up(
    lots: Sequence[Lot], limits: Limits, steps: Steps, shares: list[float], wished: Sequence[float]
) -> None:
    """Hand out what rounding has left: a notch to each, and then all that fits."""
    rooms = {key: high - load_of(row, shares) for key, (high, row) in rows_of(lots, limits).items()}
    order = sorted(range(len(lots)), key=lambda k: (-lots[k].priority, shares[k] - wished[k]))
    for by_notch in (True, False):
        for k in order:
            lot, share = lots[k], shares[k]
            most = share + min(rooms[key] / weight for key, weight in lot.rows.items())
            notch = max(share + (steps.size or 0.0), steps.up(lot.min))
            shares[k] = max(_at_most(lot, min(most, notch) if by_notch else most, steps), share)
            for key, weight in lot.rows.items():
                rooms[key] -= weight * (shares[k] - share)
    shares[:] = lower(
        [lot._replace(held=w) for lot, w in zip(lots, shares, strict=True)], limits, steps
    )
