"""The kinds of cost. Each gives its value, its marginal cost, and its supply curve in segments.

Every method takes the agent's limits, because the paper's forms are written in terms of them.
"""

import math
from bisect import bisect_right
from collections.abc import Callable
from functools import cached_property, partial
from itertools import accumulate, pairwise
from typing import Annotated, Literal, NamedTuple, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from apportion.model.derivative import check_derivative
from apportion.model.errors import CostError
from apportion.model.fields import Model, Number
from apportion.model.slopes import SLOPE_ROUNDING, Slopes, noise_floor, slopes_of

MAX_PRICE = 1e100
MAX_POINTS = 1000
MAX_PRIORITY = 1_000_000

# Past this exponent the exponential goes on straight. Only the replicator gets that far.
_MAX_EXPONENT = 50.0
_CUSTOM_SAMPLES = 16


def _convex(coefficient: float) -> float:
    if coefficient < 0:
        raise ValueError(f"{coefficient:g} is negative, so the cost is not convex")
    return coefficient


Curvature = Annotated[Number, AfterValidator(_convex)]


class Segment(NamedTuple):
    """The load grows by `width` while the price goes from `start` to `end`.

    It grows linearly in the price, or in its logarithm. Equal prices make a jump.
    """

    start: float
    end: float
    width: float
    logarithmic: bool = False


class Exponential(Model):
    """a·exp((w − min) / (max − min)). A fixed agent costs a."""

    kind: Literal["exponential"] = "exponential"
    a: Curvature
    """The cost at the agent's min."""

    def value(self, w: float, low: float, high: float) -> float:
        exponent = (w - low) / (high - low) if high > low else 0.0
        beyond = max(exponent - _MAX_EXPONENT, 0.0)
        return self.a * math.exp(min(exponent, _MAX_EXPONENT)) * (1 + beyond)

    def marginal(self, w: float, low: float, high: float) -> float:
        if high == low:
            return 0.0
        return self.a / (high - low) * math.exp(min((w - low) / (high - low), _MAX_EXPONENT))

    def segments(self, low: float, high: float) -> list[Segment]:
        start = self.a / (high - low)
        return [Segment(start, start * math.e, high - low, logarithmic=start > 1 / MAX_PRICE)]


class Quadratic(Model):
    """a/2·(w − min)² + b·w"""

    kind: Literal["quadratic"] = "quadratic"
    a: Curvature
    """The curvature."""
    b: Number
    """The marginal cost at the agent's min."""

    def value(self, w: float, low: float, high: float) -> float:
        return self.a / 2 * (w - low) * (w - low) + self.b * w

    def marginal(self, w: float, low: float, high: float) -> float:
        return self.a * (w - low) + self.b

    def segments(self, low: float, high: float) -> list[Segment]:
        return [Segment(self.b, self.marginal(high, low, high), high - low)]


class Polynomial(Model):
    """c2·w² + c1·w + c0"""

    kind: Literal["polynomial"] = "polynomial"
    c2: Curvature = 0.0
    """The factor of w²."""
    c1: Number = 0.0
    """The factor of w."""
    c0: Number = 0.0
    """The constant, paid while the agent runs."""

    def value(self, w: float, low: float, high: float) -> float:
        return (self.c2 * w + self.c1) * w + self.c0

    def marginal(self, w: float, low: float, high: float) -> float:
        return 2 * self.c2 * w + self.c1

    def segments(self, low: float, high: float) -> list[Segment]:
        return [Segment(self.marginal(low, low, high), self.marginal(high, low, high), high - low)]


class Piecewise(Model):
    """Straight lines through `[w, cost]` points, going on past both ends."""

    kind: Literal["piecewise"] = "piecewise"
    points: tuple[tuple[Number, Number], ...] = Field(min_length=2, max_length=MAX_POINTS)
    """Pairs `[w, cost]`, by rising w. No slope may fall."""

    @field_validator("points", mode="before")
    @classmethod
    def _take_lists(cls, points: object) -> object:
        """Within an agent, a message's arrays come as lists, which a strict reader would refuse."""
        if not isinstance(points, list):
            return points
        return tuple(tuple(point) if isinstance(point, list) else point for point in points)

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        for (before, _), (after, _) in pairwise(self.points):
            if after <= before:
                raise ValueError(f"points must rise in w, but {after:g} follows {before:g}")
        for (x0, y0), (x1, y1) in pairwise(self.points):
            if abs(y1 - y0) > MAX_PRICE * (x1 - x0):
                raise ValueError(f"the slope after w = {x0:g} is steeper than {MAX_PRICE:g}")
        _ = self.slopes  # finding them refuses a cost that is not convex
        return self

    @cached_property
    def slopes(self) -> Slopes:
        return slopes_of(self.points)

    @cached_property
    def _kinks(self) -> list[float]:
        return [w for w, _ in self.points[1:-1]]

    def value(self, w: float, low: float, high: float) -> float:
        piece = bisect_right(self._kinks, w)
        x, y = self.points[piece]
        return y + self.slopes.lines[piece] * (w - x)

    def marginal(self, w: float, low: float, high: float) -> float:
        """At a kink, the slope to the right; at the upper limit, the one to the left."""
        inside = math.nextafter(w, -math.inf) if w == high > low else w
        return self.slopes.prices[bisect_right(self._kinks, inside)]

    def segments(self, low: float, high: float) -> list[Segment]:
        edges = [low, *(w for w in self._kinks if low < w < high), high]
        prices = [self.slopes.prices[bisect_right(self._kinks, w)] for w in edges[:-1]]
        return [Segment(p, p, b - a) for p, (a, b) in zip(prices, pairwise(edges), strict=True)]


class Fair(Model):
    """w² / (2·weight), so that equals share by weight. A higher priority is served first."""

    kind: Literal["fair"] = "fair"
    weight: Annotated[Number, Field(ge=1e-9)] = 1.0
    """Equal priorities share in proportion to it."""
    priority: int = Field(default=0, ge=-MAX_PRIORITY, le=MAX_PRIORITY)
    """A higher one leaves 0 first, in either direction, whatever that costs."""

    def value(self, w: float, low: float, high: float) -> float:
        return w * w / (2 * self.weight)

    def marginal(self, w: float, low: float, high: float) -> float:
        return w / self.weight

    def segments(self, low: float, high: float) -> list[Segment]:
        return [Segment(low / self.weight, high / self.weight, high - low)]


class Custom(Model):
    """Any convex cost, as two functions of the share: the cost, and its derivative.

    They are called only with shares within the agent's limits. Outside, the cost goes on straight.
    """

    kind: Literal["custom"] = "custom"
    cost: Callable[[float], float]
    derivative: Callable[[float], float]

    def value(self, w: float, low: float, high: float) -> float:
        inside = min(max(w, low), high)
        return _call(self.cost, "cost", inside) + self.marginal(w, low, high) * (w - inside)

    def marginal(self, w: float, low: float, high: float) -> float:
        return _call(self.derivative, "derivative", min(max(w, low), high))

    def segments(self, low: float, high: float) -> list[Segment]:
        """A sketch from samples: good for a first guess at the price, and no more."""
        width = (high - low) / _CUSTOM_SAMPLES
        shares = [*(low + k * width for k in range(_CUSTOM_SAMPLES)), high]
        slopes = [self.marginal(w, low, high) for w in shares]
        prices, noise = list(accumulate(slopes, max)), noise_floor(slopes)
        for w, slope, price in zip(shares, slopes, prices, strict=True):
            if price - slope > SLOPE_ROUNDING * abs(price) + noise:
                raise CostError(f"the cost is not convex: its derivative falls before w = {w:g}")
        return [Segment(start, end, width) for start, end in pairwise(prices)]

    def check(self, low: float, high: float) -> None:
        """Raise CostError if a function fails, is not convex, or does not match the other."""
        self.value(low, low, high)
        self.segments(low, high)
        cost = partial(_call, self.cost, "cost")
        check_derivative(cost, partial(_call, self.derivative, "derivative"), low, high)


def _call(function: Callable[[float], float], role: str, w: float) -> float:
    try:
        result = float(function(w))
    except Exception as error:
        raise CostError(f"the {role} function failed at w = {w:g}: {error!r}") from error
    if not abs(result) <= MAX_PRICE:
        raise CostError(f"the {role} function gave {result} at w = {w:g}")
    return result


WrittenCost = Annotated[
    Exponential | Quadratic | Polynomial | Piecewise | Fair, Field(discriminator="kind")
]
"""A cost that a file or a message can hold."""

Cost = Annotated[
    Exponential | Quadratic | Polynomial | Piecewise | Fair | Custom, Field(discriminator="kind")
]
