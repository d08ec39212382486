"""The total against what is allocated, over time, with every overshoot and every gap."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from apportion_orchestrator.views.dashboard.series import briefs
from apportion_orchestrator.views.dashboard.timeline import RANGES, Timeline

SLOTS = 300


class Level(NamedTuple):
    """`excess` is by how much the shares exceed the total. `unfed` is 1 while a feed is stale."""

    allocated: float = math.nan
    total: float = math.nan
    excess: float = math.nan
    unfed: float = math.nan


UNKNOWN = Level()


class _Seconds(NamedTuple):
    """Running sums. Their differences stay exact where the timeline has blurred the times."""

    over: float = 0.0
    blind: float = 0.0

    def after(self, level: Level, seconds: float) -> "_Seconds":
        return _Seconds(
            self.over + seconds * (level.excess > 0),
            self.blind + seconds * math.isnan(level.allocated),
        )


class Trend:
    def __init__(self) -> None:
        self.timeline = Timeline(SLOTS)
        self._level: Level | None = None
        self._since = 0.0
        self._seconds = _Seconds()  # up to `_since`

    def take(self, time: float, level: Level) -> None:
        if level != self._level:  # `UNKNOWN` equals itself, as its NaNs are one object
            if self._level is not None:
                self._seconds = self._seconds.after(self._level, time - self._since)
            self._level, self._since = level, time
        self.timeline.take(time, level._asdict() | self._seconds._asdict())

    def resume(self) -> None:
        """Go on from the last point of a timeline that was restored."""
        names, count = [*Level._fields, *_Seconds._fields], len(Level._fields)
        for time, values, _ in self.timeline.points(RANGES[0], names)[-1:]:
            self._level, self._since = Level(*values[:count].tolist()), time
            self._seconds = _Seconds(*values[count:].tolist())

    def to_dict(self, span: int, dated: Callable[[float], float]) -> dict[str, Any]:
        """`seconds` are those from `start` to the last of `times`. The last level adds its own."""
        points = self.timeline.points(span, [*Level._fields, *_Seconds._fields], in_step=True)
        start, count = self.timeline.start(span), len(Level._fields)
        before = _Seconds()
        if points and points[0].time < start:
            held = points[0].values.tolist()
            before = _Seconds(*held[count:]).after(Level(*held[:count]), start - points[0].time)
        elif points:
            before = _Seconds(*np.min([point.values[count:] for point in points], axis=0).tolist())
        return {
            "start": dated(start),
            "times": [dated(point.time) for point in points],
            "rough": [point.rough for point in points],
            **{
                name: briefs(np.array([point.values[k] for point in points]))
                for k, name in enumerate(Level._fields)
            },
            "seconds": {
                name: now - then
                for name, now, then in zip(_Seconds._fields, self._seconds, before, strict=True)
            },
        }
