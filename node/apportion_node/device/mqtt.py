"""Gives the actuator's shares to an agent's `device`, over the node's own connection.

The actuator makes one call at a time. Here a call is done once the node's program, if it has one,
has returned, the broker has the command, and the device is known to be no higher than the share.
Only a lowering needs a reading for that. A cut goes out at once, even while an earlier call waits.

Whatever is published, first or again, is the actuator's `demand` at that moment. A node looks at
its lease before every event, so no command carries a share that it may no longer hold.
"""

import math

from apportion.model.device import Device, share_text
from apportion.protocol.machine import Outbox, Publish, Received, Subscribe, Unsubscribe
from apportion.protocol.presence import Presence
from apportion.protocol.roaming import Roaming
from apportion.protocol.wire.topics import outside
from apportion_node.device.actuator import Actuator
from apportion_node.device.parameters import Parameters
from apportion_node.device.readback import Readback
from apportion_node.setpoint import Cause


class MqttDevice:
    def __init__(
        self,
        actuator: Actuator,
        parameters: Parameters,
        presence: Presence,
        roaming: Roaming,
        out: Outbox,
        now: float,
    ) -> None:
        self.deadline = math.inf
        self._actuator, self._parameters = actuator, parameters
        self._presence, self._roaming, self._out, self._born = presence, roaming, out, now
        self._device: Device | None = None
        self._readback: Readback | None = None
        self._awaited = False  # the call lacks only this device's part
        self._retire_at = math.inf  # the agent has another device now, and this one falls back
        self._told: float | None = None
        self._most = math.inf  # that the device may be at
        self._sent_at: float | None = None  # on this connection
        self._token: int | None = None  # of a command that the broker has yet to acknowledge
        self._checked_at = self._relayed_at = -math.inf
        self._doubted_at = math.inf  # since when the device is not known to be within its share

    def actuated(self, ok: bool, now: float) -> None:
        """The node's program has ended its part of the call."""
        if ok and self._device is not None:
            self._awaited = True
        else:
            self._actuator.actuated(ok, now)

    def delivered(self, token: int) -> None:
        if token == self._token:
            self._token = None

    def disconnected(self) -> None:
        self._sent_at = None

    def relayed(self, now: float) -> None:
        self._relayed_at = now

    def receive(self, message: Received) -> None:
        if self._readback is not None and message.topic == outside(self._readback.actual.topic):
            self._readback.take(message)

    def judge(self, now: float) -> None:
        """End the actuator's call if what is known of the device allows it."""
        actuator, told = self._actuator, self._told
        if told is not None and self._is_delivered:
            for share in (told, max(told, actuator.given)):
                if self._readback is None or self._readback.proves(share, now):
                    self._most = min(self._most, share)
        self._rewire(now)
        if not self._awaited:
            return
        demand = actuator.demand.share if actuator.demand else None
        done = self._is_delivered and told == demand and self._most <= actuator.given
        if self._device is None or (done and self._retire_at == math.inf):
            self._awaited = False
            actuator.actuated(True, now)
        elif demand is not None and demand > actuator.given:  # it falls back, upwards
            self._awaited = False
            actuator.actuated(False, now)

    def command(self, now: float) -> None:
        """Publish what is due. Call after every event, once the node has acted."""
        device, told, demand = self._device, self._told, self._actuator.demand
        self.deadline = self._retire_at
        if device is None or demand is None or not self._presence.live:
            return
        share, cause = demand
        if self._retire_at < math.inf:
            share = self._fallback
        elif (
            told is not None and share > told and self._most > told and cause is not Cause.FALLBACK
        ):
            share = told  # readings tell nothing if a raise follows a lowering that is not done
        if share != told or self._sent_at is None:
            self._begin(device, share, now)
        self._keep_up(device, share, now)

    def part(self) -> None:
        """The node stops at once, and can wait for nothing."""
        if self._device is not None and self._told is not None:
            command = self._device.command(self._fallback)
            self._out.add(Publish(outside(self._device.topic), command, qos=1))

    @property
    def _fallback(self) -> float:
        return self._parameters.fallback or 0.0

    @property
    def _is_delivered(self) -> bool:
        return self._sent_at is not None and self._token is None

    def _begin(self, device: Device, share: float, now: float) -> None:
        if (readback := self._readback) is not None:
            if self._sent_at is None:
                self._out.add(Subscribe(outside(readback.actual.topic)))
            if self._told is None:  # the last process may have sent a raise just before it ended
                readback.raised(self._actuator.bound, self._born)
            elif share > self._told or (self._token is not None and share >= self._most):
                readback.raised(share, now)
            readback.start_over(now)
        self._told, self._most, self._sent_at = share, max(self._most, share), now
        self._doubted_at = math.inf
        self._token = self._out.send_confirmed(outside(device.topic), device.command(share))

    def _keep_up(self, device: Device, share: float, now: float) -> None:
        """Repeat the command: for the watchdog, and for a device that may have missed it."""
        readback, grace = self._readback, self._presence.grace
        pause = device.repeat or math.inf
        if readback is not None and (self._most > share or readback.is_above(share)):
            pause, self._doubted_at = min(pause, grace / 2), min(self._doubted_at, now)
            if now >= self._doubted_at + grace / 2 and (self._actuator.stuck or not self._awaited):
                text = f"the device was told {share_text(share)}, but {readback.account()}"
                self._out.warn_rarely("device", text, now)
            if readback.calm_at > now:
                self.deadline = min(self.deadline, readback.calm_at)
        else:
            self._doubted_at = math.inf
        if self._sent_at is None or self._token is not None:
            return  # repeats must not pile up in a connection that has stalled
        # Nor in one of several servers that is frozen or cut off. It would pass them on when it is
        # back, after newer commands that went through another.
        if now >= self._sent_at + pause and (not self._roaming.roams or now == self._relayed_at):
            self._sent_at = now
            self._token = self._out.send_confirmed(outside(device.topic), device.command(share))
            return
        if now >= max(self._sent_at, self._checked_at) + pause:
            self._checked_at = now
            self._presence.check_relay(now)
        self.deadline = min(self.deadline, max(self._sent_at, self._checked_at) + pause)

    def _rewire(self, now: float) -> None:
        """Follow an edit of the scenario. A device that the agent loses goes to the fallback."""
        agent, old = self._parameters.agent, self._device
        new = agent.device if agent else None
        if new == old:
            self._retire_at = math.inf
            return
        kept = old is not None and new is not None and new.topic == old.topic
        if self._told is not None and not kept:
            self._retire_at = min(self._retire_at, now + self._presence.grace)
            retired = self._is_delivered and self._told == self._fallback == self._most
            if not retired and now < self._retire_at:
                return
        actual = new.actual if new else None
        if not kept or old is None or actual != old.actual:
            if self._readback is not None:
                self._out.add(Unsubscribe(outside(self._readback.actual.topic)))
            self._readback = Readback(actual, self._presence) if actual else None
            self._told, self._most = None, math.inf
        self._device, self._retire_at, self._sent_at = new, math.inf, None
        if new is not None and actual is None:
            self._out.info(f"the device on {new.topic} has no `actual`, so nobody waits for it")
