"""A scenario's meters as a whole."""

from apportion.model.names import key_of
from apportion.model.phases import PHASES
from apportion.model.scenario import Scenario
from apportion.model.wording import quote, some


def without_meters(scenario: Scenario) -> Scenario:
    """For one answer: the total is the scenario's, and each group has its whole fuse."""
    if not scenario.meters:
        return scenario
    groups = []
    for group in scenario.groups:
        by_phase = group.meter and group.meter.is_by_phase  # which may be all that gives it phases
        high = {phase: group.max_on(phase) for phase in PHASES} if by_phase else group.max
        groups.append(group.model_copy(update={"meter": None, "max": high}))
    return scenario.model_copy(update={"feed": None, "groups": tuple(groups)})


def undrawn_warning(scenario: Scenario) -> str | None:
    """If a meter counts agents whose draw the scenario does not tell of."""
    counting = {key_of(g.id) for g in scenario.groups if g.meter and g.meter.includes_agents}
    everybody, nesting = scenario.feed and scenario.feed.includes_agents, scenario.nesting
    names = [
        quote(entry.id)
        for entry in scenario.agents
        if (everybody or (counting and not counting.isdisjoint(nesting.chain(entry.group))))
        and not (entry.device and entry.device.draw)
    ]
    if not names:
        return None
    return (
        f"a meter has `includes_agents`, but there is no `device.draw` for {some(names)}. Unless "
        "its node reports a draw, what such an agent takes counts as other load too, and shares "
        "may swing"
    )
