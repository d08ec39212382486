"""What the agents draw, summed by row, for the meters that count them too.

A draw that is taken off a reading frees room. So it counts only while it is fresh, and only as far
as the agent's recent shares make it credible. Otherwise the agent counts at the least that it may
draw: nothing, or for one that may feed in, its lowest recent share.

Draws that end an unusual pause may be as old as its start. No reading ripens by them.
"""

import math
from collections import deque
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from apportion.model.constraints import TOTAL_ROW, columns_of, constraints_of
from apportion.model.phases import PHASES
from apportion.model.scenario import Scenario
from apportion_orchestrator.control.monitor import Monitor
from apportion_orchestrator.control.record import AgentRecord, MemberState

FRESH_SECONDS = 30.0  # for a device without `expires`
MOST_FRESH_SECONDS = 120.0
HELD_SECONDS = 30.0  # for which a device may still draw a share that it has lost
FIRST_SECONDS = 10.0  # for each agent's first draw on a connection
PAUSE_SECONDS = 2.5  # beyond twice the last gap, it is more than jitter
BURST_SECONDS = 0.5  # in which a connection that had stalled brings all that it held up
EXCESS = 0.1  # of a share. A draw further above it is absurd, and a nearer one counts as the share
NOISE = 0.025  # of an agent's max. A draw that changes by no more has not stepped

_SLOT_SECONDS = 0.25


class Spread(NamedTuple):
    start: float
    low: float
    high: float


class Recent(deque[Spread]):
    """A number's recent past, by slots of time, so that a fast source takes no more room."""

    def __init__(self) -> None:
        super().__init__(maxlen=round((MOST_FRESH_SECONDS + 10) / _SLOT_SECONDS))

    def note(self, value: float, now: float) -> None:
        if self and now < (last := self[-1]).start + _SLOT_SECONDS:
            self[-1] = Spread(last.start, min(last.low, value), max(last.high, value))
        else:
            self.append(Spread(now, value, value))


class RowDraws(NamedTuple):
    """A row's `sums` of draws, and the `most` that it may draw now without our having heard.

    Within `lag` seconds, every agent that matters is heard again. No draw has changed by more than
    noise since `stepped_at`, but while the cluster `is_moving`, one may have that we have not
    heard. With the `least` room, no agent that runs has to stop.
    """

    sums: Recent
    most: float
    lag: float
    stepped_at: float
    is_moving: bool
    least: float


@dataclass
class _AgentDraw:
    draw: float | None = None
    heard: float = -math.inf
    gap: float = 0.0  # between its last two draws
    known_at: float = -math.inf  # as `heard`, but for draws that may have been held up
    resumed_at: float = -math.inf  # when they last came again after an unusual pause
    held: dict[float, float] = field(default_factory=dict)  # each share, and when it last had it


@dataclass
class _RowSum:
    weights: Mapping[str, float]
    terms: dict[str, float] = field(default_factory=dict)
    total: float = 0.0
    sums: Recent = field(default_factory=Recent)
    stepped_at: float = -math.inf


class Draws:
    def __init__(
        self, scenario: Scenario, records: Mapping[str, AgentRecord], monitor: Monitor
    ) -> None:
        self._records, self._monitor, self._reports = records, monitor, monitor.reports
        self._agents: dict[str, _AgentDraw] = {}
        self._rows: dict[str, _RowSum] = {}
        self._columns: dict[str, dict[str, float]] = {}
        self._since = math.inf
        self.follow(scenario)

    def follow(self, scenario: Scenario) -> None:
        self._groups, self._phased = scenario.groups, scenario.has_phases
        self._places: object = None

    def restart(self, now: float) -> None:
        """Draws may have gone unheard."""
        self._since = now
        for agent in self._agents.values():
            agent.draw, agent.heard = None, -math.inf

    def place(self, metered: Collection[str]) -> None:
        """Find out who counts in these rows. Guests come and go, and nodes may name their group."""
        records = self._records.values()
        if (places := [(r.key, r.group, r.phases) for r in records]) == self._places:
            return
        phases = {r.name: r.phases or PHASES for r in records} if self._phased else None
        rows = constraints_of(self._groups, ((r.name, r.group) for r in records), (), phases)
        rows = {key: row for key, row in rows.items() if key in metered}
        self._places, self._columns = places, columns_of(rows)
        weights = {key: row.weights for key, row in rows.items()}
        if TOTAL_ROW in metered:
            weights[TOTAL_ROW] = {r.key: len(phases[r.name]) if phases else 1 for r in records}
            for key, weight in weights[TOTAL_ROW].items():
                self._columns.setdefault(key, {})[TOTAL_ROW] = weight
        for key, counted in weights.items():
            self._rows.setdefault(key, _RowSum(counted)).weights = counted
        self._agents = {key: self._agents.get(key) or _AgentDraw() for key in self._columns}

    def take(self, key: str, draw: float | None, now: float) -> None:
        """None for a draw that was cleared, or is no number."""
        if (agent := self._agents.get(key)) is None or (record := self._records.get(key)) is None:
            return
        first = agent.heard < self._since and now < self._since + FIRST_SECONDS
        noise = max(NOISE * max(map(abs, record.seed[:2])), 2 * _tolerance_of(record))
        gap = 0.0 if agent.draw is None else now - agent.heard
        if agent.gap and gap > 2 * agent.gap + PAUSE_SECONDS and agent.known_at == agent.heard:
            agent.resumed_at = now
        if now > agent.resumed_at + BURST_SECONDS or agent.draw is None:
            agent.known_at = now
        agent.draw, agent.heard, agent.gap = draw, now, gap
        counted = self._counted(record, agent, now)
        for name, weight in self._columns[key].items():
            row = self._rows[name]
            change = weight * counted - row.terms.get(key, 0.0)
            row.total, row.terms[key] = row.total + change, weight * counted
            if abs(change) > weight * noise:
                row.stepped_at = now
            if first and change:  # the sums so far were only what we had heard
                row.sums.clear()
            row.sums.note(row.total, now)

    def of(self, name: str, now: float) -> RowDraws:
        row, most, least, lag = self._rows[name], 0.0, 0.0, 0.0
        row.terms = {}
        for record, weight in self._members(name):
            agent = self._agents[record.key]
            device = record.entry.device if record.entry else None
            fresh = min((device and device.expires) or FRESH_SECONDS, MOST_FRESH_SECONDS)
            if now >= agent.heard + fresh:
                agent.draw = None
            counted = self._counted(record, agent, now)
            row.terms[record.key] = weight * counted
            share, report = _share_of(record), self._reports.get(record.key)
            most += weight * max(counted, share)
            is_member = record.state is MemberState.IN
            least += weight * (min(share, report.min) if report and is_member else share)
            if record.share == counted == 0:
                continue
            if agent.draw is not None:
                lag = max(lag, min(agent.gap, fresh), now - agent.known_at)
            elif agent.heard < self._since and now < self._since + FIRST_SECONDS:
                lag = math.inf if device is None or device.draw else lag
        row.total = math.fsum(row.terms.values())
        row.sums.note(row.total, now)
        return RowDraws(row.sums, most, lag, row.stepped_at, self._monitor.unfinished, least)

    def held(self, name: str) -> float:
        """The sum of the row's shares."""
        return math.fsum(weight * _share_of(record) for record, weight in self._members(name))

    def enough(self, name: str) -> float:
        """A max that cannot bind, also if one more of the row's devices comes to want a share."""
        wanted = idle = 0.0
        for record, weight in self._members(name):
            report = self._reports.get(record.key)
            most = weight * max(report.max if report else record.seed[1], record.reserved, 0.0)
            if report is not None and report.wants is False:
                idle = max(idle, most)
            else:
                wanted += most
        return wanted + idle

    def _members(self, name: str) -> list[tuple[AgentRecord, float]]:
        records = self._records
        return [(records[k], w) for k, w in self._rows[name].weights.items() if k in records]

    def _counted(self, record: AgentRecord, agent: _AgentDraw, now: float) -> float:
        held, report = agent.held, self._reports.get(record.key)
        # An overdrawn agent's share is its device's own word, which is what is in doubt here.
        if record.share is not None and not (report and report.overdrawn):
            held[record.share] = now
        if len(held) > 1 and record.stuck is None:
            agent.held = held = {s: at for s, at in held.items() if at > now - HELD_SECONDS}
        own = record.seed[:2]
        low = min(0.0, *held or own)
        high = max([0.0, *(own if record.share is None else held)])
        if (draw := agent.draw) is None:
            return low
        if draw > high * (1 + EXCESS) + _tolerance_of(record):
            return low
        return min(max(draw, min(low, own[0])), high)


def _tolerance_of(record: AgentRecord) -> float:
    device = record.entry.device if record.entry else None
    return device.draw.tolerance if device and device.draw else 0.0


def _share_of(record: AgentRecord) -> float:
    """Or its max, while that is not known."""
    if record.state is MemberState.OUT:
        return record.reserved
    return record.seed[1] if record.share is None else record.share
