"""Moves a node to another of the broker's servers when the one that it is on lets it down."""

import math

from apportion.model.scenario import REDUNDANT_GRACE
from apportion.protocol.machine import Outbox
from apportion.protocol.presence import Presence
from apportion.protocol.roaming import PATIENCE_GRACES, TAKEOVER_GRACES, Roaming
from apportion.protocol.wire.control import Grant
from apportion_node.lease import NodeLease


class NodeRoaming(Roaming):
    def __init__(self, presence: Presence, lease: NodeLease, out: Outbox) -> None:
        super().__init__()
        self._presence, self._lease, self._out = presence, lease, out
        self._gathered_at = -math.inf

    @property
    def due(self) -> float:
        """When to give up on this server, unless a grant comes through it first.

        Without a lease there is no hurry, and there may be no orchestrator on any server. With one,
        a new connection gets less time, since its first beat should be answered at once.
        """
        if not self.roams or not self._presence.attached:
            return math.inf
        grace = self._presence.grace
        if not self._lease.leased:
            return self.deadline(PATIENCE_GRACES * max(grace, REDUNDANT_GRACE))
        if not self.has_served:
            return self.deadline(PATIENCE_GRACES * grace / 2)
        return self.deadline(grace * (TAKEOVER_GRACES + 1 / self._presence.beats_per_grace))

    def tick(self, now: float) -> None:
        if now >= self.due:
            text = f"no answer from an orchestrator through {self.server}: trying the next server"
            self._out.warn_rarely("roam", text, now)
            self._presence.reconnect()

    def on_grant(self, grant: Grant, now: float) -> None:
        self.served(now)
        if not self.roams or grant.gather is None or grant.gather == self.server:
            return
        if now >= self._gathered_at + self._presence.grace / 2:
            self._gathered_at = now
            self._out.info(f"the negotiation is stalled: moving to {grant.gather}")
            self._presence.reconnect(self.place_of(grant.gather))
