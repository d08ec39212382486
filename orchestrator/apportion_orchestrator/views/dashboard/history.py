"""The shares over time, for as many agents as the page can name, and the range of all."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from apportion_orchestrator.views.dashboard.series import briefs
from apportion_orchestrator.views.dashboard.timeline import Timeline

SLOTS = 150
MAX_NAMED = 72


class History:
    def __init__(self, *, in_step: bool = False) -> None:
        """Lines that are compared with each other must be `in_step`."""
        self.timeline, self._in_step = Timeline(SLOTS), in_step

    def take(self, time: float, shares: Mapping[str, float]) -> None:
        self.timeline.take(time, shares)

    def lose_sight(self, time: float) -> None:
        self.timeline.take(time, dict.fromkeys(self.timeline.names, math.nan))

    def to_dict(
        self, span: int, selected: str | None, sought: str, dated: Callable[[float], float]
    ) -> dict[str, Any]:
        """Of a crowd, the lines are those of the first names that hold `sought`."""
        everyone = self.timeline.names
        matching = [name for name in everyone if sought.lower() in name.lower()]
        names = matching[:MAX_NAMED]
        if selected is not None and selected in everyone and selected not in names:
            names.append(selected)
        points = self.timeline.points(span, everyone, in_step=self._in_step)
        shares = np.array([point.values for point in points]).reshape(len(points), len(everyone))
        places = {name: k for k, name in enumerate(everyone)}
        return {
            "agents": len(everyone),
            "matching": len(matching),
            "names": names,
            "start": dated(self.timeline.start(span)),
            "times": [dated(point.time) for point in points],
            "rough": [point.rough for point in points],
            "lines": [briefs(shares[:, places[name]]) for name in names],
            "low": briefs(np.fmin.reduce(shares, axis=1, initial=math.nan)),
            "high": briefs(np.fmax.reduce(shares, axis=1, initial=math.nan)),
        }
