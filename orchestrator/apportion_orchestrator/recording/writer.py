"""Turns a snapshot into the lines of a recording. It does no I/O and reads no clock."""

from collections.abc import Iterator
from typing import Any

from apportion.model.reasons import answers_back
from apportion.model.result import Allocation, FeedResult, Result, RowResult
from apportion.protocol.wire.control import Roster
from apportion_orchestrator.client import explain
from apportion_orchestrator.client.curves import Curves
from apportion_orchestrator.client.rows import rows_of
from apportion_orchestrator.client.snapshot import Snapshot, Staleness
from apportion_orchestrator.recording import lines as r

ALIVE_SECONDS = 5.0

_OWN = {"type", "time", "agents", "groups", "limits", "over", "feed", "redundancy"}
_COPIED = r.StateLine.model_fields.keys() - _OWN  # as they are in a result


class RecordingWriter:
    """Remembers what the recording has said, so that it says only what is new."""

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot
        self._result: Result | None = None
        self._state: object = None  # the last state line without its readings
        self._roster: Roster | None = None
        self._links: r.LinksLine | None = None
        self._curves: Curves | None = None
        self._why_stale: str | None = None
        self._written: float | None = None
        self._version = 1

    def lines(self, *, last: bool = False) -> list[r.RecordingLine]:
        """What the snapshot's latest look adds. Call it once after each look."""
        snapshot, time = self._snapshot, self._snapshot.time
        lines: list[r.RecordingLine] = []
        if self._written is None:
            lines.append(r.HeaderLine(time=time, cluster=snapshot.cluster))
        if snapshot.staleness is None and snapshot.result is not None:
            lines += self._news(time, snapshot.result)
        elif snapshot.staleness not in (
            Staleness.CONNECTING,
            Staleness.LISTENING,
        ):  # those pass by themselves
            lines += self._gap(time)
        if not lines and (last or time - (self._written or 0.0) >= ALIVE_SECONDS):
            lines.append(_alive_line(time, None if snapshot.staleness else snapshot.result))
        if lines:
            self._written = time
        return lines

    def _gap(self, time: float) -> Iterator[r.RecordingLine]:
        self._result = self._state = None
        if (reason := self._snapshot.why_stale) and reason != self._why_stale:
            self._why_stale = reason
            yield r.StaleLine(time=time, reason=reason)

    def _news(self, time: float, result: Result) -> Iterator[r.RecordingLine]:
        if result.total is None and self._version == 1:
            self._version = 2
            if self._state is not None:  # to a reader, all since the line before a header is a gap
                yield r.AliveLine(time=time)
            yield r.HeaderLine(time=time, cluster=self._snapshot.cluster, version=2)
        if result is not self._result:
            state = _state_line(result), [agent.why for agent in result.agents.values()]
            if state != self._state:
                self._state = state
                yield _state_line(result, time)
        self._result, self._why_stale = result, None
        for incident in self._snapshot.news:
            yield r.EventLine(time=time, kind=incident.kind, text=incident.text)
        if (roster := self._snapshot.roster) is not None and roster is not self._roster:
            self._roster = roster
            if (links := _links_line(roster)) != self._links:
                self._links = links
                yield links.model_copy(update={"time": time})
        curves = self._snapshot.curves
        if curves is not None and curves is not self._curves:
            self._curves = curves
            yield r.NegotiationLine(time=time, **vars(curves))


def _alive_line(time: float, result: Result | None) -> r.AliveLine:
    agents, rows = (result.agents.items(), rows_of(result)) if result else ((), [])
    draws = {name: agent.draw for name, agent in agents if agent.draw is not None}
    others = {row.id: row.other for row in rows if row.other is not None}
    return r.AliveLine(time=time, draws=draws, others=others)


def _state_line(result: Result, time: float | None = None) -> r.StateLine:
    """Without a time it has no reading and no age, so two are equal unless more has changed."""
    dated = time is not None
    read = dated and answers_back(result)
    return r.StateLine(
        time=time or 0.0,
        **{name: getattr(result, name) for name in _COPIED},
        agents={name: _entry(agent, read) for name, agent in result.agents.items()},
        groups={name: r.GroupEntry(**_sums(group, dated)) for name, group in result.groups.items()},
        limits={name: r.LimitEntry(**_sums(limit, dated)) for name, limit in result.limits.items()},
        over=explain.is_over(result),
        feed=_meter(result.feed, dated),
        redundancy=r.RedundancyEntry(**result.redundancy.to_dict()) if result.redundancy else None,
    )


def _meter(meter: FeedResult | None, dated: bool) -> r.FeedEntry | None:
    return r.FeedEntry(age=meter.age if dated else None, stale=meter.stale) if meter else None


def _sums(row: RowResult, dated: bool) -> dict[str, Any]:
    own = vars(row)
    phases = {phase: _sums(each, dated) for phase, each in own.get("phases", {}).items()}
    read = {"meter": _meter(own.get("meter"), dated), "other": row.other if dated else None}
    return {**own, **read, "over": row.over, "under": row.under, "phases": phases}


def _links_line(roster: Roster) -> r.LinksLine:
    names = r.LinksLine.model_fields.keys() - _OWN
    return r.LinksLine(time=0.0, **{name: getattr(roster, name) for name in names})


def _entry(agent: Allocation, read: bool) -> r.AgentEntry:
    kind = r.AgentEntry if agent.group is None else r.GroupedEntry
    return kind.model_validate(agent.to_dict() | ({} if read else {"draw": None, "reason": None}))
