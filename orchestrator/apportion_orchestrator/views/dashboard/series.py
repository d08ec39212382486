"""Lines for the charts, at a size that does not grow with the cluster.

A chart gets the lines of a few agents, and a band that holds those of all.
"""

import math
from collections.abc import Sequence
from typing import Any, TypeVar

from apportion.optimum.curves.arrays import Floats
from apportion_orchestrator.client.curves import Curves

MAX_LINES = 24
MAX_POINTS = 250

_T = TypeVar("_T")


def spread(items: Sequence[_T], most: int) -> list[_T]:
    """At most so many, evenly spaced, with the first and the last."""
    if len(items) <= most:
        return list(items)
    return [items[k * (len(items) - 1) // (most - 1)] for k in range(most)]


def drawn_agents(names: Sequence[str], selected: str | None) -> list[str]:
    drawn = spread(names, MAX_LINES)
    return [*drawn, selected] if selected and selected in names and selected not in drawn else drawn


def brief(value: float) -> float:
    """As many digits as a chart can show."""
    return float(f"{value:.7g}")


def briefs(values: Floats) -> list[float | None]:
    """NaN becomes None. A line repeats its values, so each is shortened only once."""
    plain = values.tolist()
    short = {value: brief(value) for value in set(plain) if math.isfinite(value)}
    return [short.get(value) for value in plain]


def negotiation(curves: Curves, selected: str | None) -> dict[str, Any]:
    """Each line has a value for each of `rounds`, and then the one that consensus arrived at."""
    steps = spread(range(len(curves.rounds)), MAX_POINTS)
    number = {name: k for k, name in enumerate(curves.names)}
    names = drawn_agents(curves.names, selected)

    def chart(courses: list[list[float]], finals: list[float]) -> dict[str, Any]:
        columns = [*([course[step] for course in courses] for step in steps), finals]
        return {
            "lines": [[brief(column[number[name]]) for column in columns] for name in names],
            "low": [brief(min(column)) for column in columns],
            "high": [brief(max(column)) for column in columns],
        }

    return {
        "revision": curves.revision,
        "agents": len(curves.names),
        "names": names,
        "rounds": [curves.rounds[step] for step in steps],
        "shares": chart(curves.shares, curves.final_shares),
        "fitness": chart(curves.fitness, curves.final_fitness),
        "cost": [*(curves.cost[step] for step in steps), curves.final_cost],
    }
