"""A device that takes its commands over MQTT. It may lag, ignore them, overdraw and fall silent."""

import json
import math
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from apportion.model.device import Device
from apportion.protocol import machine as m
from apportion.protocol.wire import topics
from apportion_orchestrator.simulator.broker import VirtualBroker
from apportion_orchestrator.simulator.clock import Clock
from apportion_orchestrator.simulator.limits import Limit

ROUNDING = 1e-9  # of a share in a command
USED = "used"  # the field of a robot's commands that has $share. Each kind has one of its name
RATING = 40.0  # what a device with `off` takes when its limit is 0, or it has none yet


class Draw(NamedTuple):
    """What a command brings the device to, and why its node may not know of that."""

    share: float
    unknown: Limit | None = None


class SimulatedMqttDevice:
    """It obeys commands in their order, and reports every change. All twins of an id share it."""

    def __init__(
        self, device: Device, fallback: float, clock: Clock, broker: VirtualBroker, server: int
    ) -> None:
        self.field: str | None = None  # of a robot's commands: the one that it stands for
        self.device, self.server = device, server
        self.watchdog = math.inf  # without a command for so long, it takes the fallback
        self.patience = math.inf  # its node takes a raise for done after so long
        self.answers = True  # every command with a reading
        self.works: Callable[[], bool] = lambda: True
        self.on_change: Callable[[], None] = lambda: None
        self.mute = False
        self.excess = -math.inf  # it takes this much, whatever it is told
        self.noticed = False  # the others have had their time to make room for that
        self.told: float | None = None  # by the last command, whether or not it was obeyed
        self.newest = (-math.inf, math.inf)  # when the last of them was sent, and its share
        self._first_told = (math.inf, 0.0)  # the share that it is being told, and since when
        self._level, self._fallback = Draw(fallback), fallback
        self._coming: deque[Draw] = deque()
        self._limit, self._on = fallback, not (device.off and fallback == 0)
        self._clock, self._broker = clock, broker
        self._busy_until = self._fed_at = self._next_reading = 0.0
        self._slow_until, self._missed_limit = -math.inf, False

    @property
    def takes(self) -> float:
        return max(self._level.share, self.excess)

    @property
    def bound(self) -> float:
        """The most that it takes, now or by the commands that it has yet to obey."""
        return max(self.obedient, self.excess)

    @property
    def obedient(self) -> float:
        return max(level.share for level in (self._level, *self._coming))

    @property
    def is_ailing(self) -> bool:
        return (
            self.mute or self.overdraws or self._clock.now <= self._slow_until or not self.works()
        )

    @property
    def overdraws(self) -> bool:
        return self.excess > -math.inf

    @property
    def unknown(self) -> set[Limit | None]:
        return {level.unknown for level in (self._level, *self._coming)}

    def share_in(self, message: m.Publish) -> float | None:
        """The share that a command gives. `on` gives none."""
        if message.topic != topics.outside(self.device.topic):
            off = self.device.off
            return 0.0 if off and message.payload.decode() == off.payload else None
        share = float(json.loads(message.payload)[self.field] if self.field else message.payload)
        return self._fallback if abs(share - self._fallback) <= ROUNDING else share

    def hear(self, message: m.Publish, lag: float, *, slow: bool, late: bool) -> None:
        share = self.share_in(message)
        if is_limit := message.topic == topics.outside(self.device.topic):
            self._missed_limit = not self.works()
        if share is not None and share != self._first_told[0]:
            self._first_told = (share, self._clock.now)
        if not self.works():
            self._clock.after(lag, self._answer)
            return
        missed = self._missed_limit and share is None
        if share is not None and is_limit:
            self._limit = share
        else:
            self._on = share is None
        limit = RATING if self.device.off and self._limit == 0 else self._limit
        share, now = limit if self._on else 0.0, self._clock.now
        rises = share > min(level.share for level in (self._level, *self._coming))
        overdue = rises and max(now + lag, self._busy_until) - self._first_told[1] >= self.patience
        unknown = Limit.LATE if late else Limit.SLOW_RAISE if overdue else None
        self._obey(Draw(share, Limit.MISSED if missed else unknown), lag)
        self._fed_at = now
        if slow:
            self._slow_until = self._busy_until
        if self.watchdog < math.inf:
            self._clock.after(self.watchdog, partial(self._watch, now))

    def overdraw(self, excess: float) -> None:
        self.excess, self.noticed = excess, False
        self.on_change()
        self.report()

    def skip_readings(self, seconds: float) -> None:
        """It is no fault for a device to report only this often."""
        self._next_reading = self._clock.now + seconds
        self._clock.at(self._next_reading, self.report)

    def report(self, every: float | None = None) -> None:
        broker, actual = self._broker, self.device.actual
        if (
            actual is not None
            and broker.up
            and not self.mute
            and self._clock.now >= self._next_reading
        ):
            reading = (self.takes - actual.offset) / actual.scale
            payload = json.dumps({actual.key: reading} if actual.key else reading).encode()
            broker.publish(m.Publish(topics.outside(actual.topic), payload), server=self.server)
        if every is not None:
            self._clock.after(every, partial(self.report, every))

    def _obey(self, level: Draw, lag: float) -> None:
        self._coming.append(level)
        self._busy_until = max(self._busy_until, self._clock.now + lag)
        self._clock.at(self._busy_until, self._move)

    def _move(self) -> None:
        self._level = self._coming.popleft()
        self.on_change()
        self._answer()

    def _answer(self) -> None:
        if self.answers:
            self.report()

    def _watch(self, fed_at: float) -> None:
        if fed_at != self._fed_at:
            return
        if self.works():
            self._obey(Draw(self._fallback, Limit.WATCHDOG), 0.0)
        else:
            self._clock.after(self.watchdog / 4, partial(self._watch, fed_at))
        self.on_change()
