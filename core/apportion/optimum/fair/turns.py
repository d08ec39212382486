"""Least times and turns: who must run, before the shares are worked out.

An agent that must run is offered as one that cannot stop, so no later aim stops it. That is only
done where all such minimums fit, so a limit always wins.

What an agent has had is share × phases × time, over its weight. Those that have had least are
served first, so where no schedule evens things out, the result is max-min fair. A car that is
plugged in starts level with the rival that has had least. Turns come before handing out the most.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from apportion.model.constraints import TOTAL_ROW
from apportion.model.steps import Steps
from apportion.optimum.fair.cuts import load_of, lower, rows_of
from apportion.optimum.fair.lots import Allotment, Lot, Notice
from apportion.optimum.messages import Limits

_LEAD = 2  # in its own turns at its max. No lead over the others counts for more than twice this
_GRAIN = 1e-6  # of a raised min where there are no steps
_ROUNDING = 1e-12


class Rota(NamedTuple):
    """Another round may give other shares `again` seconds from now."""

    allotment: Allotment
    notices: list[Notice | None]
    again: float


def allot_in_turn(
    lots: Sequence[Lot], limits: Limits, steps: Steps, allot: Callable[[Sequence[Lot]], Allotment]
) -> Rota:
    """The gap is among answers that keep the least times. Where turns decide, none is known."""
    notices: list[Notice | None] = [None] * len(lots)
    free = found = allot(lots)
    bound, again, stayers = list(lots), math.inf, [k for k, lot in enumerate(lots) if lot.stays]
    is_chosen = False
    if not all(free.shares[k] for k in stayers):
        least = [lot._replace(held=lot.min * (lot.stays or not lot.can_stop)) for lot in lots]
        fitting = lower(least, limits, steps)
        kept = [k for k in stayers if fitting[k]]
        is_chosen = 0 < len(kept) < len(stayers)
    else:
        kept = stayers
    for k in kept:
        bound[k] = lots[k]._replace(can_stop=False)
    if not all(free.shares[k] for k in kept):
        found, again = allot(bound), min(lots[k].turn.stay for k in kept)
        for k in (k for k in kept if not free.shares[k]):
            notices[k] = Notice("min_on", lots[k].turn.stay, lots[k].turn.offset)
    for priority in sorted({lot.priority for lot in lots if _rotates(lot)}, reverse=True):
        queue = _Queue(lots, bound, found.shares, priority, limits)
        if not all(found.shares[k] for k in queue.had):
            for k, floor in queue.floors(steps).items():
                bound[k] = lots[k]._replace(min=floor, can_stop=False)
            before, found = found, allot(bound)
            is_chosen |= before.shares != found.shares
        again = min(again, queue.announce(found.shares, notices))
    if is_chosen:
        found = found._replace(decision=found.decision._replace(gap=None))
    return Rota(found, notices, again)


class _Queue:
    """The agents of one priority that can stop, in the room that the higher ones leave."""

    def __init__(
        self,
        lots: Sequence[Lot],
        bound: Sequence[Lot],
        shares: Sequence[float],
        priority: int,
        limits: Limits,
    ) -> None:
        self._lots = list(lots)
        ours = {k for k, lot in enumerate(lots) if lot.priority == priority and lot.can_stop}
        taken = [
            shares[k] if lot.priority > priority else _idle(lot) * (k not in ours)
            for k, lot in enumerate(bound)
        ]
        self._room = {
            key: high - load_of(row, taken) + _ROUNDING * abs(high)
            for key, (high, row) in rows_of(lots, limits).items()
        }
        self._kept = {k for k in ours if not bound[k].can_stop}
        ours = {k for k in ours if k in self._kept or self._fits(k, self._room)}
        self._scarce = {key for key, left in self._left(ours).items() if left < 0}
        self.had = self._accounts(sorted(ours))

    def floors(self, steps: Steps) -> dict[int, float]:
        """Who runs, and with how much at least.

        One that is still behind a waiting agent after a whole turn cannot catch up by time alone,
        so it is first for the room above the minimums.
        """
        lots, had, running = self._lots, self.had, self._choose(self.had)
        floors, room = {k: lots[k].min for k in running}, self._left(running)
        waiting = self._waiting(running)
        for k in running:
            if _is_due(lot := lots[k]) and any(had[k] < had[j] for j in self._rivals(k, waiting)):
                most = lot.min + min(room[key] / weight for key, weight in lot.rows.items())
                floors[k] = min(max(Steps(steps.size or _GRAIN).down(most), lot.min), lot.max)
                self._take(k, room, floors[k] - lot.min)
        return floors

    def announce(self, shares: Sequence[float], notices: list[Notice | None]) -> float:
        """Give each its account, and return when the next turn ends that somebody waits for."""
        lots, had = self._lots, self.had
        running = [k for k in had if shares[k]]
        waiting = self._waiting(running)
        for k in had:
            lots[k] = lots[k].awarded(shares[k])
        awaited = [lots[k].turn for k in running if _rotates(lots[k]) and self._rivals(k, waiting)]
        again = min((max(t.stay, t.left) or t.rotate for t in awaited), default=math.inf)
        following: list[int] = []
        if awaited:
            self._lots = [lot._replace(turn=lot.turn.after(again)) for lot in lots]
            self._kept = {k for k in running if self._lots[k].stays}
            following = self._choose({k: had[k] + again * _rate(lots[k], shares[k]) for k in had})
        for k in had:
            why, seconds, _ = notices[k] or (None, None, None)
            if awaited and k in waiting:
                why, seconds = "turn", again if k in following else None
            notices[k] = Notice(why, seconds, had[k] - lots[k].turn.used)
        return again

    def _choose(self, had: dict[int, float]) -> list[int]:
        """Those within a turn, and then whoever has had least.

        One that needs several turns to end, as on three phases, books its room meanwhile.
        Otherwise each phase would be handed on before the others are free.
        """
        lots, room = self._lots, dict(self._room)
        order = sorted(had, key=lambda k: (had[k], lots[k].held > 0, lots[k].place))
        chosen: set[int] = set()

        def admit(some: Iterable[int]) -> None:
            for k in some:
                if k not in chosen and (k in self._kept or self._fits(k, room)):
                    chosen.add(k)
                    self._take(k, room, lots[k].min)

        admit(k for k in order if k in self._kept)
        admit(k for k in order if lots[k].held > 0 and not _is_due(lots[k]))
        now, later = dict(room), self._left(k for k in chosen if not _rotates(lots[k]))
        for k in [k for k in order if k not in chosen]:
            if self._fits(k, now):
                admit([k])
            elif lots[k].held > 0 or not self._fits(k, later):
                continue
            self._take(k, now, lots[k].min)
            self._take(k, later, lots[k].min)
        admit(k for k in order if lots[k].held > 0)  # nobody makes way in vain
        admit(order)
        return [k for k in order if k in chosen]

    def _accounts(self, ours: Sequence[int]) -> dict[int, float]:
        """A newcomer starts level with the rival that has had least.

        A long lead shrinks, with the order kept, so that nobody waits a day for what it had alone.
        """
        lots, had = self._lots, {}
        known = {k: lots[k].turn.had for k in ours if lots[k].turn.offset is not None}
        least: dict[str, float] = defaultdict(lambda: math.inf)
        for k, amount in known.items():
            for key in self._scarce.intersection(lots[k].rows):
                least[key] = min(least[key], amount)
        lowest = min(known.values(), default=0.0)
        for k in ours:
            lot = lots[k]
            level = min((least[key] for key in lot.rows if key in least), default=lowest)
            lead, free = known.get(k, level) - level, _LEAD * lot.turn.rotate * _rate(lot, lot.max)
            had[k] = level + (lead if lead <= free else 2 * free - free * free / lead)
        return had

    def _waiting(self, running: Sequence[int]) -> set[int]:
        """Those that are off, and would fit if others made way."""
        room = self._left(k for k in running if not _rotates(self._lots[k]))
        return {k for k in self.had.keys() - set(running) if self._fits(k, room)}

    def _rivals(self, k: int, among: Iterable[int]) -> list[int]:
        scarce = self._scarce.intersection(self._lots[k].rows)
        return [j for j in among if not scarce.isdisjoint(self._lots[j].rows)]

    def _left(self, running: Iterable[int]) -> dict[str, float]:
        room = dict(self._room)
        for k in running:
            self._take(k, room, self._lots[k].min)
        return room

    def _fits(self, k: int, room: dict[str, float]) -> bool:
        lot = self._lots[k]
        return all(weight * lot.min <= room[key] for key, weight in lot.rows.items())

    def _take(self, k: int, room: dict[str, float], share: float) -> None:
        for key, weight in self._lots[k].rows.items():
            room[key] -= weight * share


def _rotates(lot: Lot) -> bool:
    return lot.can_stop and lot.turn.rotate > 0


def _is_due(lot: Lot) -> bool:
    return _rotates(lot) and lot.held > 0 and not (lot.turn.left or lot.turn.stay)


def _idle(lot: Lot) -> float:
    """What it takes when it is given nothing. Nobody goes below 0 for another's turn."""
    return 0.0 if lot.can_stop else min(max(lot.min, 0.0), lot.max)


def _rate(lot: Lot, share: float) -> float:
    return share * lot.rows[TOTAL_ROW] / lot.weight
