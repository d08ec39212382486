"""The share that an agent holds, and the order in which it moves.

A share lives in two places: the device, and the retained `share` topic. Going down, the device
moves first. Going up, the topic moves first, and the device only once the broker has acknowledged
it. So the topic is never below the device, and an orchestrator may trust it when a node is lost.

A call to the device that has not returned, or has failed, may have moved it any part of the way.
So what counts for the others is its `bound`: the highest share that the device may be at.
That includes any `Excess`, which its readings or the state file tell of.

With kinds, all of this holds for each. No call lowers one kind and raises another: see `step_to`.
"""

import math
from collections.abc import Callable, Mapping
from enum import Enum, auto
from functools import reduce
from typing import Literal, NamedTuple

from apportion.model.kinds import Kind
from apportion.model.names import key_of
from apportion.model.shares import Share, Shares, fitted, higher, lower, step_to, used, within
from apportion.protocol.machine import Actuate, Outbox
from apportion.protocol.wire.codec import encode_number
from apportion_node.device.ramp import Climb
from apportion_node.envelope import Pin, Reason
from apportion_node.setpoint import Cause, Setpoint

RETRY_SECONDS = 1.0


class CallState(Enum):
    UNTOUCHED = auto()  # this process has given it nothing
    RESTING = auto()  # it has taken the last share that it was given
    MOVING = auto()  # a call is under way
    FAILED = auto()  # the last call failed, so even the old share must be given again


class Excess(NamedTuple):
    """A share that the device may hold though it was told less.

    With a `reason`, rounds plan around it. Without one it should soon pass, and they wait for that.
    """

    share: Share
    reason: Reason | None = None


Source = Literal["reading", "raise", "disk", "uptake", "draw", "silence"]


class Actuator:
    def __init__(
        self,
        topic: str,
        out: Outbox,
        before_call: Callable[[Share], None],
        after_call: Callable[[Share], None],
    ) -> None:
        """The two are told each share that the device is about to be given, and has taken."""
        self.call = CallState.UNTOUCHED
        self.goal: Share | None = None
        self.cause: Cause | None = None  # of the goal
        self.applied: Share | None = None
        self._most: Share = -math.inf
        self._least: Share | None = None  # that the device may be at, if anybody knows
        self.stuck = False  # the device has completed no call for `grace`
        self.awaits_disk = False  # a restart could still go back to an older layout
        self.awaits_draw = False  # nobody knows yet what the device takes
        self.ramp: Climb | None = None  # it does not slow what is forced
        self._excess: dict[Source, Excess] = {}
        self._topic, self._out = topic, out
        self._before_call, self._after_call = before_call, after_call
        self._ceiling: tuple[float, Mapping[str, Kind] | None] = (math.inf, None)
        self._gap = 0.0
        self._wanted = math.inf
        self._forced = self._online = False
        self.given: Share = 0.0  # in the latest call
        self._given_cause = self._applied_cause = Cause.HOLD
        self._detour: Share | None = None  # see `inherit`
        self._published: Share | None = None
        self._publishing: tuple[set[int], Share] | None = None
        self._retry_at = self._stuck_at = self._rise_at = math.inf

    @property
    def deadline(self) -> float:
        return min(self._retry_at, self._stuck_at, self._rise_at)

    @property
    def allowed(self) -> Share:
        """The most that a device which obeys may hold, now or on its way to the goal."""
        return self._most if self.goal is None else higher(self._most, self.goal)

    @property
    def bound(self) -> Share:
        if not self._excess:
            return self.allowed
        return reduce(higher, (excess.share for excess in self._excess.values()), self.allowed)

    @property
    def demand(self) -> Setpoint | None:
        """What to tell a device that can take a cut, or its fallback, in the middle of a call."""
        if self.call is CallState.UNTOUCHED or self.goal is None or self.cause is None:
            return None
        if self._forced:
            return Setpoint(self.step_to(self.goal), self.cause)
        if within(self.goal, self.given):
            return Setpoint(self.goal, self.cause)
        return Setpoint(lower(self.given, self.goal), self._given_cause)

    @property
    def pin(self) -> Pin | None:
        """What rounds must plan around, since waiting will not lower it."""
        if not (self.stuck or self._excess):
            return None
        above = (e for e in self._excess.values() if not within(e.share, self.allowed))
        reasons = {excess.reason for excess in above if excess.reason}
        if self.stuck:
            reasons.add(Reason.STUCK)
        if "silence" in self._excess:
            reasons.add(Reason.SILENT)
        return Pin(self.bound, frozenset(reasons)) if reasons else None

    @property
    def at_rest(self) -> bool:
        """Whether the device has the goal, or is to be left as it is."""
        if self.call is CallState.UNTOUCHED:
            return self.goal is None or self._detour is not None
        return self.call is CallState.RESTING and self.applied == self.goal

    @property
    def ramping(self) -> bool:
        """Whether the device follows, and only its ramp keeps it from the goal."""
        if self.ramp is None or self.goal is None or self.applied is None or self._forced:
            return False
        return self.call is not CallState.FAILED and not within(self.goal, self.given)

    @property
    def climbing(self) -> bool:
        """As `ramping`, and until the device has taken the ramp's last step."""
        moving = self.call is CallState.MOVING and not self.stuck
        return self.ramping or (moving and self.ramp is not None)

    @property
    def obeyed(self) -> bool:
        """Whether it is at rest, and nothing says that it may hold more."""
        return self.at_rest and self.bound == self.allowed

    @property
    def announced(self) -> bool:
        """Whether the broker has the bound."""
        return self._publishing is None and self._published == self.bound

    @property
    def settled(self) -> bool:
        """Whether the device and the broker both have the goal, or will by a ramp."""
        return (self.at_rest or self.ramping) and self.bound == self.allowed and self.announced

    def is_within(self, share: Share) -> bool:
        """Whether device and topic are both known to be at or below a share, and to stay there."""
        waiting = self.awaits_disk or self.awaits_draw
        return self._known and self.announced and within(self.bound, share) and not waiting

    def step_to(self, goal: Share) -> Share:
        return step_to(goal, self._least, self._most)

    def presume(self, share: Share, *, blind: bool = False) -> None:
        """An earlier process may have left the device as high as this. If `blind`, it's a guess."""
        self._most, self._least = higher(self._most, share), None if blind else share

    def set_excess(self, source: Source, excess: Excess | None) -> None:
        if excess != self._excess.get(source):
            if excess is None:
                del self._excess[source]
            else:
                self._excess[source] = excess
            self._move()

    def inherit(self, share: Share, fallback: Share) -> None:
        """Leave the device as an earlier process did, of which only the broker tells.

        The broker's copy may be old, so the device is not given it. If a negotiation arrives at
        the same share, its verdict gives it. Any other might be a raise or a lowering, for all we
        know, so the device then gets there by way of the fallback.
        """
        self.goal, self.cause, self._most, self._detour = share, Cause.HOLD, share, fallback
        self._move()

    def lower_to(self, setpoint: Setpoint) -> None:
        if self._detour is not None and setpoint.share != self.goal:
            self.force(Setpoint(self._detour, Cause.FALLBACK))
        if self.goal is not None and not within(self.goal, setpoint.share):
            self._aim(self._capped(Setpoint(lower(self.goal, setpoint.share), setpoint.cause)))

    def raise_to(self, setpoint: Setpoint) -> None:
        self._aim(self._capped(setpoint))

    def force(self, setpoint: Setpoint) -> None:
        """Move the device at once, whichever way, with or without a broker."""
        self._aim(setpoint, forced=True)

    def cap(
        self, ceiling: float, kinds: Mapping[str, Kind] | None = None, gap: float = 0.0
    ) -> None:
        """Obey a new max at once. It does not bind a fallback, which may be anywhere.

        A share between `gap` and 0 goes down to `gap`.
        """
        self._ceiling, self._gap = (ceiling, kinds), gap
        if self.goal is not None and self.cause is not Cause.FALLBACK:
            self.lower_to(Setpoint(self._fitted(self.goal, ceiling), Cause.CUT))

    def want(self, most: float) -> None:
        """As `cap`, for what the device itself has a use for."""
        if most != self._wanted:
            self._wanted = most
            if self.goal is not None and self.cause is not Cause.FALLBACK and most < math.inf:
                self.lower_to(Setpoint(most, Cause.CUT))

    def hold(self) -> None:
        """Keep the goal, though what caused it has ended."""
        self.cause = self._given_cause = self._applied_cause = Cause.HOLD

    def stay(self) -> None:
        """Give up a raise that has not reached the device."""
        moving = self.call is CallState.MOVING
        current = self.given if moving else self.applied
        if current is None or self.goal is None or self._forced or within(self.goal, current):
            return
        cause = self._given_cause if moving else self._applied_cause
        self._aim(Setpoint(lower(current, self.goal), cause))

    def set_online(self, online: bool) -> None:
        """Either way, what the broker holds is no longer known."""
        self._online = online
        self._published = self._publishing = None
        self._move()

    def delivered(self, token: int) -> None:
        if self._publishing is not None and token in (awaited := self._publishing[0]):
            awaited.remove(token)
            if not awaited:
                self._published, self._publishing = self._publishing[1], None
                self._move()

    def actuated(self, ok: bool, now: float) -> None:
        if ok:
            if self.ramp and self.applied is not None and not within(self.given, self.applied):
                self._rise_at = now + self.ramp.pause
            self.call = CallState.RESTING
            self.applied = self._most = self._least = self.given
            self._applied_cause = self._given_cause
            self.stuck, self._stuck_at = False, math.inf
            self._after_call(self.given if self.goal is None else lower(self.given, self.goal))
        else:
            self.call, self._retry_at = CallState.FAILED, now + RETRY_SECONDS
            if self.stuck:  # no cut reaches a stuck device, so it must not rise when it recovers
                self.stay()
        self._move()

    def watch(self, now: float, grace: float) -> None:
        """Try a failed call again, and time one that is under way."""
        if now >= self._retry_at:
            self._retry_at = math.inf
            self._move()
        if now >= self._rise_at:
            self._rise_at = math.inf
            self._move()
        if now >= self._stuck_at:
            self.stuck, self._stuck_at = True, math.inf
            self.stay()
            self._move()
        elif self.call in (CallState.MOVING, CallState.FAILED) and not self.stuck:
            self._stuck_at = min(self._stuck_at, now + grace)

    @property
    def _known(self) -> bool:
        """Until the first call returns, or is given up on, we know no more than the topic does."""
        given_up = self.stuck or "silence" in self._excess
        return self.applied is not None or self._detour is not None or given_up

    def _fitted(self, share: Share, most: float) -> Share:
        share = fitted(share, most, self._ceiling[1])
        return self._gap if self._gap < used(share) < 0 else share

    def _capped(self, setpoint: Setpoint) -> Setpoint:
        share = self._fitted(setpoint.share, min(self._ceiling[0], self._wanted))
        return setpoint if share == setpoint.share else Setpoint(share, Cause.CUT)

    def _aim(self, setpoint: Setpoint, *, forced: bool = False) -> None:
        share, self.cause = setpoint
        if share == self.given:
            self._given_cause = self.cause
        if share == self.applied:
            self._applied_cause = self.cause
        if share != self.goal or forced or self._detour is not None:
            self.goal, self._forced, self._detour = share, forced, None
            self._retry_at = math.inf
            if self.call is CallState.MOVING:  # an MQTT device is told a cut without waiting
                self._before_call(share)
            self._move()

    def _move(self) -> None:
        goal, cause = self.goal, self.cause
        if goal is None or cause is None:
            return
        if not self.at_rest and self.call is not CallState.MOVING and self._retry_at == math.inf:
            step = self.step_to(goal)
            rising = not (self.applied is None or within(step, self.applied) or self._forced)
            if rising and self.ramp is not None:
                step = min(used(step), self.ramp.after(used(self.applied or 0.0)))
            if (self.announced and self._rise_at == math.inf) or not rising:
                self.call, self.given, self._most = CallState.MOVING, step, higher(self._most, step)
                self._least = None if self._least is None else lower(self._least, step)
                self._given_cause = cause
                self._before_call(step)
                self._out.add(Actuate(step))
        if self._online and self._known and self._publishing is None and not self.announced:
            share, send = self.bound, self._out.send_confirmed
            news = _announcements(self._topic, self._published, share)
            self._publishing = {send(at, encode_number(n), retain=True) for at, n in news}, share


def _announcements(topic: str, old: Share | None, new: Share) -> list[tuple[str, float]]:
    """Kinds that fall, the capacity used, kinds that rise: so they never add up to more than it."""
    if isinstance(new, float) and (old is None or isinstance(old, float)):
        return [(topic, new)]
    before, after = (
        share if isinstance(share, Shares) else dict[str, float]() for share in (old, new)
    )
    falling, rising = list[tuple[str, float]](), list[tuple[str, float]]()
    for kind in {**before, **after}:
        if (amount := after.get(kind, 0.0)) != before.get(kind):
            side = falling if amount < before.get(kind, math.inf) else rising
            side.append((f"{topic}/{key_of(kind)}", amount))
    return [*falling, (topic, used(new)), *rising]
