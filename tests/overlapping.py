"""Seeded convex scenarios whose rows overlap, and a judge of their results by SciPy's HiGHS."""

import math
import random
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from apportion import Custom, Piecewise, Scenario
from apportion.model.names import key_of

COSTS = ("quadratic", "linear", "ties", "mixed", "wide")
_EXACT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


def cost(rng, costs, low, high):
    """`mixed` draws every kind of cost in money, and `wide` spreads them over six decades."""
    if costs == "ties":
        return {"kind": "polynomial", "c1": rng.choice([1, 2, 3])}
    scale = 10 ** rng.uniform(-3, 3) if costs == "wide" else 1
    slope, bend = rng.uniform(1, 10) * scale, rng.uniform(0.05, 2) * scale
    points, height, rise = [], 0.0, slope
    for w in (low - 1, *sorted(rng.sample(range(int(low), int(low) + 20), 3)), low + 21):
        height += rise * (w - points[-1][0]) if points else 0.0
        points.append((w, height))
        rise += bend
    forms = {
        "quadratic": {"kind": "polynomial", "c1": slope, "c2": bend / 2},
        "linear": {"kind": "polynomial", "c1": slope},
        "paper": {"kind": "quadratic", "a": bend, "b": slope},
        "exponential": {"kind": "exponential", "a": slope * (high - low)},
        "piecewise": {"kind": "piecewise", "points": points},
    }
    return forms.get(costs) or rng.choice(list(forms.values()))


def fleet(seed, costs="quadratic", fill=0.8, robots=None, kinds=None, aisles=0, **settings):
    """Robots with several kinds of work. `fill` = 1 is only just feasible, and more is not."""
    rng = random.Random(seed)
    names = [f"k{k}" for k in range(kinds or rng.randint(2, 6))]
    agents = []
    for k in range(robots or rng.choice([3, 8, 20])):
        own = {}
        for name in (n for j, n in enumerate(names) if not (k and j) or rng.random() < 0.8):
            low, high = rng.choice([0, 0, 0, 0.5]), rng.choice([5, 10, 20])
            uses = rng.choice([1, 2]) if costs == "ties" else rng.uniform(0.5, 2)
            own[name] = {"min": low, "max": high, "uses": uses, "cost": cost(rng, costs, low, high)}
        agents.append({"id": f"r{k}", "max": rng.choice([10, 20, 30]), "kinds": own})
    limits = [_limit(rng, k, agents, [7] * len(agents), False) for k in range(aisles)]
    mix = {name: rng.uniform(1, 3) for name in names}
    draft = Scenario(totals=mix, agents=agents, limits=limits)
    most = Program(draft).most_of(mix)
    totals = {name: fill * most * part for name, part in mix.items()}
    return Scenario(totals=totals, agents=agents, limits=limits, **settings)


def site(seed, costs="quadratic", count=None, **settings):
    """Agents under weighted limits, and for odd seeds on phases below fuses too.

    Some are fixed, go below 0 or have a far max. Some limits have a min, which may not be met.
    """
    rng, phased = random.Random(seed), seed % 2
    agents, inside, groups = [], [], []
    for k in range(count or rng.choice([3, 8, 20])):
        low = rng.choice([0, 0, 0, 2, -5])
        high = low + rng.choice([0, 5, 10, 16, 16, 32])
        agents.append({"id": f"a{k}", "min": low, "max": high, "cost": cost(rng, costs, low, high)})
        inside.append(rng.uniform(low, high))
        if agents[-1]["cost"]["kind"] == "polynomial" and rng.random() < 0.1:
            agents[-1]["max"] = 1e15
        if phased:
            phases = rng.choice([["L1"], ["L2"], ["L3"], ["L1", "L2", "L3"]])
            agents[-1] |= {"phases": phases, "group": rng.choice(["main", "east", "west"])}
    if phased:
        groups = [{"id": "main", "max": 5 * len(agents)}, {"id": "empty", "max": 10}]
        groups += [{"id": g, "max": 3 * len(agents), "group": "main"} for g in ("east", "west")]
    agents[0]["cost"] = cost(rng, "ties" if costs == "ties" else "quadratic", 0, 1)
    limits = [_limit(rng, k, agents, inside, True) for k in range(rng.randint(1, 5))]
    total = sum(w * len(a.get("phases", "1")) for w, a in zip(inside, agents, strict=True))
    total = max(round(total * rng.choice([0.8, 1, 1, 1.5])), 6 * len(agents))
    return Scenario(total=total, agents=agents, groups=groups, limits=limits, **settings)


def _limit(rng, number, agents, inside, may_have_min):
    among = rng.sample(range(len(agents)), rng.randint(1, len(agents)))
    weights = {k: rng.choice([1, 1, 0.5, 2, rng.uniform(0.1, 3)]) for k in among}
    load = math.ceil(sum(weight * inside[k] for k, weight in weights.items()))
    low = load - rng.choice([0, 1, 5]) if may_have_min and rng.random() < 0.3 else None
    of = {agents[k]["id"]: weight for k, weight in weights.items()}
    return {"id": f"limit{number}", "min": low, "max": load, "of": of}


class _Column(NamedTuple):
    agent: object
    kind: str | None
    terms: object  # the agent or its kind
    use: float


class Program:
    """A scenario as linear rows over its shares."""

    def __init__(self, scenario):
        self.scenario = scenario
        self.columns = columns = [
            _Column(agent, name, terms, getattr(terms, "uses", 1.0))
            for agent in scenario.agents
            for name, terms in (agent.kinds or {None: agent}).items()
        ]
        self.bounds = [(c.terms.min, c.terms.max if c.terms.max < 1e15 else None) for c in columns]
        self.rows = [
            ([c.use * row.weights.get(key_of(c.agent.id), 0) for c in columns], row.min, row.max)
            for row in scenario.rows.values()
        ]
        for agent in scenario.agents if scenario.totals else ():
            self.rows.append(([c.use * (c.agent is agent) for c in columns], None, agent.max))
        self.totals = [
            ([(c.kind == kind) * len(c.agent.phases or "1") for c in columns], None, total)
            for kind, total in (scenario.totals or {None: scenario.numeric_total}).items()
        ]

    def most_of(self, mix):
        """The highest multiple of these totals that can be met."""
        rows = [([*a, 0], high) for a, _, high in self.rows]
        rows += [([*-np.array(a), mix[k]], 0) for k, (a, *_) in zip(mix, self.totals, strict=True)]
        return -_least([0] * len(self.columns) + [-1], rows, [*self.bounds, (0, None)])

    def check(self, result, tolerance=1e-8):
        """Asserts that no max is passed at all, and that each aim is met as well as HiGHS can.

        A convex cost lies above its tangents, so the least of those is a bound on the optimum.
        """
        assert result.converged
        found = [result.agents[c.agent.id] for c in self.columns]
        x = [
            a.shares[c.kind] if c.kind else a.share
            for a, c in zip(found, self.columns, strict=True)
        ]
        assert all(c.terms.min <= w <= c.terms.max for c, w in zip(self.columns, x, strict=True))
        scalars = {key_of(name): agent.share for name, agent in result.agents.items()}
        assert all(math.fsum(r.terms(scalars)) <= r.max for r in self.scenario.rows.values())
        assert all(result.agents[agent.id].share <= agent.max for agent in self.scenario.agents)
        assert all(math.fsum(np.multiply(a, x)) <= high for a, _, high in self.totals)

        # After the shares come each min's shortfall, and then each share's cost.
        n, lows = len(x), [(a, low) for a, low, _ in self.rows if low is not None]
        unit, size = np.eye(2 * n + len(lows)), sum(map(abs, x)) + 1

        def wide(a):
            return np.pad(np.array(a, float), (0, n + len(lows)))

        rows = [(wide(a), high) for a, _, high in self.rows + self.totals if high < 1e15]
        rows += [(-wide(a) - unit[n + k], -low) for k, (a, low) in enumerate(lows)]
        bounds = [*self.bounds, *[(0, None)] * len(lows), *[(None, None)] * n]
        lacking = sum(max(low - np.dot(a, x), 0) for a, low in lows)
        load = sum(np.array(a) for a, _, _ in self.totals)
        for aim, ours in ((unit[n : n + len(lows)].sum(0), lacking), (-wide(load), -load @ x)):
            assert ours <= _least(aim, rows, bounds) + 1e-9 * size
            rows.append((aim, ours + 1e-13 * size))
        costs = []
        for k, (c, w) in enumerate(zip(self.columns, x, strict=True)):
            costs.append(c.terms.value(w))
            for at in _tangents(c.terms, w):
                slope, height = c.terms.marginal(at), c.terms.value(at)
                rows.append((slope * unit[k] - unit[k - n], slope * at - height))
        scale = sum(map(abs, costs)) + 1e-3
        assert abs(result.cost - sum(costs)) <= 1e-12 * scale
        assert sum(costs) <= _least(unit[-n:].sum(0), rows, bounds) + tolerance * scale


def _tangents(terms, share):
    if isinstance(terms.cost, Piecewise):
        return [(a + b) / 2 for (a, _), (b, _) in pairwise(terms.cost.points)]
    if isinstance(terms.cost, Custom):
        return [share - 1e-10, share, share + 1e-10]
    return [share]


def _least(aim, rows, bounds):
    matrix, highs = zip(*rows, strict=True)
    found = linprog(aim, np.array(matrix), highs, bounds=bounds, options=_EXACT)
    if not found.success:  # rows that all but coincide may defeat so fine a tolerance
        found = linprog(aim, np.array(matrix), highs, bounds=bounds)
    assert found.success, found.message
    return found.fun
