"""Why each agent has its share, in one sentence that every view and the JSON repeat."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

from apportion.model.names import key_of
from apportion.model.result import Allocation, Result

_SHORT_OF = 0.98  # a draw below this part of the share is worth a word


def with_reasons(result: Result, time: float | None = None) -> Result:
    """Without the Unix `time`, no reason says how long it still holds."""
    agents = _Explained(result, time)
    return replace(result, agents=dict(agents) if isinstance(result.agents, dict) else agents)


def answers_back(result: Result) -> bool:
    """Whether meters, devices or clocks have a say, so that the limits alone explain too little."""
    return result.revision is not None and (
        any(group.meter for group in result.groups.values())
        or any(a.why or (a.draw, a.wants) != (None, None) for a in result.agents.values())
    )


class _Explained(Mapping[str, Allocation]):
    """Words each reason when its agent is asked for, as a large solve builds its entries."""

    def __init__(self, result: Result, time: float | None) -> None:
        self._result, self._time = result, time
        self._unit = f" {result.unit}" if result.unit else ""
        self._groups = {key_of(name): (name, group) for name, group in result.groups.items()}
        self._troubles = {
            name: text
            for names, text in (  # the last has the word
                (result.silent, "its node is not heard, and this is its last known share"),
                (result.silent_devices, "its device is silent, so it is held here"),
                (result.cost_errors, "its cost fails, so it is held here"),
                (result.stuck, "its device does not follow, and may hold this much"),
                (result.overdrawn, "its device takes more than it was told"),
            )
            for name in names
        }

    def __getitem__(self, name: str) -> Allocation:
        agent = self._result.agents[name]
        off = agent.share == 0 and (agent.limit == "off" or agent.wants is False)
        head = "off" if off else f"{agent.share + 0.0:.6g}{self._unit}"
        cause = self._troubles.get(name) or self._cause(agent)
        agent.reason = f"{head}: {cause}"
        return agent

    def __iter__(self) -> Iterator[str]:
        return iter(self._result.agents)

    def __len__(self) -> int:
        return len(self._result.agents)

    def __repr__(self) -> str:
        return repr(dict(self))

    def _cause(self, agent: Allocation) -> str:
        why, draw = agent.why, agent.draw
        if agent.wants is False:
            return "not plugged in"
        if agent.limit == "off" and (closed := self._closed_to(agent)):
            return self._row(closed)  # which outlasts any least time
        if why is None:
            return self._bound(agent)
        left = self._left(agent.until)
        if why == "min_on":
            return f"stays on for {left} more" if left else "stays on for its least time"
        if why == "min_off":
            return f"stays off for {left} more" if left else "stays off for its least time"
        if why == "turn" and not agent.share:
            turn = f"next turn in {left}" if left else "waits for its turn"
            return f"{self._bound(agent)}; {turn}"
        if why == "ramp":
            return "its device is being raised to this, step by step"
        if why == "draw" and draw is not None and abs(draw) < _SHORT_OF * abs(agent.share):
            is_car = agent.wants and self._result.unit == "A"
            verb = "the car takes" if is_car else "its device reaches"
            return f"{verb} only {float(f'{draw:.3g}') + 0.0:g}{self._unit}"
        if why == "draw" and agent.limit in (None, "min") and agent.bound_by is None:
            return "it gets more once its device uses this"
        return self._bound(agent)

    def _left(self, until: float | None) -> str:
        """In coarse steps, so that a sentence does not change with every look."""
        if until is None or self._time is None or (seconds := until - self._time) <= 0:
            return ""
        if seconds <= 90:
            return f"{5 * math.ceil(seconds / 5)} s"
        return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.3g} h"

    def _bound(self, agent: Allocation) -> str:
        result = self._result
        if agent.limit == "off" and agent.max < agent.min:
            return "its max is below its min"
        if agent.limit != "off" and agent.min == agent.max:
            return "its min and max are equal"
        if agent.limit == "max":
            return "at its own max"
        if agent.bound_by is not None:
            return self._row(agent.bound_by)
        if result.state not in ("settled", "short"):
            return "it trades with its neighbours" if result.state == "trading" else "not settled"
        if result.feed is not None and result.feed.stale:
            return "the meter is silent, so the scenario's total is in force"
        if agent.limit == "min":
            return "at its own min"
        if result.total is None and not result.totals:
            return "running would cost more" if agent.limit else "more would cost more"
        total = "the totals" if result.totals else "the total"
        return f"no part of {total} is left for it" if agent.limit else f"its part of {total}"

    def _row(self, name: str) -> str:
        if limit := self._result.limits.get(name):
            return f"limit {name} is at its {limit.limit or 'max'}"
        owner, phase = (name, "") if name in self._result.groups else name.rpartition("/")[::2]
        if (group := self._result.groups.get(owner)) is None:  # of a plan that is not in yet
            return f"{name} holds it"
        if group.meter and group.meter.stale:
            return f"the meter of {owner} is silent"
        if group.limit == "min" or group.under:
            return f"{owner} needs its min"
        return f"{phase} of {owner} is full" if phase else f"{owner} is full"

    def _closed_to(self, agent: Allocation) -> str | None:
        """The nearest group around it whose meter is stale, and leaves it less than its min."""
        home = agent.group
        for _ in self._groups:
            if home is None or key_of(home) not in self._groups:
                break
            name, group = self._groups[key_of(home)]
            if group.meter and group.meter.stale and group.max < agent.min:
                return name
            home = group.group
        return None
