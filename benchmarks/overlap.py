"""Rows that overlap: `solve` against HiGHS and SCIP, and the messages that a change costs."""

import math
import statistics
from collections.abc import Iterator
from typing import NamedTuple
from unittest import mock

from apportion import Agent, Custom, Fair, Group, Scenario, solve
from apportion.model.phases import PHASES
from apportion.model.steps import Steps
from apportion.protocol.machine import Leave
from benchmarks.figures import Figure
from tests import overlapping, phased
from tests.simulated import settled
from tests.sites import shares_of

COST_TOLERANCE = 1e-8
COST_OF_SMALL = 40  # SCIP is asked for the least cost only up to so many chargers
MESSAGES_AN_AGENT = 6


def cost_error(scenario: Scenario) -> float:
    """Above a lower bound by HiGHS, as a part of Σ |cost|. Infinite if a limit or aim is missed."""
    program, result, bounds = overlapping.Program(scenario), solve(scenario), []

    def least(*problem: object, ask=overlapping._least) -> float:
        bounds.append(ask(*problem))
        return bounds[-1]

    with mock.patch.object(overlapping, "_least", least):
        try:
            program.check(result, tolerance=math.inf)
        except AssertionError:
            return math.inf
    costs = []
    for column in program.columns:
        found = result.agents[column.agent.id]
        costs.append(column.terms.value(found.shares[column.kind] if column.kind else found.share))
    return (sum(costs) - bounds[-1]) / (sum(map(abs, costs)) + 1e-3)


def with_custom_costs(site: Scenario) -> Scenario:
    def custom(agent: Agent) -> Agent:
        cost = Custom(cost=agent.value, derivative=agent.marginal)
        return agent.model_copy(update={"cost": cost, "max": min(agent.max, 1e3)})

    return Scenario(**{**dict(site), "agents": list(map(custom, site.agents))})


def scenario_of(site: phased.Site) -> Scenario:
    """A lot's rows name its fuses from the outermost in."""
    agents, outer = [], {}
    for lot in site.lots:
        fuses, phases = zip(*(key.split("/") for key in lot.rows if key != "/"), strict=True)
        path = list(dict.fromkeys(fuses))
        outer |= zip(path, [None, *path], strict=False)
        own = {"min": lot.min, "max": lot.max, "can_stop": lot.can_stop, "group": path[-1]}
        cost = Fair(weight=lot.weight, priority=lot.priority)
        agents.append(Agent(id=f"c{lot.place}", phases=sorted(set(phases)), cost=cost, **own))
    groups = [
        Group(id=fuse, group=around, max={p: site.maximums[f"{fuse}/{p}"] for p in PHASES})
        for fuse, around in outer.items()
    ]
    return Scenario(total_is="ceiling", resolution=site.steps.size, groups=groups, agents=agents)


def fair_error(seed: int) -> float:
    """The same for a three-phase site where nobody stops, with a bound by SCIP."""
    draft = phased.three_phase_site(seed, least=0)
    lots = [lot._replace(can_stop=False) for lot in draft.lots]
    site = draft._replace(lots=lots, steps=Steps(None))
    shares = list(shares_of(solve(scenario_of(site))).values())
    if any(site.load(shares, row) > high for row, high in site.maximums.items()):
        return math.inf
    if site.load(shares) < phased.scip_aims(site, 2)[1] * (1 - COST_TOLERANCE):
        return math.inf
    return phased.saving(site, shares) / phased.fair_cost(site, shares)


def measure_convex(seeds: int = 40) -> Iterator[Figure]:
    draws = [(seed, costs) for costs in overlapping.COSTS for seed in range(seeds)]
    fills = (0.5, 0.8, 1, 1.2)
    families = {
        "sites with limits and phases": (cost_error(overlapping.site(*draw)) for draw in draws),
        "fleets with kinds": (
            cost_error(overlapping.fleet(seed, costs, fills[seed % 4], aisles=seed % 3))
            for seed, costs in draws
        ),
        "sites with custom costs": (
            cost_error(with_custom_costs(overlapping.site(seed))) for seed in range(seeds)
        ),
        "`fair` sites with phases": map(fair_error, range(seeds)),
    }
    for name, family in families.items():
        errors = list(family)
        worst = max([0, *filter(math.isfinite, errors)])
        faults = errors.count(math.inf)
        yield Figure(
            f"{len(errors)} convex {name}: worst cost error; with a max passed or an aim missed",
            f"{worst:.1e}; {faults}",
            "",
            "≤ 1e-8; 0",
            worst <= COST_TOLERANCE and not faults,
        )


class Outcome(NamedTuple):
    """`load` is a part of SCIP's. `honest` is None where there is no `gap`, or no least cost."""

    load: float
    priorities: bool
    has_gap: bool
    honest: bool | None


def judge(site: phased.Site) -> Outcome:
    result = solve(scenario_of(site))
    shares = list(shares_of(result).values())
    phased.assert_keeps_limits(site, shares)
    ours, has_gap = phased.aims_of(site, shares), result.gap is not None
    with_cost = has_gap and len(shares) <= COST_OF_SMALL
    best = phased.scip_aims(site, cost=with_cost)
    reached = all(mine >= most - 1e-4 for mine, most in zip(ours, best, strict=False))
    honest = None
    if has_gap and not reached:
        honest = False
    elif with_cost:
        honest = phased.fair_cost(site, shares) - result.gap <= best[-1] * (1 + 1e-6) + 1e-6
    return Outcome(ours[1] / round(best[1]) if round(best[1]) else 1, reached, has_gap, honest)


def measure_sites(count: int = 200) -> list[Figure]:
    sites = (
        phased.three_phase_site(seed, priorities=1 + seed % 3, least=10 if seed % 4 == 3 else 6)
        for seed in range(count)
    )
    loads, priorities, gaps, honest = zip(*map(judge, sites), strict=True)
    full, mean = sum(load >= 1 for load in loads), statistics.fmean(loads)
    return [
        Figure(
            f"{count} three-phase sites: with SCIP's load",
            f"{full}; {sum(priorities)} also for each priority",
            "",
            "≥ 98%",
            full >= 0.98 * count,
        ),
        Figure(
            "load, as a part of SCIP's",
            f"mean {mean:.3%}, worst {min(loads):.2%}",
            "",
            "mean ≥ 99.8%",
            mean >= 0.998,
        ),
        Figure(
            "`gap`",
            f"`null` at {gaps.count(False)}; true at {honest.count(True)}, "
            f"false at {honest.count(False)} of those checked",
            "",
            "never false",
            False not in honest,
        ),
    ]


def small_garage(*, phases: bool) -> Scenario:
    """36 chargers behind three fuses, none of which gets 14 A."""
    wiring = [*((phase,) for phase in PHASES), PHASES] if phases else [None] * 4
    own = {"min": 6, "max": 16, "can_stop": True, "cost": Fair()}
    agents = [Agent(id=f"c{k}", group=f"g{k % 3}", phases=wiring[k % 4], **own) for k in range(36)]
    fuses = (32, 50, 63) if phases else (63, 100, 125)
    groups = [Group(id=f"g{k}", max=fuse) for k, fuse in enumerate(fuses)]
    site = {"total": 350 if phases else 250, "total_is": "ceiling", "resolution": 1, "grace": 30}
    return Scenario(groups=groups, agents=agents, **site)


def measure_changes() -> Iterator[Figure]:
    """All that the broker passes on links counts, over as many revisions as a change takes."""
    for name, phases in (("36 chargers", False), ("36 chargers on phases", True)):
        cluster, counts = settled(small_garage(phases=phases)), []
        for topic, text in (
            ("agent/c5/set", '{"max": 14}'),
            ("total/set", "150"),
            ("total/set", "300"),
            ("group/g1/set", '{"max": 20}'),
            ("agent/c1/set", '{"max": 0}'),
            (None, "c8"),
        ):
            revision = cluster.result().revision
            cluster.messages.clear()
            if topic:
                cluster.send(topic, text)
            else:
                cluster.agents[text].post(Leave())
            if cluster.after(5).revision == revision:
                raise RuntimeError(f"{topic} {text} changed nothing")
            counts.append(len(cluster.sent("link/")))
        yield Figure(
            f"{name}: link messages for a `max` of 14; the most for any change",
            f"{counts[0]}; {max(counts)}, or {max(counts) / 36:.1f} an agent",
            "",
            f"≤ {MESSAGES_AN_AGENT} an agent",
            max(counts) <= MESSAGES_AN_AGENT * 36,
        )
