"""A portion's values as they are handed out: tidy, within their limits, and cut until rows hold.

Rounding never leaves a row over its max. So under 0.3, values of 0.1 and 0.2 end just below those.
"""

import math
import sys
from collections.abc import Iterable, Mapping, Sequence

from apportion.optimum.coupled.messages import Cut, Usage, add_usage
from apportion.optimum.coupled.problem import Owner, SharedRow, Variable

ALL = 2  # the last tier


def cuts_for(
    usage: Mapping[str, Usage], rows: Mapping[str, SharedRow], *, evenly: bool
) -> dict[str, Cut]:
    cuts = {k: _cut(usage[k], row.max, evenly=evenly) for k, row in rows.items() if k in usage}
    return {key: cut for key, cut in cuts.items() if cut}


def _cut(usage: Usage, limit: float, *, evenly: bool = False) -> Cut | None:
    """What brings a row within its limit, whichever way the products and differences round.

    Unless it is to fall `evenly` on all, it spares values that are on a limit or short decimals.
    """
    if usage.load <= limit or not usage.spare[ALL]:
        return None
    need = (usage.load - limit) * (1 + 1e-14) + 4 * sys.float_info.epsilon * usage.size
    tiers = (tier for tier in range(0 if evenly else ALL) if usage.spare[tier] > 1e3 * need)
    tier = next(tiers, ALL)
    return Cut(tier, min(need / usage.spare[tier], 1.0))


def usage_of(owners: Sequence[Owner], values: Sequence[Sequence[float]]) -> dict[str, Usage]:
    """Each term is rounded just as it is when a row is checked from the shares."""
    terms: dict[str, list[Usage]] = {}
    for owner, own in zip(owners, values, strict=True):
        parts = [_usage(variable, x) for variable, x in zip(owner.variables, own, strict=True)]
        columns = [variable.column for variable in owner.variables]
        if owner.column:
            parts.append(_used(owner, own))
            columns.append(owner.column)
        for part, column in zip(parts, columns, strict=True):
            for key, a in column.items():
                terms.setdefault(key, []).append(_times(part, a))
    return {key: add_usage(parts) for key, parts in terms.items()}


def fitted(owner: Owner, values: Iterable[float]) -> list[float]:
    """The values within their own limits and the owner's capacity."""
    pairs = zip(owner.variables, values, strict=True)
    found = [min(x, v.high) if x > v.low else v.low for v, x in pairs]
    if owner.capacity is not None and (cut := _cut(_used(owner, found), owner.capacity)):
        return [_lowered(v, x, [cut]) for v, x in zip(owner.variables, found, strict=True)]
    return found


def after_cuts(owner: Owner, values: Sequence[float], cuts: Mapping[str, Cut]) -> list[float]:
    return [
        _lowered(variable, x, [cuts[key] for key in owner.column_of(variable) if key in cuts])
        for variable, x in zip(owner.variables, values, strict=True)
    ]


def _lowered(variable: Variable, x: float, cuts: Iterable[Cut]) -> float:
    part = max((cut.part for cut in cuts if cut.tier >= _tier(variable, x)), default=0.0)
    if not part or x <= variable.low:
        return max(x, variable.low)
    lower = math.nextafter(x - part * (x - variable.low), -math.inf)
    return max(lower, variable.low) if part < 1 else variable.low


def _tier(variable: Variable, x: float) -> int:
    return ALL if x in (variable.low, variable.high) else int(float(f"{x:.10g}") == x)


def _usage(variable: Variable, x: float) -> Usage:
    tier, spare = _tier(variable, x), max(x - variable.low, 0.0)
    return Usage(x, 0.0, abs(x), (spare * (tier == 0), spare * (tier <= 1), spare))


def _used(owner: Owner, values: Sequence[float]) -> Usage:
    pairs = zip(owner.variables, values, strict=True)
    return add_usage([_times(_usage(variable, x), variable.use) for variable, x in pairs])


def _times(usage: Usage, a: float) -> Usage:
    load, rest, size, spare = usage
    if a == 1 and not rest:
        return usage
    return Usage(a * load, 0.0, a * size, (a * spare[0], a * spare[1], a * spare[2]))
