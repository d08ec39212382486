"""What groups and stopping cost in time: 1,000 chargers on Mosquitto, with them and without."""

import math
import random
from collections.abc import Iterator

from apportion import Agent, Fair, Group, Scenario, solve
from apportion.model.names import key_of
from apportion.model.phases import PHASES
from apportion.model.result import Result
from benchmarks.figures import Figure, duration
from benchmarks.instances import with_rounds
from benchmarks.live import Timing, broker_kind, time_changes, time_cold
from benchmarks.scale import PROCESSES
from tests.sites import assert_within_limits, shares_of

GROUP_SIZE = 20
LOTS_RATIO = 3


def car_park(count: int) -> Scenario:
    """A fuse of 100 A cannot hold its group's minimums, and the fuses add up to over the total."""
    rng = random.Random(0)
    groups = [
        Group(id=f"g{k}", max=rng.choice((100, 125, 160, 200, 250)))
        for k in range(count // GROUP_SIZE)
    ]
    agents = [
        Agent(
            id=f"c{k}",
            min=6,
            max=rng.choice((10, 16, 16, 32)),
            cost=Fair(weight=rng.uniform(1, 4)),
            can_stop=True,
            group=groups[k // GROUP_SIZE].id,
        )
        for k in range(count)
    ]
    return Scenario(total=7.5 * count, total_is="ceiling", groups=groups, agents=agents)


def phased_park(count: int) -> Scenario:
    """The same chargers in whole amperes, ten to a fuse. Three in ten take all three phases."""
    rng = random.Random(1)
    groups = [Group(id=f"g{k}", max=rng.choice((25, 32, 40, 63, 80))) for k in range(count // 10)]
    agents = []
    for k, agent in enumerate(car_park(count).agents):
        phases = PHASES if rng.random() < 0.3 else (rng.choice(PHASES),)
        agents.append(Agent(**{**dict(agent), "group": f"g{k // 10}", "phases": phases}))
    return Scenario(
        total=11 * count, total_is="ceiling", resolution=1, groups=groups, agents=agents
    )


def without_groups_or_stopping(site: Scenario) -> Scenario:
    agents = [agent.model_copy(update={"group": None, "can_stop": False}) for agent in site.agents]
    return Scenario(total=site.total, grace=site.grace, agents=agents)


def require_within_rows(site: Scenario, result: Result) -> None:
    shares = {key_of(name): share for name, share in shares_of(result).items()}
    if over := [row.id for row in site.rows.values() if math.fsum(row.terms(shares)) > row.max]:
        raise RuntimeError(f"{over[0]} is above its max")


def require_sound(site: Scenario, result: Result) -> None:
    """No time counts unless all limits hold, and the load and the gap agree with `solve`."""
    site = site.model_copy(update={"total": result.total})
    if site.agents[0].phases:
        require_within_rows(site, result)
    else:
        assert_within_limits(site, shares_of(result))
    central = solve(site)
    if not math.isclose(result.allocated, central.allocated, rel_tol=1e-9):
        raise RuntimeError(f"{result.allocated} is placed, where {central.allocated} fits")
    if result.gap is None and site.agents[0].phases:
        return  # its load is not proven the most, so it claims nothing of its cost
    if result.gap is None or result.cost - result.gap > central.cost * (1 + 1e-9):
        raise RuntimeError(f"cost {result.cost} with gap {result.gap}, but {central.cost} exists")


def times(ours: float, base: float) -> str:
    return f"{duration(ours)} against {duration(base)}: {ours / base:.1f}×"


def against(what: str, ours: Timing, base: Timing, ratio: float | None = None) -> Figure:
    messages = f"{ours.last.stats.messages:,} against {base.last.stats.messages:,} link messages"
    unasked = "" if ours.undisturbed and base.undisturbed else "; some unasked plans"
    met = ratio and not unasked and ours.seconds <= ratio * base.seconds
    measured = f"{times(ours.seconds, base.seconds)}; {messages}{unasked}"
    return Figure(what, measured, "", f"≤ {ratio}×" if ratio else "", met)


def measure(grace: float, count: int = 1000, starts: int = 3) -> Iterator[Figure]:
    """From cold nobody runs the replicator, which would only slow the plain agents down."""
    sites = {
        f"{count:,} chargers in {count // GROUP_SIZE} groups": car_park(count),
        f"{count:,} chargers on phases, {count // 10} fuses": phased_park(count),
    }
    plain = without_groups_or_stopping(car_park(count).model_copy(update={"grace": grace}))
    with broker_kind("mosquitto"):
        cold = time_cold(with_rounds(plain, 0), PROCESSES, starts)
        later = time_changes(plain, PROCESSES, 3)
        for name, draft in sites.items():
            site = draft.model_copy(update={"grace": grace})
            ours = time_cold(with_rounds(site, 0), PROCESSES, starts, require_sound)
            yield against(f"{name}: from cold, against plain agents", ours, cold, LOTS_RATIO)
            ours = time_changes(site, PROCESSES, 3, require_sound)
            yield against(f"{name}: a new total", ours, later, LOTS_RATIO)
