"""States each kind of cost as stretches, on each of which the marginal cost is smooth."""

import math
from collections.abc import Callable
from itertools import pairwise

from apportion.model.costs import Cost, Custom, Exponential, Fair, Piecewise, Polynomial
from apportion.optimum.coupled.problem import Stretch

_SAMPLES, _MAX_KINKS = 32, 64


def stretches_of(cost: Cost, low: float, high: float, phases: float = 1.0) -> list[Stretch]:
    """A fair cost counts once for each of the `phases`."""
    if low == high:
        return [Stretch(low, high)]
    if isinstance(cost, Fair):
        return [Stretch(low, high, 0.0, phases / cost.weight)]
    if isinstance(cost, Polynomial):
        return [Stretch(low, high, cost.c1, 2 * cost.c2)]
    if isinstance(cost, Piecewise):
        edges = [low, *(w for w, _ in cost.points[1:-1] if low < w < high), high]
        return [Stretch(a, b, cost.marginal(a, low, high)) for a, b in pairwise(edges)]
    if not isinstance(cost, Exponential | Custom):
        return [Stretch(low, high, cost.b - cost.a * low, cost.a)]

    def curve(first: float, last: float) -> Callable[[float], float]:
        """At a kink, each side keeps its own slope."""
        first = first if first == low else math.nextafter(first, last)
        last = last if last == high else math.nextafter(last, first)
        return lambda w: cost.marginal(min(max(w, first), last), low, high)

    kinks = _kinks(curve(low, high), low, high) if isinstance(cost, Custom) else []
    return [Stretch(a, b, curve=curve(a, b)) for a, b in pairwise([low, *kinks, high])]


def _kinks(slope: Callable[[float], float], low: float, high: float) -> list[float]:
    """Where a user's derivative jumps. Newton's method would go to and fro across those."""
    edges = [*(low + (high - low) * k / _SAMPLES for k in range(_SAMPLES)), high]
    spans, kinks = list(pairwise(edges)), set[float]()
    while spans and len(kinks) < _MAX_KINKS:
        first, last = spans.pop()
        if (jump := _jump(slope, first, last)) is not None:
            kinks.add(min(jump, key=lambda w: len(repr(w))))
            spans += [(first, jump[0]), (jump[1], last)]
    return sorted(kinks - {low, high})


def _jump(slope: Callable[[float], float], a: float, b: float) -> tuple[float, float] | None:
    """Follow the half that rises more, until the rise is gone or lies between two neighbours."""
    at_a, at_b = slope(a), slope(b)
    least = 1e-6 * (at_b - at_a) + 1e-9 * max(abs(at_a), abs(at_b))
    while at_b - at_a > least:
        middle = 0.0 if a < 0 < b else (a + b) / 2
        if not a < middle < b:
            return a, b
        at = slope(middle)
        if at - at_a > at_b - at:
            b, at_b = middle, at
        else:
            a, at_a = middle, at
    return None
