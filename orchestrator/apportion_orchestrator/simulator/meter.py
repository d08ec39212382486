"""A meter, which may fall silent or read falsely, and the totals that its readings allow."""

import json
import math
from typing import NamedTuple

from apportion.protocol import machine as m
from apportion.protocol.wire import topics
from apportion.protocol.wire.codec import Stamp
from apportion.protocol.wire.control import Plan
from apportion_orchestrator.simulator.calm import Calm
from apportion_orchestrator.simulator.cluster import Cluster
from apportion_orchestrator.simulator.deadlines import Deadlines
from apportion_orchestrator.simulator.ledger import EVERYBODY, Violation
from apportion_orchestrator.simulator.replicated import CLOCK_ERROR

_ROUNDING = 1e-9


class _Reading(NamedTuple):
    at: float
    total: float


class SimulatedMeter:
    def __init__(self, cluster: Cluster, calm: Calm, deadlines: Deadlines, period: float) -> None:
        assert cluster.scenario.feed is not None
        self.room = cluster.scenario.numeric_total  # the total that a true reading gives
        self.silent = False
        self._cluster, self._calm, self._deadlines = cluster, calm, deadlines
        self._feed, self._period = cluster.scenario.feed, period
        self._expires = self._feed.expires or math.inf
        self._readings: list[_Reading] = []
        self._fallbacks: set[float] = set()  # the scenario's total, through its edits
        self._planned: set[Stamp] = set()
        network = cluster.broker.network
        self._lag = 2 * (network.delay + network.jitter)
        if cluster.scenario.orchestrators > 1:  # their clocks run fast or slow
            longest = max(self._feed.expires or 0.0, self._feed.raise_after)
            self._lag += longest * CLOCK_ERROR / (1 - CLOCK_ERROR)
        cluster.checker.on_plan = self._judge
        self._keep_reading()

    @property
    def complaint(self) -> str | None:
        """A while after the faults, the total is the meter's, or the scenario's if that is dead."""
        scenario, total = self._cluster.scenario, self._cluster.result().total
        if self.silent:
            return (
                None if total == scenario.numeric_total else f"the feed is stale, but gives {total}"
            )
        if (
            total is not None
            and -_ROUNDING <= self.room - total <= (scenario.resolution or 0.0) + _ROUNDING
        ):
            return None
        return f"the meter leaves {self.room}, but the total is {total}"

    def read(self, total: float | None = None, *, retain: bool = False) -> None:
        """Publish a true reading, or one that gives this total."""
        cluster, feed = self._cluster, self._feed
        if self.silent or not cluster.broker.up:
            return
        total = self.room if total is None else total
        last = self._readings[-1].total if self._readings else math.inf
        self._readings.append(reading := _Reading(cluster.clock.now, total))
        if total < last:
            self._deadlines.cut(EVERYBODY, total)
        else:
            self._deadlines.allow(EVERYBODY, total)
        if feed.expires is not None:
            cluster.clock.after(feed.expires - self._lag, lambda: self._expire(reading))
        value = (total - feed.offset) / feed.scale
        self.say(json.dumps({feed.key: value} if feed.key else value), retain=retain)

    def say(self, text: str, *, retain: bool = False) -> None:
        if self._cluster.broker.up:
            message = m.Publish(topics.outside(self._feed.topic), text.encode(), retain=retain)
            self._cluster.broker.publish(message, server=self._cluster.operators_server)

    def _keep_reading(self) -> None:
        self.read(retain=True)
        self._cluster.clock.after(self._period, self._keep_reading)

    def _expire(self, reading: _Reading) -> None:
        def cut() -> None:
            if reading is self._readings[-1]:
                self._deadlines.cut(EVERYBODY, self._cluster.scenario.numeric_total)

        if reading is self._readings[-1]:
            self._deadlines.allow(EVERYBODY, self._cluster.scenario.numeric_total)
            self._cluster.clock.after(2 * self._lag, cut)

    def _judge(self, plan: Plan) -> None:
        """An orchestrator sends a plan. If the readings allow its total, that is now the limit."""
        if plan.stamp in self._planned:
            return
        self._planned.add(plan.stamp)
        now = self._cluster.clock.now
        if plan.total > (most := self._most(now)) + _ROUNDING:
            raise Violation(f"the total is {plan.total}, though the meter allows {most}")
        self._cluster.checker.total.overrule(plan.total, now)

    def _most(self, now: float) -> float:
        """Readings may be missed, or held up for a lease. In a calm, each of them binds."""
        scenario, lag, readings = self._cluster.scenario, self._lag, self._readings
        self._fallbacks.add(fallback := scenario.numeric_total)
        oldest = now - self._expires - scenario.grace - lag
        most = max([*self._fallbacks, *(total for at, total in readings if at > oldest)])
        since, window = self._calm.since, now - self._feed.raise_after + lag
        heard = [reading for reading in readings if reading.at >= since]
        stale = not heard or now + lag >= heard[-1].at + self._expires
        for place, (at, total) in enumerate(heard):
            following = heard[place + 1].at if place + 1 < len(heard) else math.inf
            stale |= following > now - lag and following + lag >= at + self._expires <= now + lag
            if at + lag <= now and min(following, at + self._expires) > window:
                most = min(most, total)
            if at + self._expires + lag < min(following, now) and following > window:
                most = min(most, fallback)  # a stale spell has to pass, like a low reading
        return max(most, fallback) if stale else most
