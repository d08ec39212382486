"""Some owners' variables, and how they answer the root's orders.

In one place a portion has all owners, and in a cluster each node has one. A stage goes:

    begin                    start in the middle
    leap                     one step of the interior point, repeated (barrier.py)
    predict, correct, move   or, if leaps fail, one of Mehrotra's steps
    guess                    put pieces on the bounds that they tend to
    settle                   one step of the finish, repeated (settling.py)
    resume                   if that fails, go back to the interior point

With `recall` it starts to settle from the last answer instead. A portion that has none starts
anywhere: that may cost steps, but only an optimum passes the finish.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from apportion.model.errors import CostError, ProtocolError
from apportion.optimum.coupled import barrier, settling
from apportion.optimum.coupled.messages import COST, FILL, Order, Sums
from apportion.optimum.coupled.problem import Owner, SharedRow
from apportion.optimum.coupled.system import Piece, System
from apportion.optimum.coupled.values import after_cuts, fitted, usage_of
from apportion.optimum.decimals import TOLERANCE, tidy_share

Memory = dict[int, tuple[list[float], list[float]]]
"""By stage, the pieces' values and the tolls that it ended with."""

_HUGE = 1e190
_LEAP = 0.8  # of the way to a bound


class Portion:
    def __init__(
        self,
        owners: Sequence[Owner],
        rows: Mapping[str, SharedRow],
        memory: Memory | None = None,
        *,
        is_slack: bool = False,
    ) -> None:
        """The rows' slacks are a portion too, which the root keeps. It hands out no values."""
        self.owners, self.memory = owners, dict(memory or {})
        self.system = System(owners, rows, 0 if is_slack else FILL + 1)
        self.held = [_held(owner) for owner in owners]
        self.found = self.values = self.held  # before the last order's cuts, and after them
        self.bound_by: list[str | None] = [None] * len(owners)
        self._is_slack, self._stage, self._unit = is_slack, COST, 1.0
        self._prices: dict[str, float] = {}
        self._kept_prices: Mapping[str, float] = {}
        self._changes: Mapping[str, float] = {}

    def survey(self) -> Sums:
        """Goes up unasked. By row: the least and the most load, and a likely span of it.

        The numbers are what the pieces' spans may cost, and their count. `peak` counts the gains.
        """
        lines, worth, count = self.system.lines, 0.0, 0
        for p in self.system.pieces:
            if not p.locked:
                worth += (abs(p.marginal()) + p.q * p.width / 2) * p.width
                count += 1
        rows = self.system.by_row(
            [math.fsum([p.low for p in line.pieces] + line.joints) for line in lines],
            [math.fsum([p.high for p in line.pieces] + line.joints) for line in lines],
            [sum(p.width for p in line.pieces) for line in lines],
        )
        gains = max((len(p.gains) for p in self.system.pieces), default=0)
        return Sums(rows, [worth, count], gains, usage=usage_of(self.owners, self.held))

    def answer(self, order: Order) -> Sums:
        """Whatever the order says, the values stay within their limits and capacities."""
        try:
            sums = self._do(order)
        except (CostError, ProtocolError):
            raise
        except (ArithmeticError, ValueError):  # the second is for a sum of infinities
            return Sums(broken=True)
        size = sum(map(abs, sums.numbers)) + abs(sums.peak)
        size += sum([sum(map(abs, terms)) for terms in sums.rows.values()])
        size += sum([sum(map(abs, row.values())) for row in sums.matrix.values()])
        return sums if size < _HUGE else Sums(broken=True)

    def _do(self, order: Order) -> Sums:
        system = self.system
        match order.task, order.numbers:
            case "begin", [mu]:
                self._enter(order, mu)
                barrier.centre(system, mu)
            case "leap", [mu]:
                peak = barrier.correct(system, order.rows, mu, 0.0).peak
                barrier.move(system, 1.0, _LEAP)
                self._shift(order.rows, 1.0)
                return replace(barrier.linearise(system, self._prices, self._unit), peak=peak)
            case "predict", []:
                return barrier.predict(system, order.rows)
            case "correct", [mu, second]:
                self._changes = order.rows
                return barrier.correct(system, order.rows, mu, second)
            case "move", [length]:
                barrier.move(system, length, 1.0)
                self._shift(self._changes, length)
            case "guess", [unit, tolerance]:
                self._guess()
                return self._check(unit, tolerance, release=False)
            case "recall", [unit, tolerance]:
                self._enter(order, unit)
                self._recall()
                return self._check(unit, tolerance, release=False)
            case "settle", [unit, tolerance]:
                settling.step(system, order.rows)
                self._shift(order.rows, 1.0)
                return self._check(unit, tolerance, release=True)
            case "resume", []:
                self._resume()
            case "end", [converged]:
                self._end(order, converged=bool(converged))
                return Sums()
            case _:
                raise ProtocolError(f"the parent's order to {order.task} has the wrong numbers")
        return barrier.linearise(system, self._prices, self._unit)

    def _enter(self, order: Order, unit: float) -> None:
        """The root goes on from a stage of gains only once that has settled."""
        stage, full = order.stage, set(order.full)
        if self._stage not in (stage, COST):
            self._remember()
            settling.lock(self.system, is_fill=self._stage == FILL)
        self._stage, self._unit, self._prices = stage, unit, dict(order.rows)
        for line in self.system.lines:
            is_full = any(key in full for key, _ in line.column)
            for p in line.pieces:
                if is_full:
                    p.locked, p.x = True, p.low
                aim = p.stretch[2:] if stage == COST else (-p.gains.get(stage, 0.0), 0.0, None)
                p.slope, p.q, p.curve = aim
            line.free = [p for p in line.pieces if not p.locked]

    def _shift(self, changes: Mapping[str, float], length: float) -> None:
        for key, change in changes.items():
            self._prices[key] = self._prices.get(key, 0.0) + length * change

    def _guess(self) -> None:
        self._kept_prices = dict(self._prices)
        for own in self.system.capacities:
            own.kept = own.toll
        for line in self.system.lines:
            for p in line.free:
                p.kept = p.x
                p.put(p.side or (p.x > p.high) - (p.x < p.low))

    def _resume(self) -> None:
        self._prices = dict(self._kept_prices)
        for own in self.system.capacities:
            own.toll = own.kept
        for line in self.system.lines:
            for p in line.free:
                p.x = p.kept

    def _remember(self) -> None:
        """A piece that is on a bound is to follow that bound."""
        places = [p.side * math.inf if p.side else p.x for p in self.system.pieces]
        self.memory[self._stage] = places, [own.toll for own in self.system.capacities]

    def _recall(self) -> None:
        pieces, capacities = self.system.pieces, self.system.capacities
        places, tolls = self.memory.get(self._stage, ([], []))
        if (len(places), len(tolls)) != (len(pieces), len(capacities)):
            places, tolls = [p.start for p in pieces], [0.0] * len(capacities)
        for own, toll in zip(capacities, tolls, strict=True):
            own.toll = toll
        for p, x in zip(pieces, places, strict=True):
            if not p.locked:
                p.x = x
                p.put((x > p.high) - (x < p.low))

    def _check(self, unit: float, tolerance: float, *, release: bool) -> Sums:
        """If nothing is wrong here, this may be the answer, so say what it puts on the rows."""
        sums = settling.check(self.system, self._prices, unit, tolerance, release=release)
        if sums.numbers[0] or self._stage != COST:
            return replace(sums, peak=-_HUGE / 2)
        peak = max(settling.reward(self.system), -_HUGE / 2)
        if self._is_slack:
            return replace(sums, peak=peak)
        found = iter(map(_value, self.system.variables, self.system.reaches))
        self.found = [fitted(o, [next(found) for _ in o.variables]) for o in self.owners]
        return replace(sums, peak=peak, usage=usage_of(self.owners, self.found))

    def _end(self, order: Order, *, converged: bool) -> None:
        """`rows` says how hard each row binds."""
        if converged:
            self._remember()
        pairs = zip(self.owners, self.found if converged else self.held, strict=True)
        self.values = [after_cuts(owner, values, order.cuts) for owner, values in pairs]
        for k, owner in enumerate(self.owners):
            columns = (owner.column_of(variable).items() for variable in owner.variables)
            binds = [(a * order.rows[r], r) for each in columns for r, a in each if r in order.rows]
            self.bound_by[k] = max(binds)[1] if binds else None


def _held(owner: Owner) -> list[float]:
    """One that holds less than its min counts as it is, since it rises only with an answer."""
    held = [variable.held for variable in owner.variables]
    return list(map(min, held, fitted(owner, held)))


def _value(pieces: Sequence[Piece], reach: float) -> float:
    x = math.fsum([p.x for p in pieces] + [-p.low for p in pieces[1:]])
    low, high = pieces[0].low, pieces[-1].high
    for edge in (low, *(p.high for p in pieces)):
        if abs(x - edge) <= TOLERANCE * min(abs(edge), high - low):
            return edge
    return tidy_share(x, low, high, reach)
