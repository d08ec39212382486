"""Whether the limits of agents and groups leave room for each other, and for the total."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from apportion.model.agent import Agent
from apportion.model.groups import Nesting
from apportion.model.steps import Steps

# A sum of shares meets a total if it is this close, relative to the numbers that went into it.
ROUNDING = 1e-14

STOP_HINT = "; give `can_stop: true` to agents that may be switched off"


class Span(NamedTuple):
    """The least and the most that some agents take, each with the size of its terms."""

    least: float
    most: float
    least_size: float
    most_size: float

    def is_above(self, load: float) -> bool:
        return self.least - load > ROUNDING * max(abs(load), self.least_size)

    def is_below(self, load: float) -> bool:
        return load - self.most > ROUNDING * max(abs(load), self.most_size)


def spans(agents: Sequence[Agent], nesting: Nesting, steps: Steps) -> dict[str | None, Span]:
    """By key, what each group's members could take but for its own limits. None is for all."""
    parts: dict[str | None, list[tuple[float, float]]] = defaultdict(list)
    for agent in agents:
        low, high = steps.within(agent.min, agent.max)[0], agent.highest(steps)
        if agent.can_stop:
            low = 0.0 if agent.is_kept_off else min(low, 0.0)
        home = nesting.chain(agent.group)
        parts[home[-1] if home else None].append((low, high))
    found: dict[str | None, Span] = {}
    for key in nesting.inside_out():
        group = nesting.groups[key]
        found[key] = span = _add(parts[key])
        low = span.least if group.min is None else max(span.least, steps.up(group.min))
        high = min(span.most, steps.down(group.max_on(None)))
        outer = nesting.chain(group.group)
        parts[outer[-1] if outer else None].append((min(low, span.most), max(high, span.least)))
    found[None] = _add(parts[None])
    return found


def stop_hint(agents: Sequence[Agent]) -> str:
    """A clause for a message about minimums that do not fit, if stopping could help."""
    return STOP_HINT if any(agent.min > 0 and not agent.can_stop for agent in agents) else ""


def _add(parts: Sequence[tuple[float, float]]) -> Span:
    lows, highs = [low for low, _ in parts], [high for _, high in parts]
    sizes = math.fsum(map(abs, lows)), math.fsum(map(abs, highs))
    return Span(math.fsum(lows), math.fsum(highs), *sizes)
