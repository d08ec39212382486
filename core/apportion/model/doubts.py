"""What a scenario may say, but its author hardly meant."""

import math
from collections.abc import Iterator, Mapping
from itertools import islice

from apportion.model.agent import Agent
from apportion.model.feasibility import ROUNDING
from apportion.model.kinds import capacity_used
from apportion.model.names import key_of
from apportion.model.scenario import Scenario
from apportion.model.wording import quote, some

_MAX_NAMED = 5


def doubts_about(scenario: Scenario) -> Iterator[str]:
    """A warning for each. None is an error: guests may fill a group, and a total may rise."""
    resting = {entry.id: entry.fallback for entry in scenario.agents if entry.fallback}
    drawn = {e.id: e.fallback * len(e.phases or "1") for e in scenario.agents if e.fallback}
    yield from _overshoot(drawn, scenario.numeric_total, "the total")
    stoppers = (e for e in scenario.agents if isinstance(e, Agent) and e.can_stop)
    if idle := [quote(a.id) for a in stoppers if a.min <= 0 <= a.max and a.value(0.0) <= 0]:
        yield (
            f"can_stop changes nothing for {some(idle)}, since to run at 0 costs nothing; "
            "give as `min` the least that the agent takes while it runs"
        )
    if scenario.totals:
        robots = {e.id: e.kinds for e in scenario.agents if isinstance(e, Agent) and e.kinds}
        by_kind = {
            name: {kind: its.fallback for kind, its in kinds.items() if its.fallback}
            for name, kinds in robots.items()
        }
        resting = {name: capacity_used(robots[name], its) for name, its in by_kind.items() if its}
        for kind, total in scenario.totals.items():
            held = {name: its[kind] for name, its in by_kind.items() if kind in its}
            yield from _overshoot(held, total, f"the total of {quote(kind)}")
    if not scenario.groups and not scenario.limits:
        return
    rows, names = scenario.rows.values(), {key_of(name): name for name in resting}
    over = (
        doubt
        for row in rows
        for doubt in _overshoot(
            {names[key]: w * resting[names[key]] for key, w in row.weights.items() if key in names},
            row.max,
            f"the max of {'limit' if row.weighted else 'group'} {quote(row.id)}",
        )
    )
    yield from islice(over, _MAX_NAMED)
    if rest := sum(1 for _ in over):
        yield f"the fallbacks in {rest:,} more of the groups sum to more than their max"
    peopled = {row.owner for row in rows if row.weights}
    if empty := [quote(group.id) for group in scenario.groups if group.id not in peopled]:
        kind, it = ("group", "it") if len(empty) == 1 else ("groups", "them")
        yield (
            f"the scenario has no members for the {kind} {some(empty)}: only guests, and other "
            f"nodes that name their own group, can fill {it}"
        )


def _overshoot(fallbacks: Mapping[str, float], limit: float, what: str) -> Iterator[str]:
    held = math.fsum(fallbacks.values())
    if fallbacks and held - limit > ROUNDING * math.fsum(map(abs, fallbacks.values())):
        names = some(map(quote, fallbacks), _MAX_NAMED)
        yield (
            f"the fallbacks of {names} sum to {held:.12g}, above {what}, {limit:.12g}; agents "
            "take their fallbacks whenever they start, stop or are cut off"
        )
