"""The one snapshot of a cluster that the terminal, the dashboard and a recording all show.

A watcher hears the messages. Each look at it either renews the snapshot, or leaves it as it was and
says why it is stale. Nothing else decides whether data is stale. There is no I/O here, and
no clock is read.
"""

from collections import deque
from dataclasses import replace
from enum import Enum, auto

from apportion.model.reasons import with_reasons
from apportion.model.result import Result
from apportion.model.scenario import LossPolicy
from apportion.protocol.presence import quiet_seconds
from apportion.protocol.wire.control import Roster
from apportion_orchestrator.client.curves import Curves
from apportion_orchestrator.client.incidents import Incident, incidents, is_metered
from apportion_orchestrator.client.watcher import Watcher

LEAST_MUTE_SECONDS = 1.8  # just before the orchestrator would be called down
LOG_ENTRIES = 50


class Staleness(Enum):
    """Why the snapshot is stale."""

    CONNECTING = auto()  # the first attempt has not ended
    DISCONNECTED = auto()
    LISTENING = auto()  # connected, but not for long enough to say who is there
    NO_CLUSTER = auto()
    MUTE = auto()  # connected, but nothing arrives


class Snapshot:
    """The cluster as it was at the time `seen`, which is now unless there is a `staleness`.

    `result`, `roster` and `curves` stay the same objects until they change, so `is` finds a change.
    The age of a feed is in whole seconds, so that it does not make every look a change.
    """

    def __init__(self, watcher: Watcher, cluster: str) -> None:
        self.cluster = cluster
        self._watcher = watcher
        # Of the latest look:
        self.time = 0.0
        self.staleness: Staleness | None = Staleness.CONNECTING
        self.trouble: str | None = None
        self.news: list[Incident] = []
        self._told_of_trading = False  # since the last outcome
        # Of the latest look that was not stale:
        self.seen = 0.0
        self.result: Result | None = None
        self.roster: Roster | None = None
        self.curves: Curves | None = None
        self.traces = True  # whether curves may come at all
        self.members: list[str] = []
        self.confirmed = 0
        self.on_loss: LossPolicy | None = None
        self.log: deque[tuple[float, Incident]] = deque(maxlen=LOG_ENTRIES)

    @property
    def connected(self) -> bool:
        return self.staleness not in (Staleness.CONNECTING, Staleness.DISCONNECTED)

    @property
    def why_stale(self) -> str | None:
        """The staleness in a few words."""
        reasons = {
            Staleness.CONNECTING: "connecting",
            Staleness.DISCONNECTED: self.trouble or "lost the connection to the broker",
            Staleness.LISTENING: "connected; listening for the cluster",
            Staleness.NO_CLUSTER: f"the broker knows of no cluster named {self.cluster!r}",
            Staleness.MUTE: (
                "nothing arrives: the broker hangs, or all parts of the cluster are down"
            ),
        }
        return None if self.staleness is None else reasons[self.staleness]

    def look(self, time: float, trouble: str | None = None) -> None:
        """Renew the snapshot at this Unix time. `trouble` is why there is no connection."""
        watcher = self._watcher
        result = watcher.result() if watcher.informed else None
        self.time, self.trouble, self.news = time, trouble, []
        self.staleness = self._staleness(result)
        if result is None or self.staleness is not None:
            return
        if result.feed is not None and result.feed.age is not None:
            result = replace(result, feed=replace(result.feed, age=result.feed.age // 1))
        result = with_reasons(result, time)
        if self.result is None or result != self.result or _said(result) != _said(self.result):
            self.result, self.news = result, incidents(self.result, result)
            if is_metered(result) and self._repeats_an_outcome():
                self.news = []
            self._drop_repeated_trading()
            self.log.extend((time, incident) for incident in self.news)
        monitor = watcher.monitor
        self.seen, self.roster, self.curves = time, monitor.roster, watcher.curves
        if result.total is None:  # the replicator had nothing to split
            self.curves = None
        self.members, self.confirmed = list(monitor.members.values()), monitor.confirmed
        self.traces = monitor.plan is None or monitor.plan.traces
        self.on_loss = monitor.plan.on_loss if monitor.plan else None

    def _repeats_an_outcome(self) -> bool:
        if len(self.news) != 1 or not self.log:
            return False
        return self.news[0].kind == self.log[-1][1].kind in ("settled", "short")

    def _drop_repeated_trading(self) -> None:
        """Trades go on after each join, and after each negotiation that a link cut short."""
        if self._told_of_trading:
            self.news = [each for each in self.news if each.kind != "trading"]
        for each in self.news:
            if each.kind in ("trading", "settled", "short"):
                self._told_of_trading = each.kind == "trading"

    def _staleness(self, result: Result | None) -> Staleness | None:
        watcher = self._watcher
        if not watcher.connected:
            return Staleness.DISCONNECTED if self.trouble or self.result else Staleness.CONNECTING
        if not watcher.informed:
            return Staleness.LISTENING
        if result is None:
            return Staleness.NO_CLUSTER
        # Every running part beats. Without any message, a broker that hangs cannot be told from a
        # cluster that is down, so we vouch for neither.
        plan = watcher.monitor.plan
        beat_and_a_half = quiet_seconds(plan.grace) / 2 if plan else 0.0
        if watcher.mute_seconds >= max(LEAST_MUTE_SECONDS, beat_and_a_half):
            return Staleness.MUTE
        return None


def _said(result: Result) -> list[str | None]:
    return [agent.reason for agent in result.agents.values()]
