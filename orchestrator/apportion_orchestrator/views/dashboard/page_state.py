"""A snapshot of a cluster, arranged for the page. It does no I/O and reads no clock.

The page gets it in parts. Each has a tag that changes when the part does, so that a page which
names the tags it holds is sent only what is new.
"""

import math
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import asdict
from typing import Any
from zlib import crc32

from apportion.model.names import key_of
from apportion.model.reasons import answers_back
from apportion.model.result import Result
from apportion.optimum.decimals import add_shares
from apportion.protocol.wire.control import Roster
from apportion_orchestrator.client import explain
from apportion_orchestrator.client.curves import Curves
from apportion_orchestrator.client.snapshot import Snapshot, Staleness
from apportion_orchestrator.views.dashboard.archive import Past
from apportion_orchestrator.views.dashboard.drawing import GraphDrawing
from apportion_orchestrator.views.dashboard.health import Health, health_of
from apportion_orchestrator.views.dashboard.history import History
from apportion_orchestrator.views.dashboard.rows import PageAgent, PageGroup, agent_rows, group_rows
from apportion_orchestrator.views.dashboard.series import negotiation
from apportion_orchestrator.views.dashboard.timeline import DEFAULT_RANGE, Timeline
from apportion_orchestrator.views.dashboard.trend import UNKNOWN, Level, Trend

MAX_LOG_ENTRIES = 200
MAX_CHARTED_ROWS = 8  # as many as there are colours
BLIND_SECONDS = 10.0  # without a look for so long, as on a machine that slept, we knew nothing
MOMENT_SECONDS = 0.2  # for how long the look before that counts

_ROUTINE = ("total", "trading", "settled", "short", "limits", "stopped", "started")


class PageState:
    def __init__(self, snapshot: Snapshot, incarnation: str, broker: str) -> None:
        self.snapshot, self._incarnation, self._broker = snapshot, incarnation, broker
        self.health = Health("busy", "Connecting", [f"Connecting to {broker}."])
        self._gap = False  # whether the snapshot has gone stale since it was last shown
        self._steady_at: float | None = None
        self._graph, self._history, self._trend = GraphDrawing(), History(), Trend()
        self._loads = History(in_step=True)  # each charted row's sum, and then its max
        charts = {"shares": self._history, "loads": self._loads}
        self._timelines = {name: chart.timeline for name, chart in charts.items()}
        self._timelines["trend"] = self._trend.timeline
        self.unkept: str | None = None  # why the history will not outlast a restart
        self._looked_at: float | None = None  # on the timelines' clock, which never goes back
        self._set_back = 0.0  # by how much the time of day is behind that clock
        self._log: list[tuple[float, str, str]] = []
        self._rows: list[PageAgent] = []
        self._groups: list[PageGroup] = []
        self._answers: dict[str, tuple[float | None, bool | None, str | None]] = {}
        self._roster: Roster | None = None
        self._shown_curves: Curves | None = None
        self._versions: Counter[str] = Counter()

    def past(self) -> Past | None:
        """What should outlast a restart, once there is any."""
        if self._looked_at is None:
            return None
        lines = self._timelines.items()
        slots = {(name, span): kept for name, line in lines for span, kept in line.slots().items()}
        return Past(slots, self._looked_at, self._set_back, list(self._log))

    def restore(self, past: Past) -> None:
        """Call it before the first `refresh`. The time since then is a gap."""
        for (name, span), slots in past.slots.items():
            if slots and name in self._timelines:
                self._timelines[name].restore(span, slots)
        self._trend.resume()
        self._set_back, self._log = past.set_back, list(past.log)
        self._looked_at = past.looked_at + MOMENT_SECONDS
        self._lose_sight(self._looked_at)

    def refresh(self, now: float) -> None:
        """Take in the snapshot's latest look. Call it once after each, with a monotonic time."""
        snapshot = self.snapshot
        if snapshot.staleness is not None:
            self._show_stale(snapshot.staleness)
        elif snapshot.result is not None:
            self._show(snapshot.result, now)
        if snapshot.result is not None:
            self._remember(snapshot.result)

    def to_dict(
        self,
        held: Collection[str],
        selected: str | None,
        span: int = DEFAULT_RANGE,
        sought: str = "",
    ) -> dict[str, Any]:
        """The summary, the tags of all parts, and the parts whose tags are not `held`.

        The page has chosen an agent to follow, one of the `RANGES`, and a name to look for.
        """
        curves, focus = self._shown_curves, key_of(selected) if selected else ""
        snapshot, versions = self.snapshot, self._versions
        search = crc32(ascii(sought).encode())
        parts: dict[str, tuple[object, Callable[[], object]]] = {
            "agents": (versions["agents"], lambda: self._rows),
            "groups": (versions["groups"], lambda: self._groups),
            "graph": (versions["graph"], self._graph.to_dict),
            "log": (versions["log"], lambda: list(self._log)),
            "curves": (
                f"{versions['curves']}.{focus}",
                lambda: curves and negotiation(curves, selected),
            ),
            "history": (
                f"{self._tag(self._history.timeline, span)}.{focus}.{search}",
                lambda: self._history.to_dict(span, selected, sought, self._dated),
            ),
            "trend": (
                self._tag(self._trend.timeline, span),
                lambda: self._trend.to_dict(span, self._dated),
            ),
        }
        if self._loads.timeline.names:
            parts["loads"] = (
                self._tag(self._loads.timeline, span),
                lambda: self._loads.to_dict(span, None, "", self._dated),
            )
        if self._answers:  # apart from the agents, whose change redraws the graph
            parts["answers"] = (versions["answers"], lambda: list(self._answers.items()))
        tags = {name: f"{name}.{self._incarnation}.{parts[name][0]}" for name in parts}
        return {
            "cluster": snapshot.cluster,
            "broker": self._broker,
            "health": self.health._asdict(),
            "unkept": self.unkept,
            "traces": snapshot.traces,
            "fresh_at": None if snapshot.result is None else snapshot.seen,
            "summary": snapshot.result and _summary(snapshot.result),
            "tags": list(tags.values()),
            "parts": {name: make() for name, (_, make) in parts.items() if tags[name] not in held},
        }

    def _tag(self, timeline: Timeline, span: int) -> str:
        return f"{timeline.version}.{span}.{self._dated(timeline.start(span))}"

    def _dated(self, time: float) -> float:
        return round(time - self._set_back, 3)

    def _remember(self, result: Result) -> None:
        time, last = self.snapshot.time + self._set_back, self._looked_at
        if last is not None and time < last:
            self._set_back += last - time
            time = last
        if last is not None and time > last + BLIND_SECONDS:
            self._lose_sight(last + MOMENT_SECONDS)
            # A machine with no clock of its own starts in the past, and then catches up.
            caught_up = min(self._set_back, time - last - MOMENT_SECONDS)
            time, self._set_back = time - caught_up, self._set_back - caught_up
        self._looked_at = time
        if self.snapshot.staleness is not None:
            self._lose_sight(time)
            return
        shares = {row.name: math.nan if row.share is None else row.share for row in self._rows}
        self._history.take(time, shares or dict.fromkeys(self._history.timeline.names, math.nan))
        unfed = result.feed is not None and result.feed.stale
        total = math.nan if result.total is None else result.total
        self._trend.take(time, Level(result.allocated, total, explain.excess(result), unfed))
        loads: dict[str, float] = {}
        if result.total is None or any(row.sort != "group" for row in self._groups):
            for row in sorted(self._groups, key=lambda row: row.depth)[:MAX_CHARTED_ROWS]:
                loads |= {row.name: row.allocated, f"{row.name}\n": row.max}  # no name ends so
        if result.agents:
            self._loads.take(time, loads)
        else:  # before the first plan, which must not make the chart forget its rows
            self._loads.lose_sight(time)

    def _lose_sight(self, time: float) -> None:
        self._history.lose_sight(time)
        self._loads.lose_sight(time)
        self._trend.take(time, UNKNOWN)

    def _show_stale(self, staleness: Staleness) -> None:
        if self.snapshot.result is not None:
            self.health = Health("stale", "This data is stale", [self._explain(staleness)])
            if not self._gap:
                self._gap = True
                self._note("stale", "lost sight of the cluster")
        elif staleness not in (Staleness.CONNECTING, Staleness.LISTENING):
            self.health = Health("stale", "No data yet", [self._explain(staleness)])

    def _explain(self, staleness: Staleness) -> str:
        match staleness:
            case Staleness.CONNECTING | Staleness.DISCONNECTED:
                why = self.snapshot.trouble or f"no connection to {self._broker}"
                return f"The dashboard cannot reach the broker, and keeps trying: {why}."
            case Staleness.LISTENING:
                return "The dashboard has reached the broker, and is listening for the cluster."
            case Staleness.NO_CLUSTER:
                return (
                    f"{self._broker} knows of no cluster named “{self.snapshot.cluster}”. The "
                    "orchestrator is down or has never run, or the broker's access rules (ACL) "
                    "deny us its topics."
                )
            case Staleness.MUTE:
                return (
                    "No message is arriving: the broker hangs, or all parts of the cluster are "
                    "down."
                )

    def _show(self, result: Result, now: float) -> None:
        snapshot = self.snapshot
        if self._gap:
            self._note("fresh", "the cluster is in sight again")
        for incident in snapshot.news:
            self._note(incident.kind, incident.text)
        if result.state != "negotiating" or self._gap or self._steady_at is None:
            self._steady_at = now
        self._gap = False
        progress = snapshot.confirmed, len(snapshot.members)
        self.health = health_of(result, progress, now - self._steady_at)
        homes = snapshot.roster.homes if snapshot.roster else {}
        rows = agent_rows(result, snapshot.members, homes, holding=snapshot.on_loss == "hold")
        if rows != self._rows:
            self._rows = rows
            self._versions["agents"] += 1
        agents = result.agents.items() if answers_back(result) else ()
        if (answers := {n: (a.draw, a.wants, a.reason) for n, a in agents}) != self._answers:
            self._answers = answers
            self._versions["answers"] += 1
        if (groups := group_rows(result, snapshot.roster)) != self._groups:
            self._groups = groups
            self._versions["groups"] += 1
        if (roster := snapshot.roster) is not None and roster is not self._roster:
            self._roster = roster
            self._graph.take(roster)
            self._versions["graph"] += 1
        if (curves := snapshot.curves) is not self._shown_curves:
            self._shown_curves = curves
            self._versions["curves"] += 1

    def _note(self, kind: str, text: str) -> None:
        self._log.append((self.snapshot.time, kind, text))
        if len(self._log) > MAX_LOG_ENTRIES:  # a busy meter must not push out last night's loss
            routine = [k for k, entry in enumerate(self._log) if entry[1] in _ROUTINE]
            del self._log[routine[0] if len(routine) > MAX_LOG_ENTRIES // 2 else 0]
        self._versions["log"] += 1


def _summary(result: Result) -> dict[str, Any]:
    names = (
        "state",
        "orchestrator",
        "revision",
        "total",
        "allocated",
        "cost",
        "price",
        "unit",
        "gap",
        "site",
        "ceiling",
    )
    gap = explain.gap_in_words(result)
    return {name: getattr(result, name) for name in names} | {
        "kinds": list(result.totals),
        "phased": any(agent.phases for agent in result.agents.values()),
        "word": explain.state_word(result),
        "reserved": add_shares(list(result.reserved.values())),
        "reserved_for": "missing" if result.reserved.keys() <= {*result.missing} else "absent",
        "feed": result.feed and asdict(result.feed),
        "redundancy": result.redundancy and result.redundancy.to_dict(),
        "cost_doubt": gap and gap.removeprefix("the cost is "),
        "lack": explain.lack(result),
        "excess": explain.excess(result),
        "spare": result.spare if explain.why_spare(result) else 0.0,
        "why_no_price": explain.why_no_price(result),
        "seconds": result.stats.seconds,
        "messages": result.stats.messages,
    }
