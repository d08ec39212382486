"""The allocator for rows that overlap: the root's orders go down the tree, and sums come up.

Each node keeps its variables, its cost and its capacity. For a cut, the root names a part for each
row that is over, and each node gives up that part of what it has above its min.
"""

import math
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import TypeVar

from apportion.model.constraints import TOTAL_ROW
from apportion.model.errors import ProtocolError
from apportion.model.shares import Share, Shares, lower, used
from apportion.optimum.coupled.agents import decision_of, owner_of, rows_of, share_of
from apportion.optimum.coupled.leader import Leader, Recollection
from apportion.optimum.coupled.messages import Basis, Order, Scaling, Sums, add_sums, check_shape
from apportion.optimum.coupled.portion import Memory, Portion
from apportion.optimum.coupled.values import after_cuts, cuts_for
from apportion.optimum.messages import Decision, Limits, Waits
from apportion.protocol.wire.link import AnyTrim
from apportion_node.round.allocator import Allocator, Answer, Task
from apportion_node.round.mailbox import expect

_T = TypeVar("_T")


class InteriorAllocator(Allocator):
    def __init__(self, task: Task, last: Allocator | None) -> None:
        self._task, self._rows = task, rows_of(task.plan.limits)
        before = last if isinstance(last, InteriorAllocator) else None
        self._memory: Memory | None = before._part.memory if before else None
        self._recollection: Recollection | None = before._recollection if before else None
        self._part: Portion = Portion([], {})
        self._below: dict[str, frozenset[str]] = {}  # by child, the rows of its subtree
        self._leader: Leader | None = None
        self._basis: Basis | None = None
        self._trimmed: Share = math.inf  # by trims that are read from the answer

    def solve(self) -> Waits[Answer]:
        agent, seat = self._task.agent, self._task.seat
        column = seat.rows if agent.kinds else {TOTAL_ROW: 1.0, **seat.rows}
        owner = owner_of(agent, column, self._task.held)
        self._part = part = Portion([owner], self._rows, self._memory)
        survey, decision = (yield from self._add_up(part.survey(), "survey")), None
        if seat.parent is None:
            order, decision = yield from self._lead(survey)
        else:
            order = yield from self._follow(seat.parent, survey)
        self._send_down(order)
        part.answer(order)
        self._basis = "solved" if order.numbers[0] else "held"
        share = lower(share_of(agent, part.values[0]), self._trimmed)
        is_free = not isinstance(share, Shares) and agent.min < share < agent.max
        price = agent.marginal(used(share)) if is_free else None
        return Answer(share, part.bound_by[0], decision, price=price)

    @property
    def trim_basis(self) -> Hashable | None:
        return self._basis

    @property
    def convex(self) -> bool:
        return True

    def start_trim(self, limits: Limits) -> None:
        assert self._leader is not None
        assert self._basis is not None
        if cuts := cuts_for(self._leader.usage, rows_of(limits), evenly=True):
            self.follow_trim(Scaling(cuts, self._basis))

    def follow_trim(self, trim: AnyTrim) -> None:
        """Each is read from the values that the root has sums of, so a copy changes nothing."""
        scaling, part = expect(trim, Scaling, "the parent"), self._part
        if not part.owners or (scaling.basis == "early" and self._basis not in (None, "early")):
            return
        for child, rows in self._below.items():
            if cuts := _among(scaling.cuts, rows):
                self._task.mailbox.send(child, Scaling(cuts, scaling.basis))
        [values] = part.found if scaling.basis == "solved" else part.held
        share = share_of(self._task.agent, after_cuts(part.owners[0], values, scaling.cuts))
        if scaling.basis != "early":  # it follows the answer at the root, and may overtake it
            self._trimmed = share = lower(self._trimmed, share)
        self._task.on_trim(share)

    def _lead(self, survey: Sums) -> Waits[tuple[Order, Decision]]:
        limits = self._task.plan.limits
        self._leader = leader = Leader(self._rows, survey, self._recollection)
        self._basis = "early"
        self.start_trim(limits)
        orders = leader.lead()
        try:
            order = next(orders)
            while True:
                order = orders.send((yield from self._ask(order)))
        except StopIteration as done:
            order, outcome = done.value
        self._recollection = leader.recollection
        return order, decision_of(outcome, limits)

    def _follow(self, parent: str, sums: Sums) -> Waits[Order]:
        while True:
            self._task.mailbox.send(parent, sums)
            [order] = yield from self._task.mailbox.gather([parent], Order)
            self._basis = "early"
            if order.task == "end":
                return order
            sums = yield from self._ask(order)

    def _ask(self, order: Order) -> Waits[Sums]:
        self._send_down(order)
        return (yield from self._add_up(self._part.answer(order), order.task))

    def _add_up(self, own: Sums, task: str) -> Waits[Sums]:
        children = self._task.seat.children
        below = yield from self._task.mailbox.gather(children, Sums)
        for child, sums in zip(children, below, strict=True):
            if task == "survey":
                if sums.broken or sums.peak or not sums.rows.keys() <= self._rows.keys():
                    raise ProtocolError(f"{child} surveys another problem than the plan's")
                self._below[child] = frozenset(sums.rows)
            check_shape(sums, task, self._below[child])
        return add_sums([own, *below])

    def _send_down(self, order: Order) -> None:
        for child, rows in self._below.items():
            its = replace(order, rows=_among(order.rows, rows), cuts=_among(order.cuts, rows))
            self._task.mailbox.send(child, its)


def _among(by_row: Mapping[str, _T], rows: frozenset[str]) -> dict[str, _T]:
    return {key: value for key, value in by_row.items() if key in rows}
