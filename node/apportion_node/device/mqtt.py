"""Gives the actuator's shares to an agent's `device`, over the node's own connection.

The actuator makes one call at a time. Here a call is done once the node's program, if it has one,
has returned, the broker has the command, and the device is known to be no higher than the share.
Only a lowering needs a reading for that. A cut goes out at once, even while an earlier call waits.

A low reading proves nothing while an earlier raise may be pending. The call then ends all the same,
and that raise goes on counting as an excess. So the doubt holds back its own size, and no more.

Whatever is published, first or again, is the actuator's `demand` at that moment. A node looks at
its lease before every event, so no command carries a share that it may no longer hold.

A share by kind has no readings. Each of its calls goes one way, so the capacity used tells which.
"""

import math
from collections.abc import Callable

from apportion.model.device import RESPONDS_SECONDS, Actual, Device, SwitchCommand, share_text
from apportion.model.shares import Share, step_to, used, within
from apportion.protocol.machine import Outbox, Publish, Received, Subscribe, Unsubscribe
from apportion.protocol.presence import Presence
from apportion.protocol.wire.topics import outside
from apportion_node.device.actuator import Actuator, CallState, Excess
from apportion_node.device.parameters import Parameters
from apportion_node.device.readback import Readback
from apportion_node.envelope import Reason
from apportion_node.setpoint import Cause

DOUBT_SECONDS = 1.0  # for a device to show a raise, before the others are made to plan around it


class MqttDevice:
    def __init__(
        self,
        actuator: Actuator,
        parameters: Parameters,
        presence: Presence,
        out: Outbox,
        now: float,
        unix_time: Callable[[float], float],
    ) -> None:
        self.deadline = math.inf
        self._actuator, self._parameters = actuator, parameters
        self._presence, self._out, self._born = presence, out, now
        self.device: Device | None = None
        self._readback: Readback | None = None
        self._awaited = False  # the call lacks only this device's part
        self._retire_at = math.inf  # the agent has another device now, and this one falls back
        self._unix_time, self._count = unix_time, 0
        self._told: Share | None = None
        self._doubt: float | None = None  # a raise that may be pending, though its call has ended
        self._most = math.inf  # that the device may be at
        self._sent_at: float | None = None  # on this connection
        self._token: int | None = None  # of a command that the broker has yet to acknowledge
        self._doubted_at = math.inf  # since when the device is not known to be within its share

    def actuated(self, ok: bool, now: float) -> None:
        """The node's program has ended its part of the call."""
        if ok and self.device is not None:
            self._awaited = True
        else:
            self._actuator.actuated(ok, now)

    def delivered(self, token: int) -> None:
        if token == self._token:
            self._token = None

    def start_over(self) -> None:
        """Commands may have been lost, or the device has had another's."""
        self._sent_at = None

    def receive(self, message: Received, now: float) -> None:
        if self._readback is not None and message.topic == outside(self._readback.actual.topic):
            self._readback.take(message, now)

    def judge(self, now: float) -> None:
        """End the actuator's call if what is known of the device allows it."""
        actuator, told = self._actuator, self._told
        if told is not None and self._is_delivered:
            for share in (used(told), max(used(told), used(actuator.given))):
                if self._readback is None or self._readback.proves(share, now):
                    self._most = min(self._most, share)
        self._rewire(now)
        if self._awaited:
            self._end_call(now)
        if self._readback is not None:
            self._count_excess(self._readback, now)

    def command(self, now: float, *, displaced: bool) -> None:
        """Publish what is due. Call after every event, once the node has acted.

        A node that is `displaced` by another of its name leaves the device to that one.
        """
        device, told, demand = self.device, self._told, self._actuator.demand
        self.deadline = min(
            self._retire_at, self._readback.deadline if self._readback else math.inf
        )
        if displaced:
            self.start_over()
        if device is None or demand is None or not self._presence.live or displaced:
            return
        share, cause = demand
        if self._retire_at < math.inf:
            share = step_to(self._fallback, told, told or 0.0)
        elif (
            told is not None
            and used(told) < used(share) < self._most
            and cause is not Cause.FALLBACK
        ):
            share = told  # no reading could tell such a raise from a lowering that is not done
        if share != told or self._sent_at is None:
            self._begin(device, share, now)
        self._keep_up(device, share, now)

    def _end_call(self, now: float) -> None:
        actuator, readback = self._actuator, self._readback
        demand = actuator.demand.share if actuator.demand else None
        sent = self._is_delivered and self._told == demand and self._retire_at == math.inf
        if self.device is None or (sent and self._most <= used(actuator.given)):
            ok = True
        elif (
            sent
            and readback
            and readback.supports(used(actuator.given))
            and now >= self._impatient_at
        ):
            self._doubt = self._most = min(self._most, readback.raised_to)
            actuator.set_excess("raise", Excess(self._doubt, Reason.UNCONFIRMED))
            ok = True
        elif demand is not None and not within(demand, actuator.given):  # it falls back, upwards
            ok = False
        else:
            return
        self._awaited = False
        actuator.actuated(ok, now)

    def _count_excess(self, readback: Readback, now: float) -> None:
        actuator = self._actuator
        if self._doubt is not None and (self._most == self._told or now >= readback.calm_at):
            self._doubt = None
        allowed = max(used(actuator.allowed), -math.inf if self._doubt is None else self._doubt)
        resting = actuator.call is CallState.RESTING or actuator.stuck
        if actuator.call is not CallState.UNTOUCHED:
            actuator.set_excess("reading", readback.excess(allowed, now, resting=resting))
        if self._doubt is None:
            actuator.set_excess("raise", None)

    @property
    def _impatient_at(self) -> float:
        if self.device and self.device.draw and self._readback and self._readback.responds:
            # The round waits as long for the draw, and a plan around the doubt might stop others.
            return self._doubted_at + min(1.5 * self._readback.responds, self._presence.grace / 2)
        return self._doubted_at + min(DOUBT_SECONDS, self._presence.grace / 4)

    @property
    def _fallback(self) -> Share:
        return self._parameters.fallback or 0.0

    @property
    def _is_delivered(self) -> bool:
        return self._sent_at is not None and self._token is None

    def _begin(self, device: Device, share: Share, now: float) -> None:
        size, told = used(share), None if self._told is None else used(self._told)
        for topic in _heard_on(device) if self._sent_at is None else ():
            self._out.add(Subscribe(topic))
        if (readback := self._readback) is not None:
            if told is None:  # the last process may have sent a raise just before it ended
                readback.raised(used(self._actuator.bound), self._born)
            elif size > told or (self._token is not None and size >= self._most):
                unconfirmed = told if self._most > told else None
                readback.raised(size, now, unconfirmed=unconfirmed)
            readback.start_over(now)
        if size and device.on is not None and (not told or self._sent_at is None):
            # It would start at the last limit that it took, and while it is off no reading shows
            # which that was. The limit follows `on` too, for a device that takes none while off.
            self._send(device, share, now)
            self._switch_on(device.on, now)
        self._told, self._most = share, max(self._most, size)
        self._doubted_at = math.inf
        self._send(device, share, now)

    def _send(self, device: Device, share: Share, now: float) -> None:
        if used(share) == 0 and device.off is not None:
            topic, payload = device.off.topic, device.off.command(*self._stamp(now))
        else:
            topic, payload = device.topic, device.command(share, *self._stamp(now))
        self._token = self._out.send_confirmed(outside(topic), payload, perishable=True)
        self._sent_at = now

    def _switch_on(self, on: SwitchCommand, now: float) -> None:
        self._out.add(Publish(outside(on.topic), on.command(*self._stamp(now)), 1, perishable=True))

    def _stamp(self, now: float) -> tuple[int, float]:
        """The `$count` and `$time` of the next command."""
        self._count += 1
        return self._count, self._unix_time(now)

    def _keep_up(self, device: Device, share: Share, now: float) -> None:
        """Repeat the command: for the watchdog, and for a device that may have missed it."""
        readback, grace, size = self._readback, self._presence.grace, used(share)
        pause = device.repeat or math.inf
        if readback is not None and (self._most > size or readback.is_above(size)):
            pause, self._doubted_at = min(pause, grace / 2), min(self._doubted_at, now)
            if now >= self._doubted_at + grace / 2 and (self._actuator.stuck or not self._awaited):
                text = f"the device was told {share_text(size)}, but {readback.account()}"
                self._out.warn_rarely("device", text, now)
            due = (at for at in (readback.calm_at, self._impatient_at) if at > now)
            self.deadline = min([self.deadline, *due])
        else:
            self._doubted_at = math.inf
        if self._sent_at is None or self._token is not None:
            return  # repeats must not pile up in a connection that has stalled
        if now >= self._sent_at + pause:
            self._send(device, share, now)
            if size and device.on is not None and not (readback and readback.is_above(0.0)):
                self._switch_on(device.on, now)  # it may have missed that, too
            return
        self.deadline = min(self.deadline, self._sent_at + pause)

    def _rewire(self, now: float) -> None:
        """Follow an edit of the scenario. A device that the agent loses goes to the fallback."""
        agent, old = self._parameters.agent, self.device
        new = agent.device if agent else None
        if new is old or new == old:
            self._retire_at = math.inf
            return
        kept = old is not None and new is not None and new.topic == old.topic
        if self._told is not None and not kept:
            self._retire_at = min(self._retire_at, now + self._presence.grace)
            retired = (
                self._is_delivered
                and self._told == self._fallback
                and used(self._told) == self._most
            )
            if retired and old and old.draw and not within(self._actuator.bound, self._fallback):
                follows_at = now + (old.responds or RESPONDS_SECONDS)  # so far only its limit has
                retired, self._retire_at = False, min(self._retire_at, follows_at)
            if not retired and now < self._retire_at:
                return
        for topic in _heard_on(old):
            if topic not in _heard_on(new):
                self._out.add(Unsubscribe(topic))
        actual = _limit_reading(new)
        if not kept or actual != _limit_reading(old):
            self._readback = Readback(actual, self._presence) if actual else None
            self._told, self._most, self._doubt = None, math.inf, None
            self._actuator.set_excess("reading", None)
            self._actuator.set_excess("raise", None)
        self.device, self._retire_at = new, math.inf
        self.start_over()
        if new is not None and self._readback is not None:
            self._readback.responds = new.responds or (RESPONDS_SECONDS if new.draw else None)
        elif new is not None and new.draw is None:
            self._out.info(f"the device on {new.topic} has no `actual`, so nobody waits for it")


def _heard_on(device: Device | None) -> list[str]:
    return sorted({outside(each.topic) for each in device.readings.values()}) if device else []


def _limit_reading(device: Device | None) -> Actual | None:
    """An `actual` that is the draw would never confirm the share of a full battery."""
    if device is None or device.actual is None:
        return None
    return None if device.draw and device.draw.source == device.actual.source else device.actual
