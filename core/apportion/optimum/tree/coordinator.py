"""What the root of the tree does beyond being a branch: it finds the marks, and runs the trials."""

from dataclasses import replace
from typing import Any, NamedTuple

from apportion.optimum import messages as m
from apportion.optimum.commitment.trials import Trials
from apportion.optimum.curves.ladder import Ladder
from apportion.optimum.decimals import tidy
from apportion.optimum.tree.levels import exceeds, read_mark
from apportion.optimum.tree.node import TreeNode, Waits


class Decision(NamedTuple):
    """`missed` is -1 where less than the total is placed, and 1 where more must be.

    It is `plain` if no group, priority, step or agent that can stop had a part in it.
    """

    price: float | None
    missed: int
    gap: float | None
    plain: bool = False


class Coordinator:
    def __init__(self, branch: TreeNode[Any], members: int) -> None:
        self._branch, self._trials = branch, Trials(members)
        self._total = self._aim = branch.steps.down(branch.limits.total)
        self._keep = False  # the latest trial is the best so far, and nobody has been told
        self._pressed = False  # more is held than the limits allow, and nobody has been told
        self._price: float | None = None

    def lead(self, bids: m.Bids | None = None) -> Waits[Decision]:
        """Work the shares out, from these first bids or from new ones."""
        branch = self._branch
        bids = bids or (yield from branch.bid())
        if _has_minimums(branch.limits) and (bids.broken or self._is_too_low(self._total)):
            bids = yield from branch.bid(m.Trial("yielding"))  # a max protects a fuse
        [bid], [reach] = bids.levels, branch.reaches
        if not bids.stoppers and branch.steps.size is None:
            return (yield from self._cut(bid.ladder, None))

        self._aim = reach.up_to(self._total)
        self._pressed = bids.over or exceeds(bid.held, self._total)
        yield from self._judge(bids, must=not bids.stoppers)
        if bids.stoppers:
            yield from self._search()
        best = self._trials.best
        assert best is not None
        cost, exact = best.cost, False
        if branch.steps.size is not None:
            whole = yield from self._try(m.Trial("steps"), must=True)
            assert whole is not None
            # With a convex cost, steps that nobody would take further are the best of all.
            self._keep, cost, exact = True, whole.cost, not (bids.stoppers or whole.cramped)
        branch.commit(m.Commit(self._keep))
        return self._decision(self._price, 0.0 if exact else self._trials.gap(cost))

    def can_pass(self, limits: m.Limits) -> bool:
        """Whether the tables that gave the shares can place another total as they are."""
        branch = self._branch
        total = branch.steps.down(limits.total)
        if branch.final is None or branch.yielding:
            return False
        if _has_minimums(limits) and self._is_too_low(total):
            return False
        if not branch.searched:
            return True
        reach, ladder = branch.reaches[0], branch.final.ladders[0]
        aim = reach.up_to(total)
        within = not exceeds(ladder.base, aim, ladder.size) and not exceeds(
            aim, ladder.top, ladder.size
        )
        return within and reach.is_known_to(total)

    def pass_down(self, before: float) -> Waits[Decision]:
        """Answer a new total from the tables that stand, which were cut for the total `before`.

        No load falls as the price rises. So all shares move the same way, and none need wait.
        """
        branch = self._branch
        assert branch.final is not None and branch.standing is not None
        direction: m.Direction = "up" if branch.limits.total >= before else "down"
        ladder = branch.final.ladders[0]
        if not branch.searched:
            return (yield from self._cut(ladder, direction))
        self._aim = branch.reaches[0].up_to(self._total)
        mark = yield from branch.find_mark(0, ladder, min(max(self._aim, ladder.base), ladder.top))
        yield from branch.descend(m.Marks([mark], True, direction))
        # An agent that is not sure of its share begins a search, and then this does not stand.
        return self._decision(read_mark(branch.standing.ladders[0], self._aim).cut.price, 0.0)

    def trim(self, limits: m.Limits) -> None:
        """Bring the shares within lower limits at once, if the first bids are in."""
        branch = self._branch
        if branch.standing is not None:
            relaxed = branch.relaxed.ladders[0] if branch.relaxed else None
            total = min(branch.steps.down(limits.total), self._total)
            mark = branch.trim_mark(branch.standing.ladders[0], relaxed, total, False)
            branch.trim(
                m.Trim([mark], limits.lower_than(branch.limits), early=not branch.committed)
            )

    def _is_too_low(self, total: float) -> bool:
        return exceeds(self._branch.reaches[0].least, total)

    def _cut(self, ladder: Ladder, direction: m.Direction | None) -> Waits[Decision]:
        """With nothing to search for, one cut is the answer."""
        branch = self._branch
        mark = yield from branch.find_mark(0, ladder, self._total)
        yield from branch.descend(m.Marks([mark], True, direction))
        missed = 0 if not mark.cut.short else 1 if ladder.base > self._total else -1
        plain = not branch.limits.groups and ladder.rungs.keys() <= {0}
        return Decision(_tidied(mark.cut.price), missed, 0.0, plain)

    def _decision(self, price: float | None, gap: float) -> Decision:
        branch, aim, total = self._branch, self._aim, self._total
        size = branch.standing.ladders[0].size if branch.standing else 0.0
        missed = exceeds(aim, total, size) - exceeds(total, aim, size)
        return Decision(
            None if missed else _tidied(price),
            missed,
            gap if branch.reaches[0].is_known_to(total) else None,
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
            self._branch.split([self._aim])
            yield from self._try(m.Trial("rounded"), must=True)

    def _try(self, trial: m.Trial, *, must: bool = False) -> Waits[m.Finding | None]:
        keep, self._keep = self._keep, False
        bids = yield from self._branch.bid(replace(trial, keep=keep))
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
        branch, aim, ladder = self._branch, self._aim, bids.levels[0].ladder
        room = bids.fits and not exceeds(ladder.base, aim, ladder.size)
        if self._pressed and (room or must):  # a cut does not wait for the search
            self._pressed = False
            self.trim(branch.limits)
        if not must and (not room or exceeds(aim, ladder.top, ladder.size)):
            return None
        mark = yield from branch.find_mark(0, ladder, min(max(aim, ladder.base), ladder.top))
        finding = yield from branch.descend(m.Marks([mark]))
        if counts and self._trials.offer(finding):
            self._keep, self._price = True, mark.cut.price
        return finding


def _has_minimums(limits: m.Limits) -> bool:
    return any(low is not None for low, _ in limits.groups.values())


def _tidied(price: float | None) -> float | None:
    return None if price is None else tidy(price)
