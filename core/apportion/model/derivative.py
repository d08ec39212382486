"""Whether a user's derivative is that of their cost.

Between two shares, a convex cost rises by no less than the first one's derivative says, and by no
more than the second one's. That holds at kinks too, and needs no small differences. Over a run of
samples a wrong derivative's error adds up, and noise in the cost does not.
"""

import math
from collections.abc import Callable, Iterator
from itertools import pairwise

from apportion.model.errors import CostError

_PIECES = 48
_SLOPE_SLACK = 0.01  # a derivative may be off by this part of itself
_COST_SLACK = 1e-3  # and a cost by this part of all that it varies
_NEAR = (1e9, 1e6, 1e3, 10.0)
_FAR = 1e4

_Function = Callable[[float], float]


def check_derivative(cost: _Function, derivative: _Function, low: float, high: float) -> None:
    """Raise CostError, naming a share, if they disagree between two limits beyond all noise."""
    for start, end in _ranges(low, high):
        shares = [*(start + (end - start) * k / _PIECES for k in range(_PIECES)), end]
        if len(set(shares)) < len(shares):
            continue
        costs, slopes = [cost(w) for w in shares], [derivative(w) for w in shares]
        if min(costs) == max(costs) and (start, end) != (low, high):
            continue  # a cost that is rounded may not move at all in so small a part
        if (k := _worst_piece(shares, costs, slopes)) is not None:
            middle = (shares[k] + shares[k + 1]) / 2
            slope = (costs[k + 1] - costs[k]) / (shares[k + 1] - shares[k])
            raise CostError(
                f"the derivative does not match the cost: at w = {middle:g} the derivative "
                f"function gives {derivative(middle):.4g}, but the cost's slope is {slope:.4g}"
            )


def _ranges(low: float, high: float) -> Iterator[tuple[float, float]]:
    """All of it. Where a limit is far, also the parts near 0, in which the shares will lie."""
    yield low, high
    rest = min(max(low, 0.0), high)
    for reach in _NEAR:
        if high - low > _FAR * reach:
            yield max(rest - reach, low), min(rest + reach, high)


def _worst_piece(shares: list[float], costs: list[float], slopes: list[float]) -> int | None:
    """Where the cost strays most, within a run of pieces over which it strays beyond its noise."""
    rises = [after - before for before, after in pairwise(costs)]
    # True rises and slopes never fall, so whatever they do fall by is noise.
    noise = 4 * _largest_fall(rises) + _COST_SLACK * (max(costs) - min(costs))
    noise += 16 * math.ulp(max(map(abs, costs)))
    wobble = 2 * _largest_fall(slopes)
    for sign, bounds in ((1, slopes[1:]), (-1, slopes[:-1])):
        strayed, worst = 0.0, (0.0, 0)
        for k, (rise, bound) in enumerate(zip(rises, bounds, strict=True)):
            width = shares[k + 1] - shares[k]
            excess = sign * (rise - bound * width) - (_SLOPE_SLACK * abs(bound) + wobble) * width
            strayed = max(strayed + excess, 0.0)
            worst = max(worst, (excess, k)) if strayed else (0.0, 0)
            if strayed > noise:
                return worst[1]
    return None


def _largest_fall(numbers: list[float]) -> float:
    return max(0.0, *(before - after for before, after in pairwise(numbers)))
