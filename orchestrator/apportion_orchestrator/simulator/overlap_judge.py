"""Judges an answer where rows overlap, by a method that shares nothing with the solvers.

It solves no such problem. It starts at the answer, and asks a small simplex for the move that gains
most in one aim and loses in none before it. Costs are convex, so their slopes at the answer bound
what any move can save: that is the duality gap under the best prices. Where agents can stop or
shares are whole steps, it also tries every choice, if there are few.
"""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from apportion.model.agent import Agent
from apportion.model.costs import Fair
from apportion.model.kinds import Kind
from apportion_orchestrator.simulator.ledger import EVERYBODY

_MOST_CHOICES = 50_000
_PIVOT = 1e-10

_Array = NDArray[np.float64]


class Holding(NamedTuple):
    """An agent's share, or that of one of a robot's kinds, with its weight in each row."""

    name: str
    share: float
    terms: Agent | Kind
    weights: Mapping[str, float]

    @property
    def can_stop(self) -> bool:
        return isinstance(self.terms, Agent) and self.terms.can_stop

    @property
    def times(self) -> float:
        """A fair cost counts once for each phase."""
        fair = isinstance(self.terms, Agent) and type(self.terms.cost) is Fair
        return self.weights[EVERYBODY] if fair else 1.0

    def cost(self, share: float) -> float:
        return 0.0 if self.can_stop and share == 0 else self.times * self.terms.value(share)

    def slope(self, side: int) -> float:
        """Just above its share, or just below, since a cost may have a kink there."""
        near = self.share + side * 1e-7 * (1 + abs(self.share))
        return self.times * self.terms.marginal(min(max(near, self.terms.min), self.terms.max))


class Bounds(NamedTuple):
    """What is left of a row for the members. A `total` is to be filled, even without a `low`.

    One that is an agent's `own` is never named as the reason for a shortfall.
    """

    low: float
    high: float
    total: bool = False
    own: bool = False


class OverlapJudge:
    def __init__(
        self, holdings: Sequence[Holding], rows: Mapping[str, Bounds], step: float | None
    ) -> None:
        self._holdings, self._keys, self._step = holdings, list(rows), step
        self._shares = shares = np.array([each.share for each in holdings])
        self._matrix = np.array([[each.weights.get(r, 0.0) for each in holdings] for r in rows])
        self._loads, self._noise = self._matrix @ shares, 1e-9 * max(np.abs(shares).sum(), 1.0)
        bounds = map(np.array, zip(*rows.values(), strict=True))
        self._lows, self._highs, self._totals, self._own = bounds
        self._wanted = np.where(self._totals, self._highs, self._lows)
        self._mins = np.array([-self._down(-each.terms.min) for each in holdings])
        self._maxs = np.array([self._down(each.terms.max) for each in holdings])
        self._stoppers = np.array([each.can_stop for each in holdings])
        self._mins = np.where(self._stoppers, self._mins, np.minimum(self._mins, self._maxs))
        self._off = self._stoppers & (shares == 0)
        ranks = np.array([getattr(each.terms.cost, "priority", 0) for each in holdings])
        counts = np.array([each.weights[EVERYBODY] for each in holdings])
        self._ranks = [counts * (ranks == rank) for rank in sorted(set(ranks), reverse=True)[:-1]]

    @property
    def is_short(self) -> bool:
        lows = np.where(self._totals, list(map(self._down, self._lows)), self._lows)
        return bool((np.maximum(lows - self._loads, self._loads - self._highs) > self._noise).any())

    def fault(self, gap: float | None, prices: Mapping[str, float]) -> str | None:
        """What is wrong with the answer, or None. `prices` are what a unit of each row costs."""
        faults = [self._broken_limits(), self._free_gains()]
        faults += [self._better_moves(prices) if self._step is None else self._unequal(self._step)]
        if gap is not None and (self._step or self._stoppers.any()):
            faults.append(self._better_choices(gap))
        return next((fault for some in faults for fault in some), None)

    def wrong_reason(self, blocking: Collection[str]) -> str | None:
        """Rows that are named as why something is not met must be full, and be reason enough.

        So without the max of every other group and limit, no more could be met.
        """
        matrix, widths, above, below = self._moves()
        named = np.array([row in blocking for row in self._keys])
        unmet, whole = below < -self._noise, self._step or self._stoppers.any()
        starts = np.where(self._off, self._mins, self._step or 0.0)
        if (idle := named & (above > (self._matrix * starts).max(1) + 100 * self._noise)).any():
            return f"{self._keys[idle.argmax()]} is named as blocking, and has room"
        if whole or (above < -self._noise).any():
            return None
        room = np.concatenate([np.where(named | self._totals | self._own, above, math.inf), below])
        if (
            _most(matrix[unmet].sum(0), np.vstack([matrix, -matrix]), room, widths)
            > 1e3 * self._noise
        ):
            return f"{sorted(blocking)} are named as blocking, and leave room for more"
        return None

    def _down(self, value: float) -> float:
        if self._step is None or math.isinf(value):
            return value
        return math.floor(value / self._step + 1e-9) * self._step

    def _broken_limits(self) -> Iterator[str]:
        shares, noise = self._shares, self._noise
        for k, each in enumerate(self._holdings):
            within = self._off[k] or self._mins[k] - noise <= each.share <= self._maxs[k] + noise
            if not within or each.share - self._down(each.share) > noise:
                yield f"{each.name} cannot take {each.share}"
        spare = shares > np.where(self._stoppers, 0.0, self._mins) + noise
        for row, weights, load, high in zip(
            self._keys, self._matrix, self._loads, self._highs, strict=True
        ):
            if load > high + noise and weights[spare].any():
                yield f"the shares in {row or 'all'} sum to {load}, above {high}"

    def _free_gains(self) -> Iterator[str]:
        """More load comes before cost, so nobody may be able to start, or rise by a step."""
        room = self._highs - self._loads
        for k, each in enumerate(self._holdings):
            more = self._mins[k] if self._off[k] else self._step or math.inf
            weights = self._matrix[:, k]
            fits = (weights[weights > 0] * more <= room[weights > 0]).all()
            if fits and each.share + more <= self._maxs[k]:
                yield f"{each.name} could take {more} more, at nobody's expense"

    def _unequal(self, step: float) -> Iterator[str]:
        for (i, a), (j, b) in permutations(enumerate(self._holdings), 2):
            alike = a.weights == b.weights and a.terms.cost == b.terms.cost and not self._off[j]
            free = a.share > self._mins[i] + self._noise and b.share < self._maxs[j] - self._noise
            if alike and free and a.share - b.share > step + self._noise:
                yield f"{a.name} has {a.share}, and its equal {b.name} only {b.share}"

    def _moves(self) -> tuple[_Array, _Array, _Array, _Array]:
        """A move is each share's rise, and then each one's fall, with those who run as they are.

        Returns its weights in the rows, how far it may go, and the room above and below each row.
        """
        shares, loads, matrix = self._shares, self._loads, np.hstack([self._matrix, -self._matrix])
        widths = np.concatenate([self._maxs - shares, shares - self._mins]) * ~np.tile(self._off, 2)
        return matrix, widths, self._highs - loads, loads - self._wanted

    def _better_moves(self, prices: Mapping[str, float]) -> Iterator[str]:
        matrix, widths, above, below = self._moves()
        rows, room = np.vstack([matrix, -matrix]), np.concatenate([above, below])
        unmet = below < -self._noise
        if (gain := _most(matrix[unmet].sum(0), rows, room, widths)) > 100 * self._noise:
            yield f"{gain} more could go to the totals and minimums that are not met"
        for rank in self._ranks:
            gains = np.concatenate([rank, -rank])
            if self._mins.min() >= 0 and _most(gains, rows, room, widths) > 100 * self._noise:
                yield "a higher priority could take more"
            rows, room = np.vstack([rows, -gains]), np.append(room, 0.0)
        savings = np.array([-side * h.slope(side) for side in (1, -1) for h in self._holdings])
        slack = 1e-8 * max(sum(abs(each.cost(each.share)) for each in self._holdings), 1.0)
        if (saved := _most(savings, rows, room, widths)) > slack:
            yield f"a move could save up to {saved}"
        if prices and not unmet.any() and not self._ranks:
            # With true prices in the place of their rows, still no move gains.
            paid = np.array([prices.get(row, 0.0) for row in self._keys])
            paid[np.abs(paid) < _PIVOT] = 0.0
            kept = np.tile([row not in prices for row in self._keys], 2)
            idle = np.abs(paid) @ np.where(paid > 0, below, np.where(paid < 0, above, 0.0))
            if (saved := idle + _most(savings + paid @ matrix, rows[kept], room[kept], widths)) > (
                100 * slack
            ):
                yield f"the prices {prices} leave a duality gap of {saved}"

    def _better_choices(self, gap: float) -> Iterator[str]:
        """Without steps, only the ends of each range are tried. Any choice may refute a gap."""
        choices = []
        for each, low, high in zip(self._holdings, self._mins, self._maxs, strict=True):
            if self._step and high - low > _MOST_CHOICES * self._step:
                return
            runs = np.arange(low, high + self._noise, self._step) if self._step else [low, high]
            choices.append(
                sorted({*(runs if low <= high else ()), each.share, *[0.0] * each.can_stop})
            )
        if math.prod(map(len, choices)) > _MOST_CHOICES or self._mins.min() < 0:
            return
        shares = np.array([grid.ravel() for grid in np.meshgrid(*choices)])
        prices = [list(map(h.cost, own)) for h, own in zip(self._holdings, choices, strict=True)]
        costs = np.sum([grid.ravel() for grid in np.meshgrid(*prices)], axis=0)
        loads, noise = (self._matrix @ shares).T, self._noise
        tied = (loads <= np.maximum(self._highs, self._loads)).all(1)
        tied &= (loads >= np.minimum(self._wanted, self._loads) - noise).all(1)
        for aim in (self._matrix[self._totals].sum(0), *self._ranks):
            gains = aim @ shares - aim @ self._shares
            if gap == 0 and (better := tied & (gains > 100 * noise)).any():
                yield f"the gap is 0, but {shares[:, better][:, 0]} serves load or priority better"
            tied &= np.abs(gains) <= noise
        cost = math.fsum(each.cost(each.share) for each in self._holdings)
        if (least := costs[tied].min(initial=cost)) < cost - gap - 1e-8 * max(cost, 1.0):
            yield f"the cost is {cost} with a gap of {gap}, and {least} can be had"


def _most(gains: _Array, rows: _Array, room: _Array, widths: _Array) -> float:
    """The most of gains · x, where rows · x ≤ room and 0 ≤ x ≤ widths. Room below 0 counts as 0.

    So x = 0 is a corner to start from. Bland's rule keeps the simplex from going in circles.
    """
    rows, room = np.vstack([rows, np.eye(len(gains))]), np.concatenate([room, widths])
    rows, room = rows[room < math.inf], np.maximum(room[room < math.inf], 0.0)
    table = np.block([[rows, np.eye(len(room)), room[:, None]], [-gains, 0 * room, 0.0]])
    basis = len(gains) + np.arange(len(room))
    while (entering := np.flatnonzero(table[-1, :-1] < -_PIVOT)).size:
        column = table[:, entering[0]].copy()
        bounding = np.flatnonzero(column[:-1] > _PIVOT)
        ratios = np.maximum(table[bounding, -1], 0.0) / column[bounding]
        row = bounding[np.lexsort((basis[bounding], ratios))[0]]
        pivot = table[row] / column[row]
        table -= np.outer(column, pivot)
        table[row], basis[row] = pivot, entering[0]
    return float(table[-1, -1])
