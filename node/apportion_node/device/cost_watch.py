"""Remembers that a user's cost function has failed, and tries it again now and then."""

import math

from apportion.model.agent import Agent
from apportion.model.costs import Cost
from apportion.model.errors import CostError
from apportion.protocol.machine import Outbox
from apportion_node.device.changes import costed, try_costs

# A cost may pass our trial and fail again in use, and each return costs the fleet a negotiation.
FIRST_RETRY_SECONDS, LAST_RETRY_SECONDS = 1.0, 30.0


class CostWatch:
    def __init__(self, out: Outbox) -> None:
        self.deadline = math.inf
        self._failure: tuple[list[Cost], str] | None = None
        self._pause, self._mended_at, self._out = FIRST_RETRY_SECONDS, -math.inf, out

    def error_of(self, agent: Agent) -> str | None:
        """A new cost starts with a clean sheet."""
        return self._failure[1] if self._failure and self._failure[0] == _costs(agent) else None

    def fail(self, agent: Agent, error: CostError, now: float) -> None:
        relapse = now < self._mended_at + LAST_RETRY_SECONDS
        self._pause = min(2 * self._pause, LAST_RETRY_SECONDS) if relapse else FIRST_RETRY_SECONDS
        text = "".join(char if char.isprintable() else " " for char in str(error)[:300])
        self._failure, self.deadline = (_costs(agent), text), now + self._pause
        self._out.warn_rarely("cost", f"its share stays where it is: {text}", now)

    def retry(self, agent: Agent | None, now: float) -> bool:
        """Returns whether the agent's cost has begun to work again."""
        if now < self.deadline:
            return False
        failed = agent is not None and self.error_of(agent) is not None
        if failed and agent is not None and try_costs(agent):
            self.deadline = now + self._pause
            return False
        self._failure, self.deadline, self._mended_at = None, math.inf, now
        return failed


def _costs(agent: Agent) -> list[Cost]:
    return [part.cost for part in costed(agent).values()]
