"""A short cut for `solve`: many agents with quadratic costs, under totals that can be met.

There each agent has one best answer to the rows' prices, so Newton's method on the prices alone
finds the optimum, on whole arrays. It is damped, as Levenberg and Marquardt's is. Unless it comes
to the one optimum, with prices that are unique, it gives up, and the interior point takes over.
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from apportion.model.agent import Agent
from apportion.model.constraints import TOTAL_ROW, Constraint, kind_row
from apportion.model.names import key_of
from apportion.optimum.coupled.problem import SharedRow, Standing
from apportion.optimum.curves.arrays import CostArrays, Floats, tidy_shares
from apportion.optimum.decimals import tidy

_MAX_STEPS = 40
_MAX_ENTRIES = 4_000_000  # of the matrix, which is dense
_TOLERANCE = 2e-14  # of a row's size
_NEAR = 1e-9
_EPSILON = 2.0**-52

_Mask = NDArray[np.bool_]


class Minimum(NamedTuple):
    """By agent: its share of each kind or its one share, what that uses, and the row that binds."""

    values: Floats
    used: list[float]
    bound_by: list[str | None]
    cost: float
    outcome: Standing


def solve_quadratic(
    agents: Sequence[Agent],
    kinds: Sequence[str],
    weights: Mapping[str, Constraint],
    rows: Mapping[str, SharedRow],
) -> Minimum | None:
    if len(rows) * len(agents) * max(len(kinds), 1) > _MAX_ENTRIES:
        return None
    problem = _Problem(agents, kinds, weights, rows)
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):  # for numbers that overflow
        found = problem.descend() if problem.is_quadratic else None
        return found and problem.finish(*found)
    return None


class _Problem:
    """Arrays are by agent and kind. A kind that an agent cannot do is fixed at 0."""

    def __init__(
        self,
        agents: Sequence[Agent],
        kinds: Sequence[str],
        weights: Mapping[str, Constraint],
        rows: Mapping[str, SharedRow],
    ) -> None:
        self._rows, self._shape = rows, (len(agents), max(len(kinds), 1))
        every = [own.get(kind) for agent in agents if (own := agent.kinds) for kind in kinds]
        parts, self._able = list(filter(None, every)), np.ones(self._shape, bool)
        if kinds:
            self._able = np.array([each is not None for each in every]).reshape(self._shape)
        self._costs = costs = CostArrays(parts or agents)
        self._low, self._high = self._spread(costs.min), self._spread(costs.max)
        self._bend = self._spread(np.where(costs.range > 0, 2 * costs.square, 1.0), 1.0)
        self._slope = self._spread(costs.linear - 2 * costs.square * costs.origin)
        self._uses = self._spread(np.array([kind.uses for kind in parts] or 1.0), 1.0)
        self._capacity = np.array([agent.max for agent in agents]) if kinds else None
        self.is_quadratic = bool(self._bend.all()) and not (costs.others or costs.scale.any())

        self._weights = np.zeros((len(rows), len(agents)))  # of what an agent uses
        self._of_kind = np.zeros((len(rows), self._shape[1]))
        places = {key_of(agent.id): k for k, agent in enumerate(agents)}
        columns = {kind_row(kind): k for k, kind in enumerate(kinds)}
        for k, key in enumerate(rows):
            if key in columns:
                self._of_kind[k, columns[key]] = 1.0
            elif key == TOTAL_ROW:
                self._weights[k] = [len(agent.phases or "1") for agent in agents]
            else:
                members = weights[key].weights
                self._weights[k, [places[name] for name in members]] = list(members.values())
        self._cube = self._weights[:, :, None] * self._uses + self._of_kind[:, None, :]
        self._matrix = self._cube.reshape(len(rows), -1)
        self._limits = np.array([row.max for row in rows.values()])
        self._filled = np.array([row.fill for row in rows.values()])

    def descend(self) -> tuple[Floats, Floats] | None:
        """The values and the prices."""
        matrix, limits, filled = self._matrix, self._limits, self._filled
        least, most = matrix @ self._low.ravel(), matrix @ self._high.ravel()
        cramped = self._capacity is not None and (self._used(self._low) >= self._capacity).any()
        if cramped or (least >= limits).any() or (filled & (most <= limits)).any():
            return None
        scales = np.sqrt(matrix**2 @ ((self._low < self._high) / self._bend).ravel())
        prices, damping = np.zeros(len(limits)), 1.0
        values, tolls, worth = self._respond(prices)
        for _ in range(_MAX_STEPS):
            over = matrix @ values.ravel() - limits
            active = filled | (prices > 0) | (over > 0)
            sizes, scale = matrix @ np.abs(values).ravel(), scales[active]
            if (np.abs(over) <= _TOLERANCE * sizes)[active].all():
                tight = over > -_NEAR * sizes
                return (values, prices) if self._is_unique(values, tight, scales[tight]) else None
            free = (self._low < values) & (values < self._high)
            curvature = self._curvature(free, tolls > 0, active) / np.outer(scale, scale)
            if not np.isfinite(curvature).all():
                return None
            curvature += damping * np.eye(len(scale))
            tried = prices.copy()
            tried[active] += np.linalg.solve(curvature, over[active] / scale) / scale
            tried = np.where(filled, tried, np.maximum(tried, 0.0))
            response = self._respond(tried)
            if response[2] >= worth - 1e-13 * abs(worth):
                prices, (values, tolls, worth), damping = tried, response, max(damping / 20, 1e-12)
            else:
                damping = max(10 * damping, 1e-3)
        return None

    def finish(self, values: Floats, prices: Floats) -> Minimum | None:
        """Tidy the values, and take off what rounding has put over any max."""
        if self._capacity is not None:
            spare = 1 - self._used(values) / self._capacity
            if ((spare > _TOLERANCE) & (spare < _NEAR)).any():  # a high toll has lost its digits
                return None
        total = float(np.abs(self._limits[self._filled]).min())
        flat = tidy_shares(values.ravel(), self._low.ravel(), self._high.ravel(), total)
        values = flat.reshape(self._shape)
        loose = (self._low < values) & (values < self._high) & (np.round(values, 9) != values)
        for attempt in range(8):
            used, loads = self._sums(values)
            over = np.array(loads) > self._limits
            giving = self._cube[over].any(0)
            if self._capacity is not None:
                giving |= (np.array(used) > self._capacity)[:, None]
            if not giving.any():
                return self._answer(values, used, loads, prices)
            less = 4**attempt * _EPSILON * np.abs(values)
            values = np.where(giving & loose, np.maximum(values - less, self._low), values)
        return None

    def _answer(
        self, values: Floats, used: list[float], loads: list[float], prices: Floats
    ) -> Minimum | None:
        """The rows' minimums were left out, so the answer stands only if it meets them."""
        rows, keys = self._rows, [None, *self._rows]
        pairs = zip(rows.values(), loads, strict=True)
        if any(row.min is not None and load < row.min for row, load in pairs):
            return None
        paid = self._weights * np.where(self._filled, 0.0, prices)[:, None]
        binding = np.where(paid.any(0), paid.argmax(0) + 1, 0)
        tidied = dict(zip(rows, map(tidy, prices.tolist()), strict=True))
        outcome = Standing(True, tidied, dict(zip(rows, loads, strict=True)), [], [], [])
        cost = math.fsum(self._costs.values(values[self._able]).data)
        return Minimum(values, used, [keys[k] for k in binding.tolist()], cost, outcome)

    def _respond(self, prices: Floats) -> tuple[Floats, Floats, float]:
        """Each agent's best values, the tolls for its capacity, and the dual function's value."""
        slope = self._slope + (prices @ self._matrix).reshape(self._shape)
        wishes, tolls = -slope / self._bend, np.zeros(self._shape[0])
        values = np.clip(wishes, self._low, self._high)
        if self._capacity is not None:
            full = np.flatnonzero(self._used(values) > self._capacity)
            values[full], tolls[full] = self._fit(wishes[full], full, self._capacity[full])
        costs = (self._bend / 2 * values + slope) * values
        return values, tolls, float(costs.sum() - prices @ self._limits)

    def _fit(
        self, wishes: Floats, agents: NDArray[np.intp], capacity: Floats
    ) -> tuple[Floats, Floats]:
        """What an agent uses falls with its toll, in straight lines between its kinds' limits."""
        low, high, uses = self._low[agents], self._high[agents], self._uses[agents]
        rate, each = uses / self._bend[agents], np.arange(len(agents))
        bends = np.hstack([(wishes - high) / rate, (wishes - low) / rate])
        bends = np.sort(np.maximum(bends, 0.0))
        at = np.clip(
            wishes[:, None] - bends[:, :, None] * rate[:, None], low[:, None], high[:, None]
        )
        loads = np.einsum("abk,ak->ab", at, uses)
        after = (loads <= capacity[:, None]).argmax(1)
        first, last = (each, after - 1), (each, after)
        part = (loads[first] - capacity) / (loads[first] - loads[last])
        tolls = bends[first] + part * (bends[last] - bends[first])
        return np.clip(wishes - tolls[:, None] * rate, low, high), tolls

    def _is_unique(self, values: Floats, tight: _Mask, scale: Floats) -> bool:
        """Whether no other prices would do, even with all that is near a limit held there."""
        margin = _NEAR * np.abs(values).max()
        free = (self._low + margin < values) & (values < self._high - margin)
        capacity = math.inf if self._capacity is None else self._capacity
        curvature = self._curvature(free, self._used(values) > capacity - margin, tight)
        return bool(np.linalg.eigvalsh(curvature / np.outer(scale, scale))[0] > _NEAR)

    def _curvature(self, free: _Mask, full: _Mask, active: _Mask) -> Floats:
        """A(Θ − ΘuuᵀΘ/uᵀΘu)Aᵀ, as in system.py, for the active rows."""
        theta = free / self._bend
        matrix, give = self._matrix[active], self._used(theta * self._uses)
        curvature: Floats = (matrix * theta.ravel()) @ matrix.T
        full = full & (give > 0)
        swaps = np.einsum("rak,ak->ra", self._cube[active][:, full], (theta * self._uses)[full])
        curvature -= (swaps / give[full]) @ swaps.T
        return curvature

    def _sums(self, values: Floats) -> tuple[list[float], list[float]]:
        """By agent and by row, rounded just as when they are checked from the shares."""
        used = list(map(math.fsum, (values * self._uses).tolist()))
        terms = self._weights * used + self._of_kind @ values.T
        return used, list(map(math.fsum, terms.tolist()))

    def _used(self, values: Floats) -> Floats:
        used: Floats = np.einsum("ak,ak->a", values, self._uses)
        return used

    def _spread(self, numbers: Floats, otherwise: float = 0.0) -> Floats:
        spread = np.full(self._shape, otherwise)
        spread[self._able] = numbers
        return spread
