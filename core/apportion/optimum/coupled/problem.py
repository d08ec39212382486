"""A convex problem with rows that overlap, as its solver reads it.

The aims, in order: break no max; meet the rows' minimums as far as can be; put the most load on the
rows that are to be filled; make the most of each of the variables' gains; and cost the least.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple


class SharedRow(NamedTuple):
    """min ≤ Σ weight · value ≤ max. A total is a row to `fill`."""

    min: float | None
    max: float
    fill: bool = False


class Stretch(NamedTuple):
    """From `low` to `high` the marginal cost is slope + curvature · value, or a smooth `curve`."""

    low: float
    high: float
    slope: float = 0.0
    curvature: float = 0.0
    curve: Callable[[float], float] | None = None


class Variable(NamedTuple):
    """Its `cost` has stretches that join, from its min to its max. Weights are above 0.

    A unit of it takes `use` of its owner's capacity. It keeps what it has `held` if solving fails.
    """

    cost: Sequence[Stretch]
    column: Mapping[str, float]
    gains: Sequence[float] = ()
    use: float = 1.0
    held: float = 0.0

    @property
    def low(self) -> float:
        return self.cost[0].low

    @property
    def high(self) -> float:
        return self.cost[-1].high


class Owner(NamedTuple):
    """Variables that use one `capacity`. What they use of it counts in the rows of `column`."""

    variables: Sequence[Variable]
    capacity: float | None = None
    column: Mapping[str, float] = {}

    def column_of(self, variable: Variable) -> Mapping[str, float]:
        if not self.column:
            return variable.column
        return {**variable.column, **{key: a * variable.use for key, a in self.column.items()}}


class Standing(NamedTuple):
    """What is known of the rows, by key.

    `prices` are the multipliers of the least cost for the load that is placed: above 0 where a max
    binds, and minus the marginal cost for a total. A row with no room for any choice has none.
    `unmet` rows are below their min, or not filled, and the `blocking` ones are why. Rows are
    `over` where the variables' minimums alone pass their max.
    """

    converged: bool
    prices: Mapping[str, float]
    loads: Mapping[str, float]
    unmet: Sequence[str]
    blocking: Sequence[str]
    over: Sequence[str]
