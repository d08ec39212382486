"""What follows from a device's draw: what it may still take, and what is worth offering it.

Both rest on one assumption: within `responds` seconds of taking a command, the device has followed
it as far as it will, and its readings show that.
"""

import math
from collections import deque
from typing import NamedTuple

from apportion.model.shares import used
from apportion.model.steps import Steps
from apportion_node.device.actuator import Actuator, CallState, Excess
from apportion_node.envelope import Reason

HEADROOM = 0.02  # of the largest share, or one step if that is more
LIFT = 4  # each lift of the offer is so many times the last
ABSURD = 4  # times the largest share
_ROUNDING = 1e-9  # of a share in a command


class Gauge(NamedTuple):
    """How to judge a device's draws. Its shares lie between `low` and `high`, as 0 does."""

    responds: float
    tolerance: float
    steps: Steps
    low: float
    high: float

    @property
    def notch(self) -> float:
        """The least difference that is worth a negotiation."""
        return max(self.steps.size or 0.0, HEADROOM * max(self.high, -self.low))

    @property
    def headroom(self) -> float:
        """Half a notch of noise fits into the notch itself."""
        return max(self.notch, self.notch / 2 + self.tolerance)

    def is_absurd(self, draw: float) -> bool:
        """As are the -1 and 65535 that devices send for a value that they do not have."""
        least = ABSURD * self.low - self.tolerance - self.notch / 2
        return not least <= draw <= ABSURD * max(self.high, -self.low) + self.tolerance


class _Peak:
    """The highest of the latest values. Only a new value pushes an old one out."""

    def __init__(self) -> None:
        self._falling: deque[tuple[float, float]] = deque()

    def add(self, value: float, now: float, seconds: float) -> float:
        falling = self._falling
        while falling and falling[-1][0] <= value:
            falling.pop()
        falling.append((value, now))
        while falling[0][1] < now - seconds:
            falling.popleft()
        return falling[0][0]


class Uptake:
    """Keeps a lowered share reserved until a draw shows that the device has come down.

    A low draw proves that only if it follows the end of the call, and no raise can be pending: the
    raise is `responds` old, or a draw since has been above the share, and so is on its way down.
    """

    def __init__(self, actuator: Actuator) -> None:
        self.deadline = math.inf
        self._actuator = actuator
        actuator.awaits_draw = True  # before its first command, it may have taken anything
        self._told = self._allowed = -math.inf
        self._most = self._raised_to = used(actuator.bound)  # an earlier process may have raised it
        self._shown = self._passed = -math.inf  # the top draw since the raise, and one of no proof
        self._calm_at = math.inf  # which it stays until the call that raises has ended
        self._lowered_at = self._unproven_since = math.inf
        self._peak, self._over = _Peak(), -math.inf

    def follow(self, now: float, gauge: Gauge, grace: float, *, silent: bool) -> None:
        """Call after every event, so that a raise is known before any later call can end."""
        actuator = self._actuator
        told, allowed = used(actuator.given), used(actuator.allowed)
        if told > self._told:
            unproven = self._most > self._told
            self._passed = self._raised_to if unproven and self._told > -math.inf else -math.inf
            pending = unproven and now < self._calm_at
            self._raised_to = max(told, self._raised_to) if pending else told
            self._most, self._shown, self._calm_at = max(self._most, told), -math.inf, math.inf
        if actuator.call is CallState.RESTING or actuator.applied == self._raised_to:
            self._calm_at = min(self._calm_at, now + gauge.responds)
        if allowed < self._allowed or self._lowered_at == math.inf:
            self._lowered_at = now
        self._told, self._allowed = told, allowed
        waiting = self._most > allowed or actuator.awaits_draw
        self._unproven_since = min(self._unproven_since, now) if waiting else math.inf
        doubt_at = self._unproven_since + 1.5 * gauge.responds
        actuator.awaits_draw &= now < doubt_at and not silent
        stuck_at = max(doubt_at, self._unproven_since + grace)
        self.deadline = doubt_at if now < doubt_at else stuck_at if now < stuck_at else math.inf
        reason = None if now < doubt_at else Reason.UNCONFIRMED if now < stuck_at else Reason.STUCK
        actuator.set_excess("uptake", Excess(self._most, reason))

    def take(self, draw: float, now: float, gauge: Gauge) -> None:
        """Call after `follow`. A draw above the share counts for `responds`, lest it waver."""
        allowed, slack = self._allowed, gauge.tolerance + _ROUNDING
        self._shown, self._actuator.awaits_draw = max(self._shown, draw), False
        if draw <= allowed + slack:
            shown = self._shown > max(allowed, self._passed) + slack
            if shown or self._raised_to <= allowed or now >= self._calm_at:
                self._most = min(self._most, allowed)
            draw = -math.inf
        elif now >= max(self._lowered_at + gauge.responds, self._calm_at):
            self._most = min(self._most, allowed)  # it has had its time, and counts at its draw
        elif self._most > allowed and draw <= self._most + slack:
            draw = -math.inf  # it is on its way down
        over = self._peak.add(draw, now, gauge.responds)
        if over < self._over <= over + gauge.tolerance:
            over = self._over  # or the others would follow the noise of its readings
        # A battery that takes in less than it is told does no wrong.
        full = over <= slack and allowed < 0
        self._over = min(over, 0.0) if full else over
        excess = Excess(self._over, Reason.DRAW if full else Reason.OVERDRAWN)
        self._actuator.set_excess("draw", excess if over > -math.inf else None)

    def probe(self, gauge: Gauge) -> float:
        """A share just under what a battery counts at. It shows when the battery can take more."""
        return gauge.steps.down(self._over - gauge.headroom)

    def close(self) -> None:
        self._actuator.awaits_draw = False
        self._actuator.set_excess("uptake", None)
        self._actuator.set_excess("draw", None)


class Appetite:
    """The `most` that is worth offering: a little above a draw that stays below the share.

    Once the draw reaches that, it is lifted, and further each time. So a need that creeps up wastes
    little, and one that leaps is met in a few moves.
    """

    def __init__(self) -> None:
        self.most = self._lift_at = self._since = math.inf
        self._lift = 0.0
        self._draws, self._lacks = _Peak(), _Peak()

    def take(self, draw: float, share: float, least: float, now: float, gauge: Gauge) -> None:
        """`share` is what the device has been given, and `least` the lowest with which it runs."""
        self._since = min(self._since, now)
        level = self._draws.add(max(draw, 0.0), now, gauge.responds)
        allowed = -self._lacks.add(-share, now, gauge.responds)  # throughout that time
        margin = gauge.headroom + gauge.notch / 2
        if draw >= self._lift_at:
            self._lift *= LIFT
            self.most = gauge.steps.up(max(self.most, draw) + self._lift)
            self._lift_at = self.most - margin
            if self.most >= gauge.high:
                self.most = self._lift_at = math.inf
        elif level + margin <= allowed and now >= self._since + gauge.responds:
            most = gauge.steps.up(max(level + gauge.headroom, least))
            if most < gauge.high and most <= self.most - gauge.notch / 2:
                self.most, self._lift = most, gauge.notch
                self._lift_at = min(level + gauge.headroom, most - margin + gauge.notch)
