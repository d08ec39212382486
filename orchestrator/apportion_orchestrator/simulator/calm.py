"""Since when nothing has been amiss, so that a promise of time must be kept."""

import math

from apportion.protocol import machine as m
from apportion.protocol.wire import topics
from apportion.protocol.wire.codec import decode
from apportion.protocol.wire.control import Status
from apportion_orchestrator.simulator.broker import VirtualBroker
from apportion_orchestrator.simulator.checker import Origin, SafetyChecker
from apportion_orchestrator.simulator.clock import Clock


class Calm:
    """All parts that run are connected, and have settled together since the last fault."""

    def __init__(
        self, checker: SafetyChecker, clock: Clock, broker: VirtualBroker, grace: float
    ) -> None:
        self._checker, self._clock, self._broker, self._grace = checker, clock, broker, grace
        self._troubled_at = self._apart_at = 0.0
        self.disturbed = False  # by links that fail or move, or by a cost that raises
        self._settled_at = math.inf  # for the first time since then
        broker.taps.append(self._on_message)
        self._keep_looking()

    @property
    def since(self) -> float:
        """A lease that a fault has all but used up may still end a little after it."""
        self._look()
        return max(self._settled_at, self._troubled_at + self._grace / 2)

    def quiet_for(self, seconds: float) -> float:
        """The time so long ago, if all parts have been in touch since. Otherwise, never."""
        self._look()
        then = self._clock.now - seconds
        return then if self._apart_at < then else -math.inf

    def disturb(self, disturbed: bool) -> None:
        self.disturbed = True
        self._look()
        self.disturbed = disturbed

    def _keep_looking(self) -> None:
        self._look()
        self._clock.after(self._grace / 4, self._keep_looking)

    def _look(self) -> None:
        checker = self._checker
        subjects = [checker.orchestrator, *checker.agents.values()]
        running = [host for subject in subjects for host in subject.hosts if host.machine]
        sound = (
            self._broker.whole
            and all(host.machine for host in checker.orchestrator.hosts)
            and not any(subject.twinned for subject in subjects)
            and not any(host.hampered or host.leaving for host in running)
        )
        last = max([checker.excuses.troubled_at, *(host.connected_at for host in running)])
        last = min(last, self._clock.now) if sound else self._clock.now
        self._apart_at = max(self._apart_at, last)
        last = self._clock.now if self.disturbed else last
        if last > self._troubled_at:
            self._troubled_at, self._settled_at = last, math.inf

    def _on_message(self, message: m.Publish, origin: object) -> None:
        if message.topic != topics.STATUS or not isinstance(origin, Origin):
            return
        self._look()
        if b'"dead_links":[[' in message.payload:  # a new layout follows once it works again
            self._troubled_at, self._settled_at = self._clock.now, math.inf
        if self._settled_at < math.inf or origin.time <= self._troubled_at:
            return
        if message.payload and decode(Status, message.payload).state in ("settled", "short"):
            agents = self._checker.agents.values()
            running = {agent.node for agent in agents if any(h.machine for h in agent.hosts)}
            # A status may be repeated before the orchestrator has admitted a restarted node.
            hosts = (host for agent in agents for host in agent.hosts if host.machine)
            admitted = all(host.reported_in == host.boots for host in hosts)
            if admitted and running == self._checker.rosters.get(origin.host):
                self._settled_at = self._clock.now
