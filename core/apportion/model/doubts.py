"""What a scenario may say, but its author hardly meant."""

import math
from collections.abc import Iterator, Sequence
from itertools import islice

from apportion.model.agent import Entry
from apportion.model.constraints import constraints_of
from apportion.model.feasibility import ROUNDING
from apportion.model.names import key_of
from apportion.model.scenario import Scenario
from apportion.model.wording import quote, some

_MAX_NAMED = 5


def doubts_about(scenario: Scenario) -> Iterator[str]:
    """A warning for each. None is an error: guests may fill a group, and a total may rise."""
    resting = [entry for entry in scenario.agents if entry.fallback]
    yield from _overshoot(resting, scenario.numeric_total, "the total")
    if not scenario.groups:
        return
    rows = constraints_of(scenario.groups, ((e.id, e.group) for e in scenario.agents)).values()
    by_key = {key_of(entry.id): entry for entry in resting}
    over = (
        doubt
        for row in rows
        for doubt in _overshoot(
            [by_key[key] for key in row.weights if key in by_key],
            row.max,
            f"the max of group {quote(row.id)}",
        )
    )
    yield from islice(over, _MAX_NAMED)
    if rest := sum(1 for _ in over):
        yield f"the fallbacks in {rest:,} more of the groups sum to more than their max"
    if empty := [quote(row.id) for row in rows if not row.weights]:
        kind, it = ("group", "it") if len(empty) == 1 else ("groups", "them")
        yield (
            f"the scenario has no members for the {kind} {some(empty)}: only guests, and other "
            f"nodes that name their own group, can fill {it}"
        )


def _overshoot(entries: Sequence[Entry], limit: float, what: str) -> Iterator[str]:
    fallbacks = [entry.fallback for entry in entries]
    held = math.fsum(fallbacks)
    if entries and held - limit > ROUNDING * math.fsum(map(abs, fallbacks)):
        names = some((quote(entry.id) for entry in entries), _MAX_NAMED)
        yield (
            f"the fallbacks of {names} sum to {held:.12g}, above {what}, {limit:.12g}; agents "
            "take their fallbacks whenever they start, stop or are cut off"
        )
