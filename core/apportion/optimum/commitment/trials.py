"""The root's search for which agents run: branch and bound, with a budget of trials.

A relaxed trial costs no more than any running set that it covers, so it is a bound. If it catches
nobody between off and on, it is also a solution. Otherwise, rounding the caught agents gives a
solution to try, and fixing one of them on or off gives two smaller problems.
"""

import math
from collections.abc import Generator, Sequence
from typing import NamedTuple

from apportion.optimum.commitment.bidder import NUDGE
from apportion.optimum.messages import Caught, Finding, Fix, Trial

MOST_TRIALS = 48
LEAST_TRIALS = 6
_AGENT_TRIALS = 4000  # a trial costs four messages an agent, so a large cluster gets fewer

Search = Generator[Trial, Finding | None, None]
"""Yields trials, and is sent their findings: None for one that cannot place the load."""


class _Subproblem(NamedTuple):
    """A problem that is still to be looked at, and the finding that bounds it."""

    bound: Finding
    fixed: list[Fix]


class Trials:
    def __init__(self, members: int) -> None:
        self.best: Finding | None = None
        self._left = min(max(_AGENT_TRIALS // max(members, 1), LEAST_TRIALS), MOST_TRIALS)
        self._open: list[_Subproblem] = []

    def offer(self, finding: Finding | None) -> bool:
        """Take a trial's finding, and return whether it is the best solution so far."""
        if finding is None or finding.caught or not self._may_improve(finding):
            return False
        self.best = finding
        return True

    def gap(self, cost: float) -> float:
        """By how much a cost may exceed the least."""
        assert self.best is not None
        bounds = [self.best.cost]
        for bound, _ in self._open:
            # Where higher priorities might get more, we know only that no fair cost is negative.
            order = _compare_loads(bound, self.best)
            bounds.append(
                bound.cost if order == 0 else math.inf if order > 0 else min(0.0, bound.cost)
            )
        gap = cost - min(bounds)
        return gap if gap > NUDGE * self.best.size else 0.0

    def search(self) -> Search:
        """Whoever runs the trials must `offer` each finding before sending it here."""
        yield from self._dive([])
        while self._left > 0:
            self._open = [problem for problem in self._open if self._may_improve(problem.bound)]
            if not self._open:
                return
            problem = self._open[0]
            for other in self._open:
                if _compare(other.bound, problem.bound) < 0:
                    problem = other
            self._open.remove(problem)
            yield from self._dive(problem.fixed)

    def _dive(self, fixed: list[Fix]) -> Search:
        bound = yield from self._try(Trial("relaxed", fixed))
        if bound is None or not bound.caught or not self._may_improve(bound):
            return
        caught = sorted(bound.caught, key=lambda c: (abs(round(c.part, 6) - 0.5), c.order))
        first = caught[0]
        for on in (first.part > 0.5, first.part <= 0.5):
            self._open.append(_Subproblem(bound, [*fixed, Fix(first.alike, first.order, on)]))
        for fixes in _roundings(caught):
            if self._left > 0 and (yield from self._try(Trial("rounded", fixes))) and fixed:
                break

    def _try(self, trial: Trial) -> Generator[Trial, Finding | None, Finding | None]:
        self._left -= 1
        return (yield trial)

    def _may_improve(self, finding: Finding) -> bool:
        """Between equal costs, the fewer agents switch, the better."""
        if self.best is None:
            return True
        order = _compare(finding, self.best)
        return order < 0 or (order == 0 and finding.switches < self.best.switches)


def _roundings(caught: Sequence[Caught]) -> list[list[Fix]]:
    nearest = [Fix(c.alike, c.order, c.part > 0.5 + 1e-6) for c in caught]
    off = [fix._replace(on=False) for fix in nearest]
    return [nearest] if nearest == off else [nearest, off]


def _compare(one: Finding, other: Finding) -> int:
    """Negative if the first is better, positive if the second is, and 0 within rounding."""
    if order := _compare_loads(one, other):
        return order
    difference = one.cost - other.cost
    return (
        0 if abs(difference) <= NUDGE * max(one.size, other.size) else 1 if difference > 0 else -1
    )


def _compare_loads(one: Finding, other: Finding) -> int:
    """The lowest priority takes what is left, so it tells nothing."""
    size = NUDGE * math.fsum(map(abs, one.loads.values()))
    for priority in sorted(one.loads, reverse=True)[:-1]:
        difference = other.loads.get(priority, 0.0) - one.loads[priority]
        if abs(difference) > size:
            return 1 if difference > 0 else -1
    return 0
