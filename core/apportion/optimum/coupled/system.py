"""One portion's share of the Newton system, with each owner's capacity row eliminated.

A piece moves by theta · (push − the change in what it pays). It pays the price of each of its rows,
and its owner's toll. A capacity is an equation with a slack piece, so its toll follows from the
prices, and only the shared rows are left for the root to solve.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations
from operator import mul

from apportion.optimum.coupled.problem import Owner, SharedRow, Stretch, Variable

# A min beyond this stands for "no limit", and says nothing of how large the values are.
FAR = 1e9


class Piece:
    """One stretch of a variable, at `x`.

    It is `s` above its low and `t` below its high, and `z` and `v` are those bounds' multipliers.
    They are kept apart from `x`, so that a far bound blurs nothing. `side` is -1 or 1 while it is
    put on a bound, and a `locked` one stays there.
    """

    def __init__(self, stretch: Stretch, gains: Mapping[int, float], reach: float) -> None:
        self.stretch, self.gains = stretch, gains
        self.low, self.high, self.slope, self.q, self.curve = stretch
        near = min(max(0.0, self.low), self.high)
        reach = max(reach, 1e-6 * abs(near))
        first, last = max(self.low, near - reach), min(self.high, near + reach)
        self.start, self.width = (first + last) / 2, last - first
        self.locked = not self.low < self.start < self.high
        self.x = self.kept = self.low if self.locked else self.start
        self.side, self.scale = 0, 0.0
        self.s = self.t = self.z = self.v = self.dx = self.dz = self.dv = 0.0
        self.theta = self.reduced = self.second_z = self.second_v = self.fill_loss = 0.0

    def marginal(self) -> float:
        """A curve's `q` is renewed too, as a secant over the last move."""
        if self.curve is None:
            return self.slope + self.q * self.x
        x = min(max(self.x, self.low), self.high)
        span = max(abs(self.dx) / 4, 1e-7 * min(self.width, abs(x) + 1e-3 * self.width))
        first, last = max(x - span, self.low), min(x + span, self.high)
        rise = self.curve(last) - self.curve(first)
        self.q = rise / (last - first) if rise > 0 else 0.0
        return self.curve(x)

    def put(self, side: int) -> None:
        self.side = side
        if side:
            self.x = self.high if side > 0 else self.low


class Line:
    """The pieces that have one column and one owner, and so pay alike."""

    def __init__(self, column: Mapping[str, float], use: float) -> None:
        self.column, self.use = sorted(column.items()), use
        self.pieces: list[Piece] = []
        self.free: list[Piece] = []  # those that are not locked
        self.joints: list[float] = []  # less these, the pieces add up to their variables
        self.theta = self.load = self.pays = 0.0

    def cost_at(self, prices: Mapping[str, float]) -> float:
        return sum([a * prices.get(key, 0.0) for key, a in self.column])


class Capacity:
    """An owner's own row. Its load is `over` it by so much, slack included."""

    def __init__(self, limit: float, lines: Sequence[Line], places: range) -> None:
        self.limit, self.lines, self.places = limit, lines, places
        self.toll = self.change = self.kept = self.over = self.give = 0.0


class System:
    def __init__(
        self, owners: Sequence[Owner], rows: Mapping[str, SharedRow], first_gain: int
    ) -> None:
        """The variables' gains count in the stages from `first_gain` on."""
        self.lines: list[Line] = []
        self.capacities: list[Capacity] = []
        self.variables: list[list[Piece]] = []
        self.reaches: list[float] = []
        self._rows, self._first_gain = rows, first_gain
        self._swaps: dict[tuple[Line, Line], list[tuple[str, float]]] = {}
        shared: dict[tuple[tuple[str, float], ...], Line] = {}
        for owner in owners:
            most = math.fsum(variable.use * variable.high for variable in owner.variables)
            if owner.capacity is not None and owner.capacity < most:
                self._add_capacity(owner, owner.capacity)
                continue
            for variable in owner.variables:
                column = owner.column_of(variable)
                if (key := tuple(column.items())) not in shared:
                    shared[key] = Line(column, 0.0)
                self._add(variable, shared[key], math.inf)
        self._plain = list(shared.values())
        self.lines += self._plain
        self.pieces = [piece for line in self.lines for piece in line.pieces]
        self._by_row: dict[str, tuple[list[int], list[float]]] = {}
        for place, line in enumerate(self.lines):
            for name, a in line.column:
                places, weights = self._by_row.setdefault(name, ([], []))
                places.append(place)
                weights.append(a)

    def by_row(self, *amounts: Sequence[float]) -> dict[str, list[float]]:
        """What each list of amounts, by line, puts on each row."""
        getters = [amount.__getitem__ for amount in amounts]
        return {
            key: [math.fsum(map(mul, weights, map(get, places))) for get in getters]
            for key, (places, weights) in self._by_row.items()
        }

    def charge(self, prices: Mapping[str, float]) -> list[float]:
        """Work out what each line pays, and return the lines' loads."""
        for line in self.lines:
            line.pays = line.cost_at(prices)
            line.load = math.fsum([piece.x for piece in line.pieces] + line.joints)
        for own in self.capacities:
            own.over = -own.limit
            for line in own.lines:
                line.pays += line.use * own.toll
                own.over += line.use * line.load
        return [line.load for line in self.lines]

    def matrix(self) -> dict[str, dict[str, float]]:
        """A(Θ − ΘuuᵀΘ/uᵀΘu)Aᵀ, once the lines have their thetas."""
        matrix: dict[str, dict[str, float]] = {key: {} for key in self._by_row}
        for line in self._plain:
            _add_square(matrix, line.column, line.theta)
        for own in self.capacities:
            # As a sum of squares over pairs, so that a huge theta cancels nothing.
            lines = [line for line in own.lines if line.theta]
            own.give = sum([line.theta * line.use * line.use for line in lines])
            for one, other in combinations(lines, 2):
                if (column := self._swaps.get((one, other))) is None:
                    column = self._swaps[one, other] = _swap(one, other)
                _add_square(matrix, column, one.theta * other.theta / own.give)
        return matrix

    def flows(self, pushes: list[float], *, mend: bool) -> list[float]:
        """How far lines move by these pushes, within capacities. `mend` removes what is over."""
        for own in self.capacities:
            over = own.over * mend + sum([self.lines[k].use * pushes[k] for k in own.places])
            own.change = over / own.give if own.give else 0.0
            for k, line in zip(own.places, own.lines, strict=True):
                pushes[k] -= line.theta * line.use * own.change
        return pushes

    def changes(self, pushes: Iterable[float], prices: Mapping[str, float]) -> list[float]:
        """How much more each line pays, if the rows' prices change by so much."""
        more = [line.cost_at(prices) for line in self.lines]
        rest = zip(pushes, self.lines, more, strict=True)
        self.flows([push - line.theta * extra for push, line, extra in rest], mend=True)
        for own in self.capacities:
            for k, line in zip(own.places, own.lines, strict=True):
                more[k] += line.use * own.change
        return more

    def _add_capacity(self, owner: Owner, limit: float) -> None:
        least = math.fsum(variable.use * variable.low for variable in owner.variables)
        room, first = limit - least, len(self.lines)
        for variable in owner.variables:
            self.lines.append(Line(owner.column_of(variable), variable.use))
            self._add(variable, self.lines[-1], abs(limit) / variable.use)
        lines = self.lines[first:]
        if room <= 1e-14 * abs(limit):
            for piece in (piece for line in lines for piece in line.pieces):
                piece.locked, piece.x = True, piece.low
            limit = least
        slack = Line({}, 1.0)
        slack.pieces.append(Piece(Stretch(0.0, 2 * max(limit - least, 0.0)), {}, room))
        self.lines.append(slack)
        self.capacities.append(Capacity(limit, [*lines, slack], range(first, len(self.lines))))

    def _add(self, variable: Variable, line: Line, reach: float) -> None:
        """Its `reach` is how large it may turn out, which a far limit does not tell."""
        for key, a in line.column:
            if key in self._rows:
                reach = min(reach, abs(self._rows[key].max / a))
        reach = reach + (abs(variable.low) if abs(variable.low) < FAR else 0.0) or 1.0
        gains = dict(enumerate(variable.gains, self._first_gain))
        pieces = [Piece(stretch, gains, reach) for stretch in variable.cost]
        line.pieces += pieces
        line.joints += [-piece.low for piece in pieces[1:]]
        self.variables.append(pieces)
        self.reaches.append(reach)


def _swap(one: Line, other: Line) -> list[tuple[str, float]]:
    """What rows see when an owner gives up some of one line for as much capacity of another."""
    column = {key: a * other.use for key, a in one.column}
    for key, a in other.column:
        column[key] = column.get(key, 0.0) - a * one.use
    return sorted(column.items())


def _add_square(
    matrix: dict[str, dict[str, float]], column: Sequence[tuple[str, float]], factor: float
) -> None:
    if factor:
        for k, (key, a) in enumerate(column):
            into, scaled = matrix[key], a * factor
            for other, b in column[k:]:
                into[other] = into.get(other, 0.0) + scaled * b
