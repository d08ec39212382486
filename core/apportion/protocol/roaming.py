"""When a part that has several servers of one broker gives up on the one that it is on.

A server that is frozen, or cut off from the others, closes no connection and may even echo. So a
part judges a server by whether it hears what it needs through it.
"""

import math

from apportion.protocol.machine import Connected

TAKEOVER_GRACES = 0.25  # from the loss of an orchestrator to its successor's first grants
PATIENCE_GRACES = 0.35  # with a server: a takeover and a beat

ONE_SERVER_ONLY = (
    "--broker: several servers need `lease: orchestrator` in the scenario, since one that is cut "
    "off goes on echoing; write that, or name a single server"
)


class Roaming:
    def __init__(self) -> None:
        self.at = Connected()
        self.has_served = False  # on this connection
        self._served_at = math.inf

    @property
    def roams(self) -> bool:
        return len(self.at.servers) > 1

    @property
    def server(self) -> str | None:
        return self.at.servers[self.at.place] if self.roams else None

    def connected(self, event: Connected, now: float) -> None:
        self.at, self.has_served = event, False
        self._served_at = now if self.roams else math.inf

    def disconnected(self) -> None:
        self._served_at = math.inf

    def served(self, now: float) -> None:
        """This server has brought what we need."""
        if self._served_at < math.inf:
            self._served_at, self.has_served = now, True

    def deadline(self, patience: float) -> float:
        return self._served_at + patience

    def place_of(self, server: str) -> int | None:
        """None, which stands for the next server, if we know that one by another name."""
        return self.at.servers.index(server) if server in self.at.servers else None
