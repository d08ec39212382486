"""Random sites, and their optimum found with SCIP or SciPy and none of the project's formulas."""

import math
import random
from collections import defaultdict

from pyscipopt import Model, quicksum
from scipy.optimize import linprog

from apportion import Agent, Fair, Group, Scenario
from apportion_orchestrator.simulator.examples import random_cost
from apportion_orchestrator.simulator.reference import SmallSite, SumLimit
from tests.problems import reference_cost, reference_slope


def chargers(count, first=1, **fields):
    fields = {"min": 6, "max": 16, "can_stop": True, "cost": Fair(), **fields}
    return [Agent(id=f"c{k}", **fields) for k in range(first, first + count)]


def shares_of(result):
    return {name: agent.share for name, agent in result.agents.items()}


def nest(agents, rng):
    """The agents in random groups, whose limits some allocation keeps."""
    groups = random_groups(rng, rng.randint(1, 5), lambda: 1e9)
    names = [None, *(group.id for group in groups)]
    agents = [agent.model_copy(update={"group": rng.choice(names)}) for agent in agents]
    draft = Scenario(total=0, groups=groups, agents=agents)
    some = {a.id: a.min + (a.max - a.min) * rng.choice((0, 1, 0.25, 0.5, 0.9)) for a in agents}
    for k, group in enumerate(groups):
        load = math.fsum(some[agent.id] for agent in members_of(draft, group.id))
        low = rng.choice((None, None, load, load - 10))
        groups[k] = Group(
            id=group.id, min=low, max=load + rng.choice((0, 3, 50)), group=group.group
        )
    return Scenario(total=math.fsum(some.values()), groups=groups, agents=agents)


def assert_nested_optimum(scenario, shares, tolerance=1e-9):
    """A convex cost is above its tangent, so the best move along the tangents bounds any saving.

    SciPy's linear programming finds that move, with each cost's tangents on both sides of a share.
    """
    assert_within_limits(scenario, shares)
    agents, size = scenario.agents, max(math.fsum(map(abs, shares.values())), 1e-3)
    assert abs(math.fsum(shares.values()) - scenario.total) <= tolerance * size
    rates, bounds = [], []
    for agent in agents:
        w, hair = shares[agent.id], 1e-11 * size
        up, down = min(w + hair, agent.max), max(w - hair, agent.min)
        free = agent.max > agent.min
        rates += [reference_slope(agent, up), -reference_slope(agent, down)] if free else [0, 0]
        bounds += [(0, agent.max - up), (0, down - agent.min)]
    rows, room = [], []
    for group in scenario.groups:
        inside = {agent.id for agent in members_of(scenario, group.id)}
        row = [sign * (agent.id in inside) for agent in agents for sign in (1, -1)]
        load = math.fsum(shares[name] for name in inside)
        for sign, limit in ((1, group.max), (-1, group.min)):
            if limit is not None:
                rows.append([sign * entry for entry in row])
                room.append(max(sign * (limit - load), 0))
    best = linprog(rates, rows, room, [[1, -1] * len(agents)], [0], bounds, options=_TIGHT)
    scale = max(math.fsum(abs(reference_cost(agent, shares[agent.id])) for agent in agents), 1.0)
    assert best.status == 0
    assert -best.fun <= tolerance * scale


_TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


def random_groups(rng, count, limits):
    groups = []
    for k in range(count):
        outer = rng.choice([None, *(group.id for group in groups)]) if rng.random() < 0.5 else None
        groups.append(Group(id=f"g{k}", max=limits(), group=outer))
    return groups


def charger_site(seed, *, awkward=False):
    """10 to 30 chargers in up to 6 groups. `awkward` ones have narrow ranges and fixed costs."""
    rng = random.Random(seed)
    groups = random_groups(rng, rng.randint(0, 6), lambda: rng.choice((10, 16, 20, 25, 32, 40, 63)))
    fair = rng.random() < 0.4
    agents = []
    for k in range(rng.randint(10, 30)):
        low = rng.choice((6, 6, 6, 8)) if not awkward else rng.randint(3, 14)
        high = rng.choice((10, 16, 16, 32)) if not awkward else low + rng.choice((0, 0, 1, 3))
        priced = {"kind": "polynomial", "c2": rng.uniform(0.02, 0.5), "c1": rng.uniform(0, 8)}
        priced["c0"] = rng.uniform(0, 40) if awkward or seed % 3 == 0 else 0
        cost = {"kind": "fair", "weight": rng.choice((1, 1, 2, 3))} if fair else priced
        group = rng.choice([None, *(group.id for group in groups)])
        agents.append(Agent(id=f"c{k}", min=low, max=high, cost=cost, can_stop=True, group=group))
    return Scenario(
        total=round(
            rng.uniform(0.05, 0.7) * sum(agent.max for agent in agents), rng.choice((0, 1))
        ),
        total_is="ceiling",
        resolution=rng.choice((None, 1)),
        groups=groups,
        agents=agents,
    )


def members_of(scenario, name):
    """The agents in a group, directly or through the groups within it."""
    outer = {group.id: group.group for group in scenario.groups}

    def lies_in(group):
        return group is not None and (group == name or lies_in(outer[group]))

    return [agent for agent in scenario.agents if lies_in(agent.group)]


def coefficients(agent):
    cost = agent.cost
    return (0.5 / cost.weight, 0, 0) if cost.kind == "fair" else (cost.c2, cost.c1, cost.c0)


def cost_of(scenario, shares):
    costs = []
    for agent in scenario.agents:
        (c2, c1, c0), w = coefficients(agent), shares[agent.id]
        costs.append(0 if agent.can_stop and w == 0 else c2 * w * w + c1 * w + c0)
    return math.fsum(costs)


def assert_within_limits(scenario, shares):
    for agent in scenario.agents:
        share = shares[agent.id]
        assert agent.min <= share <= agent.max or (agent.can_stop and share == 0), agent.id
        if scenario.resolution:
            steps = share / scenario.resolution
            assert abs(steps - round(steps)) < 1e-9, agent.id
    for group in scenario.groups:
        own = [shares[agent.id] for agent in members_of(scenario, group.id)]
        slack = 1e-10 * max(math.fsum(map(abs, own)), 1)
        assert math.fsum(own) <= group.max + slack, group.id
        assert group.min is None or math.fsum(own) >= group.min - slack, group.id
    assert math.fsum(shares.values()) <= scenario.total + 1e-10 * max(
        sum(map(abs, shares.values())), 1
    )


def scip_by_priority(scenario, placed):
    """For `fair` agents: each priority's load below 0 and above, and then the least cost."""
    ranks = sorted({agent.priority for agent in scenario.agents})
    loads = {}
    for part in [*((p, min) for p in ranks), *((p, max) for p in reversed(ranks))]:
        loads[part] = _solve(scenario, placed, loads, part)
    return loads, _solve(scenario, placed, loads)


def scip_optimum(scenario):
    """The most that can be placed, and the least cost of that. Costs must be quadratic or fair."""
    placed = _solve(scenario, None)
    return placed, _solve(scenario, placed)


def _solve(scenario, placed, loads=None, sought=None):
    """`loads` are to be kept, and the `sought` one is made as high as can be."""
    model = Model()
    model.hideOutput()
    model.setParam("numerics/feastol", 1e-8)
    step, shares, costs = scenario.resolution, {}, []
    for agent in scenario.agents:
        on = model.addVar(vtype="B") if agent.can_stop else 1
        shares[agent.id] = w = (step or 1) * model.addVar(vtype="I" if step else "C", lb=None)
        model.addCons(w >= agent.min * on)
        model.addCons(w <= agent.max * on)
        if placed is not None and sought is None:
            c2, c1, c0 = coefficients(agent)
            square = model.addVar()
            model.addCons(w * w <= square)
            if agent.can_stop:  # tangents that vanish with the agent make the search far shorter
                for k in range(9):
                    at = agent.min + (agent.max - agent.min) * k / 8
                    model.addCons(square >= 2 * at * w - at * at * on)
            costs.append(c2 * square + c1 * w + c0 * on)
    for group in scenario.groups:
        if members := members_of(scenario, group.id):
            load = quicksum(shares[agent.id] for agent in members)
            model.addCons(load <= group.max)
            if group.min is not None:
                model.addCons(load >= group.min)
    load = quicksum(shares.values())
    model.addCons(load <= scenario.total if placed is None else load == placed)
    parts = defaultdict(list)
    for agent in scenario.agents if loads is not None else ():
        below, above = model.addVar(lb=None, ub=0), model.addVar()
        model.addCons(below + above == shares[agent.id])
        parts[agent.priority, min].append(below)
        parts[agent.priority, max].append(above)
    for part, least in (loads or {}).items():
        model.addCons(quicksum(parts[part]) >= least)
    most = quicksum(parts[sought]) if sought else load if placed is None else None
    model.setObjective(*((quicksum(costs), "minimize") if most is None else (most, "maximize")))
    model.optimize()
    assert model.getStatus() == "optimal"
    return model.getObjVal() if most is None else round(model.getObjVal(), 6)


def small_site(seed, *, every_cost=False):
    """Two to six chargers, batteries and loads in up to three groups, with limits within ±30."""
    rng = random.Random(seed)
    fair, step = rng.random() < 0.5, rng.choice((None, None, 1, 0.5))
    groups = random_groups(rng, rng.randint(0, 3), lambda: rng.choice((10, 16, 22, 25.3)))
    agents = []
    for k in range(rng.randint(2, 6)):
        low, high = rng.choice(
            [(6, 16), (6, 16), (4.2, 7.7), (0, 12.5), (-9, 11), (-9, 11), (-12.4, -2), (1.5, 9)]
        )
        can_stop = low > 4
        if fair:
            cost = Fair(weight=rng.choice((1, 1, 2, 3)), priority=rng.choice((0, 0, 1, -1)))
        elif every_cost:
            cost = random_cost(rng, custom=True)
        else:
            cost = {"kind": "polynomial", "c2": rng.choice((0, 1, 1)) * rng.uniform(0.02, 0.5)}
            cost |= {"c1": rng.uniform(0, 8), "c0": rng.choice((0, 0, 9))}
        group = rng.choice([None, *(group.id for group in groups)])
        agents.append(
            Agent(id=f"a{k}", min=low, max=high, cost=cost, can_stop=can_stop, group=group)
        )
    least = sum(0 if a.can_stop else math.ceil(a.min) for a in agents)
    total = round(rng.uniform(least, sum(a.max for a in agents) + 3), 1)
    return Scenario(total=total, total_is="ceiling", resolution=step, groups=groups, agents=agents)


def sum_limits(scenario):
    place = {agent.id: k for k, agent in enumerate(scenario.agents)}
    return [
        SumLimit([place[a.id] for a in members], -math.inf if g.min is None else g.min, g.max)
        for g in reversed(scenario.groups)
        if (members := members_of(scenario, g.id))
    ]


def enumerated(scenario):
    """The storms' own solver for a scenario, and its optimum."""
    site = SmallSite(scenario.agents, scenario.resolution)
    return site, site.optimum(sum_limits(scenario), scenario.total)


def stretched(scenario, seed, far):
    """The site with some limits of agents and groups, or its ceiling, moved out to `far`."""
    rng = random.Random(seed)

    def moved(part):
        limits = {"max": far} if rng.random() < 0.35 else {}
        if (part.min is None or part.min < 0) and rng.random() < 0.6:
            limits["min"] = -far
        return part.model_copy(update=limits)

    parts = {key: tuple(map(moved, getattr(scenario, key))) for key in ("agents", "groups")}
    total = far if rng.random() < 0.25 and not scenario.resolution else scenario.total
    return scenario.model_copy(update={**parts, "total": total})


def far_sites(seeds):
    """Sites with limits of 1e12 to 1e15, each with a twin whose limits of 3,000 do not bind."""
    for seed in seeds:
        near = stretched(small_site(seed), seed, 3000.0)
        if max(map(abs, enumerated(near)[1].shares)) < 400:
            yield stretched(small_site(seed), seed, 10.0 ** (12 + seed % 4)), near


def fault_in(scenario, result):
    """What the storms' own solver finds wrong with a result."""
    shares = [result.agents[agent.id].share for agent in scenario.agents]
    site = SmallSite(scenario.agents, scenario.resolution)
    return site.fault_in(shares, sum_limits(scenario), scenario.total, result.cost, result.gap)


def batteries(*priorities, **fields):
    fields = {"min": -5000, "max": 5000, **fields}
    return [Agent(id=f"b{k}", cost=Fair(priority=p), **fields) for k, p in enumerate(priorities)]


def _beside_a_charger(total, **battery):
    agents = [*batteries(0, **battery), *chargers(1, cost=Fair(priority=1))]
    return Scenario(total=total, agents=agents)


def _in_a_group(total, **limits):
    agents = [*batteries(2, 1, group="g"), batteries(0, 0, 0)[2]]
    return Scenario(total=total, groups=[Group(id="g", **limits)], agents=agents)


AWAY_FROM_ZERO = [
    *(
        (Scenario(total=sign * total, agents=batteries(1, 0)), [sign * first, sign * second])
        for total, first, second in [(0, 0, 0), (1000, 1000, 0), (7000, 5000, 2000)]
        for sign in (1, -1)
    ),
    (Scenario(total=-1000, agents=batteries(-3, -3, -4)), [-500, -500, 0]),
    (Scenario(total=-7, resolution=1, agents=batteries(1, 0, 1)), [-3, 0, -4]),
    (Scenario(total=1000, agents=batteries(1, 0, min=-1e15, max=1e15)), [1000, 0]),
    (Scenario(total=-1000, agents=batteries(1, 0, max=-100)), [-900, -100]),
    (Scenario(total=1000, agents=batteries(1, 0, min=100)), [900, 100]),
    (_in_a_group(1000, max=600), [600, 0, 400]),
    (_in_a_group(-1000, min=-600, max=600), [-600, 0, -400]),
    (_in_a_group(0, max=-600), [-600, 0, 600]),
    (_beside_a_charger(3), [3, 0]),
    (_beside_a_charger(10), [0, 10]),
    (_beside_a_charger(-10), [-10, 0]),
    (_beside_a_charger(3, max=0), [-3, 6]),
]
"""Sites with shares on both sides of 0, and what the priorities make of them."""
