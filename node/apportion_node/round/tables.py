"""The paper's allocator: supply tables go up the tree, and a clearing comes down.

Where agents can stop, the root repeats these two waves for a search. Once a revision has ended, its
tables stand, and the next can start from them. For one agent's change, tables go up only along its
path. For a new total they do not go up at all: see `Coordinator.pass_down`.

A trial moves no device: only the shares that the root commits to do. A child whose new table was
not used sends it ahead of its tally, so its parent sees the clash before any verdict.
"""

from collections.abc import Hashable

from apportion.model.costs import Fair
from apportion.model.errors import ProtocolError
from apportion.model.shares import used
from apportion.optimum.commitment.bidder import Bidder
from apportion.optimum.deadband import banded, most_hidden, regret
from apportion.optimum.messages import Bids, Decision, Limits, Trim, Waits
from apportion.optimum.tree.coordinator import Coordinator
from apportion.optimum.tree.node import TreeNode
from apportion.protocol.wire import abilities
from apportion.protocol.wire.link import AnyTrim
from apportion_node.round.allocator import Allocator, Answer, Task
from apportion_node.round.mailbox import expect
from apportion_node.round.setup import RoundKind


class TableAllocator(Allocator):
    def __init__(self, task: Task, last: Allocator | None) -> None:
        agent, held, plan, seat, mailbox, on_trim, kind, changed, turn, *_ = task
        self._agent = agent
        self._deadband = 0.0 if isinstance(agent.cost, Fair) else plan.deadband
        self._is_banded = plan.deadband > 0
        base = last if kind is not RoundKind.FULL and isinstance(last, TableAllocator) else None
        self._bidder: Bidder
        self._node: TreeNode[str]
        signed = plan.site is not None and abilities.SIGNED in plan.uses
        if base is None or changed:
            stays = (
                turn.stay > 0 and abilities.ROWS in plan.uses
            )  # or some node could not loosen it
            bidding = banded(agent, used(held), self._deadband)
            self._bidder = Bidder(
                bidding, seat.place, used(held), plan.steps, signed=signed, stays=stays
            )
        else:
            self._bidder = base._bidder.resumed()
        if base is not None:
            self._node = base._node.resumed(self._bidder, mailbox, plan.limits, on_trim)
        else:
            self._node = TreeNode(
                [self._bidder],
                seat.groups,
                seat.shared,
                seat.children,
                mailbox,
                plan.limits,
                plan.steps,
                on_trim,
                is_root=seat.parent is None,
            )
        self._coordinator = (
            Coordinator(self._node, plan.members, signed=signed) if seat.parent is None else None
        )
        self._seat, self._mailbox, self._kind, self._changed = seat, mailbox, kind, changed
        self._ahead: list[Trim] = []  # they follow the commit at the root
        self._last_total = base._node.limits.total if base else 0.0

    def solve(self) -> Waits[Answer]:
        decision = yield from self._clear()
        bidder, direction = self._bidder, self._node.direction
        if (direction is not None) != (self._kind is RoundKind.PASS):
            raise ProtocolError("the clearing is for another kind of revision")
        answer = Answer(bidder.best, bidder.by, decision, direction, bidder.sure, bidder.price)
        if not self._deadband:
            return answer
        if self._node.searched:
            lost = most_hidden(self._agent, bidder.best, bidder.held, self._deadband)
        else:
            lost = regret(self._agent, bidder.best, bidder.price)
        return answer._replace(forgone=lost)

    @property
    def trim_basis(self) -> Hashable | None:
        node = self._node
        if node.incumbent is None or not (node.committed or self._coordinator):
            return None
        return node.relaxed is None, node.committed

    @property
    def rough(self) -> bool:
        node = self._node
        return not (node.committed or node.incumbent is None or node.incumbent.ladders[0].exact)

    def start_trim(self, limits: Limits) -> None:
        assert self._coordinator is not None
        self._coordinator.trim(limits)

    def follow_trim(self, trim: AnyTrim) -> None:
        order = expect(trim, Trim, "the parent")
        if not order.early and not self._node.committed:
            self._ahead.append(order)
        self._node.trim(order)

    def catch_up(self) -> None:
        for order in self._ahead:
            self._node.trim(order)

    @property
    def convex(self) -> bool:
        return not self._node.searched

    def can_pass(self, limits: Limits) -> bool:
        return self._coordinator is None or self._coordinator.can_pass(limits)

    @property
    def can_patch(self) -> bool:
        """The others' tables would have their bands around what they held long ago."""
        return self.convex and not self._is_banded

    def _clear(self) -> Waits[Decision | None]:
        parent, mailbox, bids = self._seat.parent, self._mailbox, None
        if self._kind is RoundKind.PATH:
            heard = [] if self._changed else (yield from mailbox.first_of(self._seat.tree))
            if parent not in heard:
                # Bids from a second path come out of turn, and a full round is taken instead.
                senders = [child for child in self._seat.children if child in heard]
                fresh = yield from mailbox.gather(senders, Bids)
                bids = self._node.rebid(dict(zip(senders, fresh, strict=True)))
        if parent is not None:
            if bids is not None:
                mailbox.send(parent, bids)
            yield from self._node.follow(parent, bidding=self._kind is RoundKind.FULL)
            return None
        assert self._coordinator is not None
        if self._kind is RoundKind.PASS:
            return (yield from self._coordinator.pass_down(self._last_total))
        return (yield from self._coordinator.lead(bids))
