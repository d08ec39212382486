"""Publishes the course of a negotiation for those who watch, when the broker has time for it."""

import math
import zlib

from apportion.model.errors import CostError
from apportion.protocol.machine import Outbox, Publish
from apportion.protocol.wire import topics
from apportion_node.round.round import Round

# A node sends at most two traces a second, and a whole cluster at most 200.
TRACE_SECONDS = 0.5
TRACES_PER_SECOND = 200


class Tracer:
    def __init__(self, key: str, out: Outbox) -> None:
        self.deadline = math.inf
        self._key, self._out = key, out
        self._finished: Round | None = None
        self._traced_at = -math.inf

    def schedule(self, finished: Round, now: float) -> None:
        """Leave the broker to the negotiation first, and spread the members over the interval."""
        if not finished.plan.traces:
            return
        spread = finished.plan.members / TRACES_PER_SECOND
        turn = zlib.crc32(self._key.encode()) / 2**32
        due = now + 0.1 + spread * (1 + turn)
        if self._finished is None:
            self.deadline = max(due, self._traced_at + max(TRACE_SECONDS, spread))
        self._finished = finished

    def cancel(self) -> None:
        self.deadline, self._finished = math.inf, None

    def tick(self, now: float, current: Round | None) -> None:
        if now < self.deadline or self._finished is None:
            return
        traced, self._finished = self._finished, None
        self.deadline, self._traced_at = math.inf, now
        if current is not None and not current.decided and not current.setup.warm:
            return  # telemetry gives way, and this negotiation will have a trace of its own
        try:
            payload = traced.trace().encode()
        except CostError:  # nothing depends on telemetry
            return
        self._out.add(Publish(topics.agent(self._key, topics.TRACE), payload, retain=True))
