"""Says what holds each share where it is, where rows overlap."""

from collections.abc import Mapping, Sequence

from apportion.model.constraints import TOTAL_ROW
from apportion.model.steps import Steps
from apportion.optimum.decimals import tidy
from apportion.optimum.fair.cuts import load_of, rows_of
from apportion.optimum.fair.lots import Allotment, Lot
from apportion.optimum.messages import Decision, Limits

_ROUNDING = 1e-11


def explain(
    lots: Sequence[Lot],
    limits: Limits,
    steps: Steps,
    shares: Sequence[float],
    gap: float | None,
    prices: Mapping[str, float] | None,
) -> Allotment:
    """A share is bound by the smallest row that has no room for its next move."""
    rows, step = rows_of(lots, limits), steps.size or 0.0
    loads, slack = {}, {}
    for key, (_, weights) in rows.items():
        loads[key] = load_of(weights, shares)
        slack[key] = _ROUNDING * sum(abs(weight * shares[k]) for k, weight in weights.items())
    lows = {key: low for key, (low, _) in limits.groups.items() if low is not None}
    order = {key: place for place, key in enumerate(rows)}

    def lacks(key: str, room: float, move: float) -> bool:
        return room < move - slack[key] if move else room <= slack[key]

    full: list[list[str]] = []  # for each lot, the rows that keep it down
    bound_by, margins = [], []
    for lot, share in zip(lots, shares, strict=True):
        low, high = steps.within(lot.min, lot.max)
        keys, off = sorted(lot.rows, key=order.__getitem__), lot.can_stop and not share
        rise = low if off else step
        down = [k for k in keys if lacks(k, rows[k][0] - loads[k], lot.rows[k] * rise)]
        up = [k for k in keys if k in lows and lacks(k, loads[k] - lows[k], lot.rows[k] * step)]
        full.append(down if share < high and low <= high else [])
        by = next((k for k in full[-1] + up * (share > low) if k != TOTAL_ROW), None)
        bound_by.append(by)
        if by is None and low < share < high and share:
            margins.append(share / lot.weight)
    placed, rounding = loads[TOTAL_ROW], slack[TOTAL_ROW]
    missed = (placed > limits.total + rounding) - (placed < steps.down(limits.total) - rounding)
    unmet = tuple(key for key, low in lows.items() if loads.get(key, 0) < low - slack.get(key, 0))
    blocking = {key for keys in full for key in keys if missed < 0 and key != TOTAL_ROW}
    for lot, keys in zip(lots, full, strict=True):
        blocking.update(keys if any(key in lot.rows for key in unmet) else ())
    price = tidy(max(margins, key=abs)) if margins and not missed else None
    decision = Decision(price, missed, gap, False, prices, unmet, tuple(sorted(blocking)))
    broken = any(load > rows[key][0] + slack[key] for key, load in loads.items())
    return Allotment(shares, bound_by, decision._replace(broken=broken))
