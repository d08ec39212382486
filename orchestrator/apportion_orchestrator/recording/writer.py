"""Turns a snapshot into the lines of a recording. It does no I/O and reads no clock."""

from collections.abc import Iterator
from typing import Any

from apportion.model.result import Allocation, Result, RowResult
from apportion.protocol.wire.control import Roster
from apportion_orchestrator.client import explain
from apportion_orchestrator.client.curves import Curves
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
        self._state: r.StateLine | None = None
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
            lines.append(r.AliveLine(time=time))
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
        if result is not self._result and (state := _state_line(result)) != self._state:
            self._state = state
            feed = result.feed and r.FeedEntry(age=result.feed.age, stale=result.feed.stale)
            yield state.model_copy(update={"time": time, "feed": feed})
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


def _state_line(result: Result) -> r.StateLine:
    """Without a time or an age, so that two of them are equal unless something has changed."""
    return r.StateLine(
        time=0.0,
        **{name: getattr(result, name) for name in _COPIED},
        agents={name: _entry(agent) for name, agent in result.agents.items()},
        groups={name: r.GroupEntry(**_sums(group)) for name, group in result.groups.items()},
        limits={name: r.LimitEntry(**_sums(limit)) for name, limit in result.limits.items()},
        over=explain.is_over(result),
        feed=r.FeedEntry(age=None, stale=result.feed.stale) if result.feed else None,
        redundancy=r.RedundancyEntry(**result.redundancy.to_dict()) if result.redundancy else None,
    )


def _sums(row: RowResult) -> dict[str, Any]:
    phases = {phase: _sums(each) for phase, each in vars(row).get("phases", {}).items()}
    return {**vars(row), "over": row.over, "under": row.under, "phases": phases}


def _links_line(roster: Roster) -> r.LinksLine:
    names = r.LinksLine.model_fields.keys() - _OWN
    return r.LinksLine(time=0.0, **{name: getattr(roster, name) for name in names})


def _entry(agent: Allocation) -> r.AgentEntry:
    kind = r.AgentEntry if agent.group is None else r.GroupedEntry
    return kind.model_validate(agent.to_dict())
