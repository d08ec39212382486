"""When there is no more to wait for in a cluster that trades, which it may do for ever."""

import math

from apportion.model.graph import both_ways, strong_pieces
from apportion.model.scenario import Scenario
from apportion.protocol.wire.control import Roster
from apportion_orchestrator.control.monitor import Monitor

LOOK_SECONDS = 0.1
REST_SECONDS = 3.0  # in which no share has moved: many turns of each agent


def trades_on(monitor: Monitor, total: float) -> bool:
    """Whether every member has taken its part of this total, and only trades move it now."""
    plan = monitor.plan
    if plan is None or monitor.state != "trading" or monitor.unfinished:
        return False
    return not plan.is_closing and plan.lowered is None and plan.total == total


class RestWatch:
    """Ends a one-off run in which no negotiation will come in time to make the answer exact."""

    def __init__(self, scenario: Scenario, monitor: Monitor, timeout: float) -> None:
        exact_after = scenario.replicator.exact_after
        self._may_settle = exact_after is not None and exact_after < timeout
        self._monitor = monitor
        self._shares: dict[str, float] = {}
        self._moved_at, self._look_at = math.inf, -math.inf

    @property
    def trading(self) -> bool:
        return self._monitor.plan is not None and trades_on(self._monitor, self._monitor.plan.total)

    def has_come_to_rest(self, now: float) -> bool:
        """Ask this several times a second, or as often as you like."""
        if now < self._look_at:
            return False
        self._look_at = now + LOOK_SECONDS
        shares, roster = self._monitor.shares, self._monitor.roster
        if roster is None or not self.trading or (self._may_settle and _joins_all(roster)):
            self._shares = {}
            return False
        if shares != self._shares:
            self._shares, self._moved_at = dict(shares), now
        return now >= self._moved_at + REST_SECONDS


def _joins_all(roster: Roster) -> bool:
    arcs = both_ways(roster.links) - {(j, i) for i, j in roster.one_way}
    return len(strong_pieces(len(roster.members), arcs)) <= 1
