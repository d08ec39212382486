"""One agent's part in the search: the curve that it bids in each trial, and what it then takes.

An agent that can stop has no convex cost, so a *relaxed* trial uses its convex envelope: a straight
line from 0 to the *knee*, where it touches the cost. There is one on each side of 0 on which the
agent can run. Prices are nudged by a billionth to put equal agents in an order, running ones first.
So ties are never split, and each limit that binds catches at most one agent on its line.
"""

import copy
import hashlib
import math
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, pairwise

from apportion.model.agent import Agent
from apportion.model.costs import Fair
from apportion.model.steps import Steps
from apportion.optimum.commitment.reach import Reach, reach_of
from apportion.optimum.commitment.staying import Staying
from apportion.optimum.curves.curve import Curve
from apportion.optimum.curves.ladder import Mark, Rungs
from apportion.optimum.curves.supply import Point, Row, Supply, SupplyTable, mix
from apportion.optimum.messages import Caught, Finding, Trial

NUDGE = 1e-9
_PLACES = 2**18
_ROUNDING = 1e-11
_ROOM = 100.0  # a floor must leave room for so many agents like this one to start


class Bidder:
    def __init__(
        self,
        agent: Agent,
        place: int,
        held: float,
        steps: Steps,
        *,
        signed: bool = True,
        stays: bool = False,
    ) -> None:
        """`place` puts equal agents in an order. `held` is what the agent holds now.

        Unless all are `signed`, a priority is filled from its minimums, wherever those lie.
        One that `stays` runs in every trial, unless it is loosened.
        """
        self.agent, self.held, self._steps = agent, held, steps
        # Where running at 0 is allowed and free, the cost is convex: there is nothing to choose.
        self.stops = agent.can_stop and not (agent.min <= 0 <= agent.max and agent.value(0.0) <= 0)
        self.running = not self.stops or held > 0 or (held < 0 and agent.min < 0)
        self.stays, self._loose, self._ousted = stays and self.running, False, False
        signed = signed and isinstance(agent.cost, Fair) and agent.min < 0
        self._rungs = Rungs.of(agent.priority, signed=signed)
        self._place = place / _PLACES
        self._order = (self._place + (not self.running)) / 2
        self.sure = True  # that nothing would be gained by a search
        self.start_from(-math.inf)

    def start_from(self, floor: float) -> None:
        """Forget all trials, and from now on bid for nothing below a floor."""
        low, high = self._steps.within(self.agent.min, self.agent.max)
        if self.stops and (size := self._steps.size):  # 0 is off, so it runs from a step away
            low, high = low or size, high or -size
        # Limits that hold no multiple leave the one below them, or nothing if the agent can stop.
        self._barred = self._ousted or (self.stops and (low > high or low == high == 0))
        self._floor, self._floored = floor, low < min(floor, high)
        self._low, self._high = min(self._steps.down(floor) if self._floored else low, high), high
        for cached in ("relaxed", "_supply", "_on", "_off", "_knees"):
            self.__dict__.pop(cached, None)
        self._leaning = self.running
        self.curve = self.incumbent = self._on if self.running and not self._barred else self._off
        self._final = self.curve  # that gave the best share
        self.share = self.best = 0.0
        self.by: str | None = None  # the group that binds it in the best trial
        self._by: str | None = None  # and in the latest
        self.price: float | None = None  # that it was offered in the best trial
        self._price: float | None = None
        self._relaxed_by: str | None = None
        self._kind = "running"

    def loosen(self, *, loose: bool) -> None:
        """Once it is no longer `loose`, it stays only if the relaxed trial had room for its min."""
        self._ousted = self.stays and not loose and self.share < self._low * (1 - _ROUNDING)
        self._loose = loose
        self.start_from(self._floor)

    @property
    def reach(self) -> Reach:
        ranges = [] if self._barred else [(self._low, self._high)]
        may_stop = self._barred or (self.stops and (self._loose or not self.stays))
        return reach_of([(0.0, 0.0), *ranges] if may_stop else ranges, self._steps.size or 0.0)

    @cached_property
    def relaxed(self) -> Curve:
        if not self.stops or self._barred:
            return self._off if self._barred else self._on
        if self.stays:
            return Staying(self._on, _nudged(self._low, self._order))
        on, table, start = self._on, self._supply.table, self._supply.low
        below, above = min(0.0, *self._knees), max(0.0, *self._knees)
        # A running agent's line lies between its curve and any other at its price.
        rises = _nudged(self.agent.value(above) / above, 2 * self._order - 1) if above else math.inf
        falls = (
            _nudged(self.agent.value(below) / below, 1 - 2 * self._order) if below else -math.inf
        )
        falls, rows, linear, log = min(falls, rises), list[Row](), 0.0, 0.0
        if below:
            rest = table.between(self._low - start, below - start)
            _, linear, log = rest[-1] if rest else (0.0, 0.0, 0.0)
            rows += [(min(at, falls), more, logs) for at, more, logs in rest]
            rows += [(falls, linear, log), (falls, linear := linear - below, log)]
        if above:
            rest = table.between(above - start, self._high - start)
            rows += [(rises, linear, log), (rises, linear := linear + above, log)]
            rows += [(max(at, rises), linear + more, log + logs) for at, more, logs in rest]

        def true_load(point: Point) -> float:
            if point.price < falls:
                return min(on.at(point), below)
            if point.price > rises:
                return max(on.at(point), above)
            falling = (1 - point.tie) * below if point.price == falls else 0.0
            return falling + (point.tie * above if point.price == rises else 0.0)

        base = self._low if below else 0.0
        envelope = SupplyTable(rows, base, abs(base), table.exact)
        return Curve(
            envelope, max(self._high, 0.0), self._rungs, None if table.exact else true_load
        )

    def begin(self, trial: Trial) -> None:
        self._kind = trial.kind
        if trial.kind == "steps":
            self.curve = self._whole_steps()
        elif self.stops and not self._barred:
            on = None if trial.kind == "relaxed" else self._leaning
            for alike, order, fixed_on in trial.fixed:
                follows = self._order <= order if fixed_on else self._order >= order
                if alike == self._alike and follows:
                    on = fixed_on
            if self.stays and (trial.fixed or on is not None):  # fixes could leave it no room
                on = True
            self.curve = self.relaxed if on is None else self._on if on else self._off

    def take(self, mark: Mark, total: float) -> None:
        self.share, self._by = self.curve.share(mark, total), mark.by
        self._price = mark.clearing.price
        if self._kind == "steps":
            self.share = min(max(self._whole(self.share), self.curve.low), self.curve.high)
        elif self._kind == "relaxed":
            if self.stops and self._is_nothing(self.share):
                self.share = 0.0
            self.lean(self.share)
            self._relaxed_by = self._relaxed_by or mark.by

    def resumed(self) -> "Bidder":
        """A copy for the next revision, on the curve that gave the best share."""
        bidder = copy.copy(self)
        bidder.curve, bidder._kind = self._final, "running" if self._steps.size is None else "steps"
        return bidder

    def confirm(self, mark: Mark) -> None:
        """Keep a share that was read from the incumbent's curve, and say whether that will do.

        The shares are the cheapest of all if each is its agent's best answer to the price. So it
        will do unless the agent would rather switch, or take more steps than it has bid for.
        """
        self.keep()
        agent, share = self.agent, self.share
        self.sure = not self._is_cramped()
        self.by, self.price = mark.by, mark.clearing.price
        if self.stops and not (self._barred or self.stays):
            price = mark.clearing.high.price if mark.clearing.price is None else mark.clearing.price
            if agent.priority != mark.priority:
                price = math.inf if agent.priority > mark.priority else -math.inf
            for at in [share] if share else self._knees:
                average = agent.value(at) / at
                self.sure &= price >= average if (at > 0) == bool(share) else price <= average
            self.sure &= self._rungs[0] == self._rungs[1]  # or the mark may be of its other side

    def lean(self, share: float) -> None:
        """Be on or off in rounded trials, as this share says."""
        self._leaning = share != 0

    def keep(self) -> None:
        """The latest trial is the best so far."""
        self.best, self._final = self.share, self.curve
        if self._kind == "steps":
            return
        self.incumbent, self.by, self.price = self.curve, self._by, self._price
        if self.agent.is_off(self.share):  # a group may have room for less than its min, unused
            self.by = self._relaxed_by or self._by
        elif self.stops:
            self.best = min(max(self.share, self._low), self._high)

    def trimmed(self, mark: Mark, total: float) -> float:
        """A share that the agent can take, and that is no more than a mark gives."""
        share = self._whole((self.relaxed if mark.relaxed else self.incumbent).share(mark, total))
        if self._barred or (self.stops and self._is_nothing(share)):
            return 0.0
        if self.stops and share < 0:
            return min(max(share, self._low), self._high)
        return 0.0 if self.stops and share < self._low * (1 - _ROUNDING) else max(share, self._low)

    def finding(self) -> Finding:
        agent, share, curve = self.agent, self.share, self.curve
        cost, caught = agent.charge(share), []
        is_free = self.stops and not self.stays and curve is not self._on
        for knee in self._knees if is_free and share and self._kind == "relaxed" else ():
            if 0 < (part := share / knee) < 1:
                line = part * agent.value(knee)
                is_short = abs(share) < self._nearest * (1 - _ROUNDING)
                if is_short or cost - line > _ROUNDING * abs(cost):
                    cost, caught = line, [Caught(self._alike, self._order, part)]
        switches = self.stops and (share != 0) != self.running
        below, above = self._rungs
        loads = {above: share} if below == above else {below: min(share, 0), above: max(share, 0)}
        return Finding(cost, abs(cost), loads, int(switches), caught, self._is_cramped())

    @property
    def _nearest(self) -> float:
        """How near to 0 it can run."""
        return max(self._low, -self._high, 0.0)

    def _is_nothing(self, share: float) -> bool:
        """Whether a share is 0 but for rounding. A table counts from the min, if that is below."""
        if self._low > 0 or self._barred:
            return share < _ROUNDING * self._low
        return abs(share) < _ROUNDING * min(map(abs, self._knees)) - 1e-14 * self._low

    def _whole(self, share: float) -> float:
        """Round down, but not for the rounding that a clearing has brought in."""
        return self._steps.down(share + 1e-3 * (self._steps.size or 0.0))

    def _is_cramped(self) -> bool:
        """Whether a better answer may lie beyond the steps that it has bid for, or the floor."""
        share, ends = self.share, (self.curve.low, self.curve.high)
        if self._kind == "steps" and share in ends and self._low < share < self._high:
            return True
        if self.stops and not self._barred and _ROOM * self._nearest > -self._floor:
            return True
        return self._floored and share < self._floor / 2

    @cached_property
    def _supply(self) -> Supply:
        return Supply(self.agent, self._low if self._floored else -math.inf)

    @cached_property
    def _off(self) -> Curve:
        """Its size tells the root of a far min, which needs a floor once the agent may run."""
        size = 0.0 if self._barred else max(0.0, -2 * self._low)
        return Curve(SupplyTable((), 0.0, size), 0.0, self._rungs)

    @cached_property
    def _on(self) -> Curve:
        agent, supply, low, high = self.agent, self._supply, self._low, self._high
        if (low, high) == (supply.low, agent.max):
            return Curve(supply.table, high, self._rungs, supply.load)

        def true_load(point: Point) -> float:
            return min(max(supply.load(point), low), high)

        exact = supply.table.exact
        table = SupplyTable(
            supply.table.between(low - supply.low, high - supply.low), low, abs(low), exact
        )
        return Curve(table, high, self._rungs, None if exact else true_load)

    @cached_property
    def _knees(self) -> list[float]:
        low, high = self._low, self._high
        below = [self._knee(min(high, 0.0), low)] if low < 0 else []
        return [*below, self._knee(max(low, 0.0), high)] if high > 0 else below

    def _knee(self, near: float, far: float) -> float:
        """Where several shares tie, a running agent takes the nearest and an idle one the last."""
        agent, side = self.agent, 1 if self.running else -1

        def is_past(w: float) -> bool:
            cost = agent.value(w)
            return w * agent.marginal(w) - cost + side * 1e-13 * abs(cost) + side * 1e-300 > 0

        if near and is_past(near):
            return near
        if not is_past(far):
            return far
        while (middle := (near + far) / 2) not in (near, far):
            near, far = (near, middle) if is_past(middle) else (middle, far)
        return far

    @cached_property
    def _alike(self) -> int:
        """The same for agents that could change places. It is a digest, and tells no cost."""
        agent = self.agent
        shares = [mix(self._low, self._high, k / 7) for k in range(8)]
        # Far shares alone would not tell two costs apart.
        if self._low <= 0:
            near = (sign * (self._nearest + 1.5**k) for sign in (-1, 1) for k in range(-4, 12))
            shares += [w for w in near if self._low < w < self._high]
        elif self._high > 1e3 * self._low:
            shares += [self._low * 1.5**k for k in range(1, 17)]
        traits = (agent.group, agent.priority, shares, [agent.value(w) for w in shares])
        return int.from_bytes(hashlib.sha256(repr(traits).encode()).digest()[:6])

    def _whole_steps(self) -> Curve:
        """Straight lines between the multiples around the best share: three below, and three above.

        Every load at which the table bends is then a multiple, and so is every share.
        """
        steps, size = self._steps, self._steps.size or 0.0
        if self._barred or (self.stops and self.best == 0):
            return self._off
        floor = steps.down(self.best)
        around = {steps.down(floor + k * size) for k in range(-2, 4)}
        shares = sorted({min(max(share, self._low), self._high) for share in around})
        prices = accumulate((self._step_price(a, b, floor) for a, b in pairwise(shares)), max)
        rows = [
            (price, share - shares[0], 0.0)
            for price, ends in zip(prices, pairwise(shares), strict=True)
            for share in ends
        ]
        return Curve(SupplyTable(rows, shares[0], abs(shares[0])), shares[-1], self._rungs)

    def _step_price(self, start: float, end: float, floor: float) -> float:
        """Among equal steps, the nearest to the exact share goes first, then one that is held."""
        price = (self.agent.value(end) - self.agent.value(start)) / (end - start)
        distance = round((start - floor) / (end - start)) + 2
        return _nudged(price, (2 * distance + (self.held < end) + self._place) / 5 - 1)


def _nudged(price: float, part: float) -> float:
    """`part` is from −1 to 1. Prices that differ by rounding alone are made equal first."""
    price = float(f"{price:.11g}")
    return price + NUDGE * part * (abs(price) or 1e-200)


def add_findings(findings: Sequence[Finding]) -> Finding:
    loads: dict[int, float] = {}
    for finding in findings:
        for priority, load in finding.loads.items():
            loads[priority] = loads.get(priority, 0.0) + load
    return Finding(
        cost=sum(finding.cost for finding in findings),
        size=sum(finding.size for finding in findings),
        loads=loads,
        switches=sum(finding.switches for finding in findings),
        caught=[caught for finding in findings for caught in finding.caught],
        cramped=any(finding.cramped for finding in findings),
    )
