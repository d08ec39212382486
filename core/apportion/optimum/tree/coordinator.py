"""What the root of the tree does beyond a node's part: it finds the marks, and runs the trials."""

from dataclasses import replace
from itertools import chain
from typing import Any

from apportion.optimum import messages as m
from apportion.optimum.commitment.trials import Trials
from apportion.optimum.curves.ladder import Ladder
from apportion.optimum.decimals import tidy
from apportion.optimum.messages import Decision, Waits
from apportion.optimum.tree.levels import exceeds, read_mark
from apportion.optimum.tree.node import TreeNode

# Minimums are far if they sum to less than −_FAR, and to this many times the smallest limit.
_FAR, _FAR_TIMES = 1e8, 1e6
_FIRST_FLOOR, _NEXT_FLOOR = 1e4, 1e3


class Coordinator:
    def __init__(self, node: TreeNode[Any], members: int, *, signed: bool = True) -> None:
        """Only if all members are `signed` can they be given a floor."""
        self._node, self._members, self._signed = node, members, signed
        self._trials = Trials(members)
        self._cramped = False  # a trial has come near the floor
        self._total = self._aim = node.steps.down(node.limits.total)
        self._keep = False  # the latest trial is the best so far, and nobody has been told
        self._pressed = False  # more is held than the limits allow, and nobody has been told
        self._price: float | None = None

    def lead(self, bids: m.Bids | None = None) -> Waits[Decision]:
        """Work the shares out, from these first bids or from new ones."""
        node = self._node
        bids = bids or (yield from node.bid())
        if _has_minimums(node.limits) and (bids.broken or self._is_too_low(self._total)):
            bids = yield from node.bid(m.Trial("yielding"))  # a max protects a fuse
        if node.staying and (bids.broken or self._is_too_low(self._total)):
            bids = yield from self._oust()
        ladder = bids.levels[0].ladder
        if floors := self._floors(ladder):
            for floor in floors:
                self._trials, self._keep, self._cramped = Trials(self._members), False, False
                gap = yield from self._find_best((yield from node.bid(m.Floor(floor))))
                if not self._cramped:
                    break
        elif bids.stoppers or node.steps.size is not None:
            gap = yield from self._find_best(bids)
        else:
            return (yield from self._clear(ladder, None))._replace(broken=bids.broken)
        node.commit(m.Commit(self._keep))
        return self._decision(self._price, gap)._replace(broken=bids.broken)

    def _oust(self) -> Waits[m.Bids]:
        """A limit beats `min_on`. Those stop whose minimums the relaxed trial cannot fill."""
        node = self._node
        yield from node.bid(m.Trial("loose"))
        ladder = (yield from node.bid(m.Trial("relaxed"))).levels[0].ladder
        self.trim(node.limits)
        mark = yield from node.find_mark(0, ladder, min(max(self._total, ladder.base), ladder.top))
        yield from node.descend(m.Marks([mark]))
        return (yield from node.bid(m.Trial("firm")))

    def _floors(self, ladder: Ladder) -> list[float]:
        """Ever lower floors to try in place of far minimums. The last is below them all.

        Tables count from the minimums, so −1e15 leaves no digit for an ampere. A floor that no
        trial comes near changes no answer, since the costs are convex.
        """
        node, depth = self._node, (ladder.size - ladder.base) / 2
        if not self._signed or depth < _FAR:
            return []
        limits = [node.reaches[0].up_to(self._total), *chain(*node.limits.groups.values())]
        scale = max(min(abs(limit) for limit in limits if limit is not None), 1.0)
        floors = [-_FIRST_FLOOR * scale]
        while floors[-1] > -2 * depth:
            floors.append(floors[-1] * _NEXT_FLOOR)
        return floors if depth > _FAR_TIMES * scale else []

    def _find_best(self, bids: m.Bids) -> Waits[float]:
        """Run the trials that follow these first bids, and return the gap."""
        node, [bid] = self._node, bids.levels
        self._aim = node.reaches[0].up_to(self._total)
        self._pressed = bids.over or exceeds(bid.held, self._total)
        yield from self._judge(bids, must=not bids.stoppers)
        if bids.stoppers:
            yield from self._search()
        best = self._trials.best
        assert best is not None
        cost, exact = best.cost, False
        if node.steps.size is not None:
            whole = yield from self._try(m.Trial("steps"), must=True)
            assert whole is not None
            # With a convex cost, steps that nobody would take further are the best of all.
            self._keep, cost, exact = True, whole.cost, not (bids.stoppers or whole.cramped)
        return 0.0 if exact else self._trials.gap(cost)

    def can_pass(self, limits: m.Limits) -> bool:
        """Whether the tables that gave the shares can place another total as they are."""
        node = self._node
        total = node.steps.down(limits.total)
        if node.final is None or node.yielding:
            return False
        if (node.staying or _has_minimums(limits)) and self._is_too_low(total):
            return False
        if not node.searched:
            return True
        reach, ladder = node.reaches[0], node.final.ladders[0]
        aim = reach.up_to(total)
        within = not exceeds(ladder.base, aim, ladder.size) and not exceeds(
            aim, ladder.top, ladder.size
        )
        return within and reach.is_known_to(total)

    def pass_down(self, before: float) -> Waits[Decision]:
        """Answer a new total from the tables that stand, which last placed the total `before`.

        No load falls as the price rises. So all shares move the same way, and none need wait.
        """
        node = self._node
        assert node.final is not None and node.incumbent is not None
        direction: m.Direction = "up" if node.limits.total >= before else "down"
        ladder = node.final.ladders[0]
        if not node.searched:
            return (yield from self._clear(ladder, direction))
        self._aim = node.reaches[0].up_to(self._total)
        mark = yield from node.find_mark(0, ladder, min(max(self._aim, ladder.base), ladder.top))
        yield from node.descend(m.Marks([mark], True, direction))
        # An agent that is not sure of its share begins a search, and then this does not stand.
        return self._decision(read_mark(node.incumbent.ladders[0], self._aim).clearing.price, 0.0)

    def trim(self, limits: m.Limits) -> None:
        """Bring the shares within lower limits at once, if the first bids are in."""
        node = self._node
        if node.incumbent is not None:
            relaxed = node.relaxed.ladders[0] if node.relaxed else None
            total = min(node.steps.down(limits.total), self._total)
            mark = node.trim_mark(0, node.incumbent.ladders[0], relaxed, total, False)
            node.trim(m.Trim([mark], limits.lower_than(node.limits), early=not node.committed))

    def _is_too_low(self, total: float) -> bool:
        return exceeds(self._node.reaches[0].least, total)

    def _clear(self, ladder: Ladder, direction: m.Direction | None) -> Waits[Decision]:
        """With nothing to search for, one clearing is the answer."""
        node = self._node
        mark = yield from node.find_mark(0, ladder, self._total)
        yield from node.descend(m.Marks([mark], True, direction))
        missed = 0 if not mark.clearing.short else 1 if ladder.base > self._total else -1
        plain = not node.limits.groups and ladder.rungs.keys() <= {0}
        return Decision(_tidied(mark.clearing.price), missed, 0.0, plain)

    def _decision(self, price: float | None, gap: float) -> Decision:
        node, aim, total = self._node, self._aim, self._total
        size = node.incumbent.ladders[0].size if node.incumbent else 0.0
        missed = exceeds(aim, total, size) - exceeds(total, aim, size)
        return Decision(
            None if missed else _tidied(price),
            missed,
            gap if node.reaches[0].is_known_to(total) else None,
        )

    def _search(self) -> Waits[None]:
        search = self._trials.search()
        try:
            trial = next(search)
            while True:
                trial = search.send((yield from self._try(trial)))
        except StopIteration:
            pass
        if self._trials.best is None:  # the reach knows a running set that fits, at some cost
            self._node.split([self._aim])
            yield from self._try(m.Trial("rounded"), must=True)

    def _try(self, trial: m.Trial, *, must: bool = False) -> Waits[m.Finding | None]:
        keep, self._keep = self._keep, False
        bids = yield from self._node.bid(replace(trial, keep=keep))
        must = must or (trial.kind == "relaxed" and not trial.fixed)
        finding = yield from self._judge(bids, must=must, counts=trial.kind != "steps")
        if trial.kind == "relaxed" and self._keep:
            # It caught nobody, but its tables would at another total. Those that stand must be of
            # its running set, so that a later trim stops nobody who need not stop.
            self._keep, self._trials.best = False, None
            yield from self._try(m.Trial("rounded"), must=True)
        return finding

    def _judge(self, bids: m.Bids, *, must: bool, counts: bool = True) -> Waits[m.Finding | None]:
        """Find out what a trial costs, unless it cannot place the load. One that `must` does."""
        node, aim, ladder = self._node, self._aim, bids.levels[0].ladder
        room = bids.fits and not exceeds(ladder.base, aim, ladder.size)
        if self._pressed and (room or must):  # a cut does not wait for the search
            self._pressed = False
            self.trim(node.limits)
        if not must and (not room or exceeds(aim, ladder.top, ladder.size)):
            return None
        mark = yield from node.find_mark(0, ladder, min(max(aim, ladder.base), ladder.top))
        finding = yield from node.descend(m.Marks([mark]))
        self._cramped |= counts and finding is not None and finding.cramped
        if counts and self._trials.offer(finding):
            self._keep, self._price = True, mark.clearing.price
        return finding


def _has_minimums(limits: m.Limits) -> bool:
    return any(low is not None for low, _ in limits.groups.values())


def _tidied(price: float | None) -> float | None:
    return None if price is None else tidy(price)
