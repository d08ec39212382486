"""The root's side: it solves for the rows' prices, and says what all portions do next.

Each row is an equation with a slack, which the root keeps. Most problems can meet their minimums
and totals, so it first takes that for granted, and seeks only the least cost. If that leads
nowhere, it takes the aims one stage at a time.
"""

import math
from collections.abc import Generator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TypeVar

from apportion.model.result import exceeds
from apportion.optimum.coupled.cholesky import Cholesky
from apportion.optimum.coupled.messages import COST, FILL, MINIMUMS, Order, Sums, Usage, add_sums
from apportion.optimum.coupled.portion import Memory, Portion
from apportion.optimum.coupled.problem import Owner, SharedRow, Standing, Stretch, Variable
from apportion.optimum.coupled.values import cuts_for
from apportion.optimum.decimals import tidy

_T = TypeVar("_T")
Asks = Generator[Order, Sums, _T]
"""Yields orders, and is sent the sums of all portions' answers."""

MAX_STEPS = 80
_MAX_SETTLING, _MAX_STALLS = 9, 5
# The finish is first tried when the gap is this part of the worth, and then whenever it is so much
# smaller again.
_FIRST_TRY, _NEXT_TRY = 1e-4, 1e-2
_TIGHT, _LOOSE = 1e-14, 1e-11
_NOISE = 1e-16  # a row's price is 0 if its load is worth this part of a typical piece at that price


class _Broken(Exception):
    """The numbers have overflowed."""


@dataclass
class Recollection:
    """What the root keeps of an answer: by stage, the prices and what a piece was worth."""

    stages: dict[int, tuple[dict[str, float], float]] = field(default_factory=dict)
    slacks: Memory = field(default_factory=dict)
    keys: tuple[str, ...] = ()
    was_short: bool = False


class Leader:
    def __init__(
        self, rows: Mapping[str, SharedRow], survey: Sums, last: Recollection | None
    ) -> None:
        self.usage: Mapping[str, Usage] = survey.usage  # of the values that stand
        self._rows, self._survey = rows, survey
        self._spans = {key: survey.rows.get(key, [0.0, 0.0, 0.0]) for key in rows}
        self._full: list[str] = []
        self._slacks: dict[str, list[Variable]] = {}
        for key, row in rows.items():
            least, most, _ = self._spans[key]
            if least >= row.max - _TIGHT * abs(row.max):
                self._full.append(key)
            elif most > least and (most > row.max or row.fill or self._lacks(key)):
                self._slacks[key] = self._slack(key)
        self._last = last or Recollection()
        self.recollection = Recollection(keys=tuple(self._slacks))
        self._prices: dict[str, float] = {}
        self._part, self._sums = Portion([], {}), survey

    def lead(self) -> Asks[tuple[Order, Standing]]:
        """Returns the last order, which nobody answers."""
        aims = [MINIMUMS] * any(map(self._lacks, self._slacks))
        aims += [FILL] * any(self._rows[key].fill for key in self._slacks)
        gains = range(FILL + 1, FILL + 1 + int(self._survey.peak))
        beyond = any(self._spans[key][1] <= _wanted(self._rows[key]) for key in self._slacks)
        converged = False
        if aims and not (beyond or gains or self._last.was_short):
            self._make_slacks(granted=True)
            converged = yield from self._stage(COST, patient=False)
        if not converged:
            self._make_slacks(granted=False)
            for stage in (*aims, *gains, COST):
                if not (converged := (yield from self._stage(stage, patient=True))):
                    break
        return self._conclude() if converged else self._give_up()

    def _lacks(self, key: str) -> bool:
        """Whether a row has a min that the variables' own do not meet."""
        low = self._rows[key].min
        return low is not None and low > self._spans[key][0]

    def _slack(self, key: str) -> list[Variable]:
        """The row's load, in a piece up to its min and one above. They end where no load can."""
        row, (least, most, span) = self._rows[key], self._spans[key]
        pad = min(span, abs(row.max) or span) + 1e-6 * abs(least)
        low, high = least - pad, min(row.max, most + pad + 1e-6 * abs(most))
        column, fill = {key: -1.0}, float(row.fill)
        if row.min is None or not self._lacks(key):
            return [Variable([Stretch(low, high)], column, (0.0, fill))]
        needed = min(row.min, high)
        above = Variable([Stretch(0.0, high - needed)], column, (0.0, fill))
        return [Variable([Stretch(low, needed)], column, (1.0, fill)), above]

    def _make_slacks(self, *, granted: bool) -> None:
        owners, sizes = [], {}
        for key, variables in self._slacks.items():
            if granted:
                tops = ([Stretch(v.high, v.high)] if any(v.gains) else v.cost for v in variables)
                variables = [v._replace(cost=top) for v, top in zip(variables, tops, strict=True)]
            owners.append(Owner(variables))
            span = self._spans[key][2]
            sizes[key] = SharedRow(None, min(span, abs(self._rows[key].max) or span))
        same = self._last.keys == self.recollection.keys
        self._part = Portion(owners, sizes, self._last.slacks if same else None, is_slack=True)

    def _ask(self, order: Order) -> Asks[Sums]:
        own = self._part.answer(order)
        self._sums = sums = add_sums([own, (yield order)])
        if sums.broken:
            raise _Broken
        return sums

    def _stage(self, stage: int, *, patient: bool) -> Asks[bool]:
        if stage in self._last.stages:
            prices, unit = self._last.stages[stage]
            self._prices = {key: prices.get(key, 0.0) for key in self._slacks}
            order = Order("recall", dict(self._prices), [unit, _TIGHT], stage, self._full)
            if (yield from self._settle(order, stage)):
                return True
        for leaping in (True, False) if patient else (True,):
            with suppress(_Broken, ArithmeticError):
                if (yield from self._descend(stage, leaping=leaping)):
                    return True
        return False

    def _descend(self, stage: int, *, leaping: bool) -> Asks[bool]:
        """Leaps take one wave each, since no step length is agreed: each piece stops short of its
        own bounds. Nothing says that they converge, so they are given up once the gap stalls.
        """
        worth, count = self._survey.numbers
        if stage != COST:
            worth = sum(p.width for p in self._part.system.pieces if p.gains.get(stage))
            worth = worth or max((span for _, _, span in self._spans.values()), default=0.0)
        first = worth / max(count, 1) or 1.0
        self._prices = dict.fromkeys(self._slacks, 0.0)
        sums = yield from self._ask(Order("begin", {}, [first], stage, self._full))
        lowest, goal, stalls, peak = math.inf, _FIRST_TRY, 0, 2.0
        for _ in range(MAX_STEPS):
            gap, bounds, worth = sums.numbers
            worth += 1e-7 * first * max(bounds, 1)
            if gap <= goal * worth:
                unit, prices = worth / max(bounds, 1), dict(self._prices)
                if (yield from self._settle(Order("guess", {}, [unit, _TIGHT]), stage)):
                    return True
                if gap <= 1e-17 * worth:
                    return False
                self._prices, goal = prices, _NEXT_TRY * gap / worth
                sums = yield from self._ask(Order("resume"))
            stalls, lowest = stalls + 1 if gap > 0.9 * lowest else 0, min(gap, lowest)
            if not leaping:
                sums = yield from self._step(sums, plain=stalls > 0)
            elif stalls > _MAX_STALLS or gap > 1e3 * lowest:
                return False
            else:
                mu = gap / bounds * (0.3 if peak > 3 else 0.1 if peak > 1.3 else 0.02)
                sides = {key: sums.rows[key][0] + mu * sums.rows[key][1] for key in self._slacks}
                changes = _finite(Cholesky(sums.matrix, self._slacks).solve(sides))
                self._shift(changes, 1.0)
                sums = yield from self._ask(Order("leap", changes, [mu]))
                peak = sums.peak
        return False

    def _step(self, sums: Sums, *, plain: bool) -> Asks[Sums]:
        """Mehrotra's step. A `plain` one has no corrector, with which the rule can cycle."""
        (gap, bounds, _), terms = sums.numbers, sums.rows
        factors = Cholesky(sums.matrix, self._slacks)
        sides = {key: terms[key][0] for key in self._slacks}
        mu = 0.3 * gap / bounds
        if not plain:
            ahead = yield from self._ask(Order("predict", _finite(factors.solve(sides))))
            length = 1 / max(ahead.peak, 1.0)
            rest = 1 - length + length * length * ahead.numbers[0] / gap
            mu = min(max(rest, 1e-3), 1.0) ** 3 * gap / bounds
            sides = {key: side + ahead.rows[key][0] for key, side in sides.items()}
        changes = _finite(factors.solve({k: side + mu * terms[k][1] for k, side in sides.items()}))
        found = yield from self._ask(Order("correct", changes, [mu, float(not plain)]))
        length = 0.995 / max(found.peak, 0.995)
        self._shift(changes, length)
        return (yield from self._ask(Order("move", {}, [length])))

    def _settle(self, order: Order, stage: int) -> Asks[bool]:
        unit, tolerance = order.numbers
        fewest, quiet = math.inf, 0
        with suppress(_Broken):
            for attempt in range(_MAX_SETTLING):
                sums = yield from self._ask(order)
                terms = {key: sums.rows[key] for key in self._slacks}
                off = any(abs(load) > tolerance * size for load, _, size in terms.values())
                if not (off or sums.numbers[0]):
                    self.recollection.stages[stage] = dict(self._prices), unit
                    return True
                wrong, switched = sums.numbers
                quiet = 0 if wrong else quiet + 1
                if switched > fewest + 1 or quiet > 2:  # it goes astray, or a row has no free piece
                    return False
                fewest = min(fewest, switched) if attempt and switched else fewest
                sides = {key: load + flow for key, (load, flow, _) in terms.items()}
                changes = _finite(Cholesky(sums.matrix, self._slacks).solve(sides))
                self._shift(changes, 1.0)
                tolerance = _TIGHT if attempt < _MAX_SETTLING - 3 and quiet < 2 else _LOOSE
                order = Order("settle", changes, [unit, tolerance])
        return False

    def _shift(self, changes: Mapping[str, float], length: float) -> None:
        for key, change in changes.items():
            self._prices[key] += length * change

    def _conclude(self) -> tuple[Order, Standing]:
        self.usage, stages = self._sums.usage, self.recollection.stages
        self._part.answer(Order("end", {}, [1.0]))
        reward = self._sums.peak if self._sums.peak > -1e150 else 0.0
        filling = stages[FILL][0] if FILL in stages else {}
        loads, unmet, over = self._loads()
        prices = {key: 0.0 for key in self._rows if key not in self._full}
        binds = {key: 1e100 for key in self._full if not self._rows[key].fill}
        blocking = [*binds] if unmet else []
        for key, price in self._prices.items():
            row, load = self._rows[key], loads[key]
            price = tidy(price + reward * filling.get(key, 0.0), abs(price) + abs(reward))
            size = max(abs(load), abs(row.max))
            if size and abs(price) * size < _NOISE * stages[COST][1]:
                price = 0.0
            at_max, at_min = not exceeds(row.max, load), row.min is not None
            at_min = at_min and not exceeds(load, _wanted(row))
            if row.fill or (at_max if price > 0 else at_min):
                prices[key] = price
            blocks = any(stages[s][0][key] > 1e-9 for s in stages if s != COST) and at_max
            if blocks and unmet:
                blocking.append(key)
            if (blocks or prices[key]) and not row.fill:
                binds[key] = abs(prices[key]) or 1e-100
        self.recollection.slacks, self.recollection.was_short = self._part.memory, bool(unmet)
        outcome = Standing(True, prices, loads, unmet, sorted({*blocking, *over}), over)
        return self._last_order(binds, converged=True), outcome

    def _give_up(self) -> tuple[Order, Standing]:
        self.recollection = Recollection()
        loads, unmet, over = self._loads()
        return self._last_order({}, converged=False), Standing(False, {}, loads, unmet, over, over)

    def _loads(self) -> tuple[dict[str, float], list[str], list[str]]:
        loads, unmet, over = {}, [], []
        for key, row in self._rows.items():
            least, used = self._spans[key][0], self.usage.get(key)
            load, size = (used.load, used.size) if used else (0.0, 0.0)
            loads[key] = min(load, max(row.max, least))
            if _wanted(row) - load > 1e-10 * max(size, abs(load)):
                unmet.append(key)
            if exceeds(least, row.max):
                over.append(key)
        return loads, unmet, over

    def _last_order(self, binds: dict[str, float], *, converged: bool) -> Order:
        cuts = cuts_for(self.usage, self._rows, evenly=not converged)
        return Order("end", binds, [float(converged)], cuts=cuts)


def _wanted(row: SharedRow) -> float:
    return row.max if row.fill else -math.inf if row.min is None else row.min


def _finite(changes: dict[str, float]) -> dict[str, float]:
    if not sum(map(abs, changes.values())) < 1e150:
        raise _Broken
    return changes
