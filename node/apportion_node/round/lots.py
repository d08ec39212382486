"""The allocator of a fair site: lots go up the tree, and the root sends an award down for each.

That is one wave, whoever starts or stops. The root keeps the lots, and answers a cut from them.

From sending its lot until a later round, an agent stays within the higher of what it held and its
award. Where those fit all of an agent's rows, it rises at once, however slowly others lower.
"""

import math
from collections.abc import Hashable, Iterator, Sequence
from functools import partial
from typing import TypeVar

from apportion.model.constraints import TOTAL_ROW
from apportion.model.errors import ProtocolError
from apportion.model.shares import used
from apportion.optimum.fair.allot import allot, lower
from apportion.optimum.fair.cuts import free_to_rise
from apportion.optimum.fair.lots import NO_TURN, Lot, lot_of
from apportion.optimum.fair.turns import allot_in_turn
from apportion.optimum.messages import Decision, Limits, Waits
from apportion.protocol.wire.link import AnyTrim
from apportion.protocol.wire.lots import Awards, BareLot, Cutback, Lots, RowClass
from apportion_node.round.allocator import Allocator, Answer, Task
from apportion_node.round.mailbox import expect

_T = TypeVar("_T")


class LotAllocator(Allocator):
    def __init__(self, task: Task, last: Allocator | None) -> None:
        self._task = task
        lot = lot_of(task.agent, task.seat.place, used(task.held), task.plan.steps)
        self._lot: BareLot = lot if task.turn is NO_TURN else (*lot, task.turn)
        self._counts: list[int] = []  # of lots: our own, then each child's
        self._awards: Awards | None = None
        self._trimmed = math.inf
        self._limits = task.plan.limits  # at the root, as far as they have been cut
        self._lots: list[Lot] = []  # at the root, each holding the most that it may from now on
        self._awarded_at = 0.0  # by which their clocks go
        # The places that the last round's cutbacks have stopped, whose lots may not know it yet.
        self._stopped: set[int] = set()
        self._just_stopped: set[int] = last._stopped if isinstance(last, LotAllocator) else set()

    def solve(self) -> Waits[Answer]:
        seat, mailbox, sure = self._task.seat, self._task.mailbox, self._task.sure
        rows = seat.rows or dict.fromkeys((TOTAL_ROW, *seat.groups), 1.0)
        own = Lots(list(rows), [tuple(enumerate(rows.values()))], [0], [self._lot], sure)
        parts = [own, *(yield from mailbox.gather(seat.children, Lots))]
        lots, decision, again = _merged(parts), None, math.inf
        self._counts = [len(part.lots) for part in parts]
        if seat.parent is not None:
            mailbox.send(seat.parent, lots)
            [awards] = yield from mailbox.gather([seat.parent], Awards)
        else:
            awards, decision, again = self._award(self._unpacked(lots), sure=lots.sure)
        self._check(awards.shares)
        columns = (awards.bound_by, awards.notices or awards.shares, awards.free or awards.shares)
        if any(len(column) != len(awards.shares) for column in columns):
            raise ProtocolError("the parent does not say what binds each award")
        for child, its in self._subtrees():
            told, free = _if_any(awards.notices[its]), _if_any(awards.free[its])
            mailbox.send(
                child, Awards(awards.shares[its], awards.bound_by[its], awards.price, told, free)
            )
        self._awards = awards
        # A cutback follows the awards at the root, so it holds even if it has overtaken them.
        share, by = min(awards.shares[0], self._trimmed), awards.bound_by[0]
        notice = awards.notices[0] if awards.notices else None
        price, is_free = self._price(awards), any(awards.free[:1])
        return Answer(share, by, decision, price=price, notice=notice, again=again, free=is_free)

    @property
    def trim_basis(self) -> Hashable | None:
        return None if self._awards is None else "awards"

    def start_trim(self, limits: Limits) -> None:
        """It lowers from the awards, since the verdict may raise to those, whatever is held now."""
        assert self._awards is not None
        known = self._limits
        fallen = {key: (None, high) for key, high in limits.lower_than(known).items()}
        self._limits = Limits(min(limits.total, known.total), {**known.groups, **fallen})
        lots, age = self._lots, self._task.clock() - self._awarded_at
        aged = [lot._replace(turn=lot.turn.after(age)) if lot.stays else lot for lot in lots]
        shares = lower(aged, self._limits, self._task.plan.steps)
        self._lots = list(map(Lot.awarded, lots, shares))
        self._stopped.update(a.place for a, b in zip(lots, shares, strict=True) if a.held > 0 == b)
        pairs = zip(shares, self._awards.shares, strict=True)
        self.follow_trim(Cutback([share if share < award else None for share, award in pairs]))

    def follow_trim(self, trim: AnyTrim) -> None:
        shares = expect(trim, Cutback, "the parent").shares
        self._check(shares)
        for child, its in self._subtrees():
            if any(share is not None for share in shares[its]):
                self._task.mailbox.send(child, Cutback(shares[its]))
        if shares[0] is not None:
            self._trimmed = min(self._trimmed, shares[0])  # an earlier one may come later
            self._task.on_trim(self._trimmed)

    def _award(self, lots: list[Lot], *, sure: bool) -> tuple[Awards, Decision, float]:
        plan, rests, sent = self._task.plan, [], list(lots)
        for k, lot in enumerate(lots):
            if lot.place in self._just_stopped and lot.held > 0 and lot.turn is not NO_TURN:
                lots[k] = lot._replace(held=0.0)
                if lot.turn.min_off:
                    lots[k] = lot._replace(held=0.0, min=0.0, max=0.0, can_stop=False)
                    rests.append(lot.turn.min_off)
        overlap = plan.site is not None and plan.site.overlap
        solve = partial(allot, limits=self._limits, steps=plan.steps, overlap=overlap)
        found, notices, again = allot_in_turn(lots, self._limits, plan.steps, solve)
        self._lots, self._awarded_at = (
            list(map(Lot.awarded, lots, found.shares)),
            self._task.clock(),
        )
        shares, price = list(found.shares), found.decision.price
        free = _if_any(free_to_rise(sent, self._limits, shares)) if sure else []
        awards = Awards(shares, list(found.bound_by), price, notices, free)
        return awards, found.decision, min([again, *rests])

    def _subtrees(self) -> Iterator[tuple[str, slice]]:
        start = 1
        for child, count in zip(self._task.seat.children, self._counts[1:], strict=True):
            yield child, slice(start, start := start + count)

    def _check(self, shares: Sequence[float | None]) -> None:
        if not shares or len(shares) != sum(self._counts):
            raise ProtocolError("the parent answers other lots than it was sent")
        share, (_, low, high, can_stop, *_) = shares[0], self._lot
        if share is not None and not (low <= share <= high or (can_stop and share == 0)):
            raise ProtocolError(f"the parent awards {share:g}, which breaks our limits")

    def _unpacked(self, lots: Lots) -> list[Lot]:
        if len(lots.lots) != self._task.plan.members:
            raise ProtocolError("the children have not sent one lot for each member")
        if unknown := set(lots.rows) - {TOTAL_ROW, *self._limits.groups}:
            raise ProtocolError(f"the plan has no row {min(unknown)}")
        classes = [{lots.rows[row]: weight for row, weight in rows} for rows in lots.classes]
        pairs = zip(lots.lots, lots.of, strict=True)
        offers = [Lot(*lot[:7], classes[k], *lot[7:]) for lot, k in pairs]
        if any(TOTAL_ROW not in rows for rows in classes):
            raise ProtocolError("a child has sent a lot that does not count in the total")
        if any(lot.min > lot.max or (lot.can_stop and lot.min <= 0) for lot in offers):
            raise ProtocolError("a child has sent a lot whose limits make no sense")
        return offers

    def _price(self, awards: Awards) -> float | None:
        """Under a row that binds, only a share between its limits tells the price there."""
        share, (_, low, high, *_) = awards.shares[0], self._lot
        if awards.bound_by[0] is None:
            return awards.price
        return self._task.agent.marginal(share) if low < share < high else None


def _merged(parts: Sequence[Lots]) -> Lots:
    """One after the other, with each row and each class named once."""
    rows: dict[str, int] = {}
    classes: dict[RowClass, int] = {}
    of: list[int] = []
    for part in parts:
        if len(part.of) != len(part.lots):
            raise ProtocolError("a child has not given each lot a class")
        numbers = [rows.setdefault(key, len(rows)) for key in part.rows]
        try:
            ours = (tuple((numbers[row], weight) for row, weight in its) for its in part.classes)
            renamed = [classes.setdefault(each, len(classes)) for each in ours]
            of += [renamed[k] for k in part.of]
        except IndexError:
            raise ProtocolError("a child refers to a row or a class that it has not sent") from None
    lots = [lot for part in parts for lot in part.lots]
    return Lots(list(rows), list(classes), of, lots, all(part.sure for part in parts))


def _if_any(column: list[_T]) -> list[_T]:
    return column if any(column) else []
