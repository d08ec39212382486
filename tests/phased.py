"""Random fair sites whose rows overlap, as lots, and their best answers by SCIP."""

import math
import random
from collections import Counter
from typing import NamedTuple

from pyscipopt import Model, quicksum

from apportion.model.steps import Steps
from apportion.optimum.fair.lots import Lot
from apportion.optimum.messages import Limits

FAR = 1e15


class Site(NamedTuple):
    lots: list[Lot]
    limits: Limits
    steps: Steps

    def holding(self, shares):
        lots = [lot._replace(held=share) for lot, share in zip(self.lots, shares, strict=True)]
        return self._replace(lots=lots)

    def load(self, shares, row="/"):
        return math.fsum(lot.rows.get(row, 0) * w for lot, w in zip(self.lots, shares, strict=True))

    @property
    def maximums(self):
        return {"/": self.limits.total, **{k: high for k, (_, high) in self.limits.groups.items()}}


def three_phase_site(seed, *, priorities=1, least=6, count=None, fuses=None):
    """Chargers on one phase or three, below a tree of fuses, in whole amperes."""
    rng = random.Random(seed)
    count = count or rng.choice([8, 12, 20, 40, 80, 200])
    paths = [[0]]
    for fuse in range(1, fuses or rng.randint(1, min(10, count // 2))):
        paths.append([*rng.choice(paths[:3]), fuse])
    threes, skew = rng.uniform(0.1, 0.9), rng.choice([(1, 1, 1), (3, 2, 1), (6, 1, 1)])
    behind, lots = Counter(), []
    for place in range(count):
        path, priority = rng.choice(paths), -rng.randrange(priorities)
        phases = (1, 2, 3) if rng.random() < threes else rng.choices((1, 2, 3), skew)
        rows = {f"f{fuse}/L{phase}": 1.0 for fuse in path for phase in phases}
        weight, high = rng.choice([1, 1, 1, 2]), rng.choice([16, 32])
        lots.append(Lot(place, least, high, True, weight, priority, 0, {**rows, "/": len(phases)}))
        behind.update(path)
    groups = {}
    for fuse in range(len(paths)):
        size, other_loads = max(10, round(behind[fuse] * rng.uniform(2, 12))), rng.choice([0, 0.4])
        for phase in (1, 2, 3):
            groups[f"f{fuse}/L{phase}"] = (None, size - int(size * rng.uniform(0, other_loads)))
    return Site(lots, Limits(FAR, groups), Steps(1))


def awkward_site(seed, *, stopping=True, steps=(None, 1, 1, 0.5)):
    """Two to six chargers, batteries and stuck devices, in weighted limits that may not hold."""
    rng = random.Random(seed)
    groups = {
        f"r{k}": (rng.choice((None, None, None, 4, 9)), rng.choice((9, 10, 16, 22, 25.3)))
        for k in range(rng.randint(1, 4))
    }
    ranges = [
        (6, 16),
        (6, 16),
        (4.2, 7.7),
        (6, 6),
        (0, 12.5),
        (-9, 11),
        (-12.4, -2),
        (1.5, 9),
        (3, 3),
    ]
    lots = []
    for place in range(rng.randint(2, 6)):
        low, high = rng.choice(ranges + [(6, 5)] * stopping)
        rows = {key: rng.choice((1, 1, 0.5, 2, 0.3)) for key in groups if rng.random() < 0.6}
        rows["/"] = rng.choice((1, 1, 3))
        weight, priority = rng.choice((1, 1, 2, 3)), rng.choice((0, 0, 1, -1))
        held = rng.choice((0, low))
        lots.append(Lot(place, low, high, stopping and low > 4, weight, priority, held, rows))
    total = rng.choice((FAR, round(rng.uniform(-10, 70), 1)))
    return Site(lots, Limits(total, groups), Steps(rng.choice(steps)))


def least_shares(site):
    return [0 if lot.can_stop else site.steps.up(lot.min) for lot in site.lots]


def assert_keeps_limits(site, shares):
    """Where minimums alone overfill a row, all in it must be at their least."""
    for lot, share in zip(site.lots, shares, strict=True):
        assert lot.min <= share <= lot.max or (lot.can_stop and share == 0)
        assert share == site.steps.down(share)
    least = least_shares(site)
    for row, high in site.maximums.items():
        load = site.load(shares, row)
        assert load <= max(high, site.load(least, row)) or round(load, 12) == high, row


def _aims(site, shares, parts, running, shortfalls, add):
    """All but the cost, in order. More of each is better."""
    lots, ranks = site.lots, sorted({lot.priority for lot in site.lots})
    rungs = [
        *((p, 0) for p in ranks if any(lot.min < 0 for lot in lots)),
        *((p, 1) for p in ranks[:0:-1]),
    ]
    return [
        -add(shortfalls),
        add(lot.rows["/"] * share for lot, share in zip(lots, shares, strict=True)),
        *(
            add(
                lot.rows["/"] * part[side]
                for lot, part in zip(lots, parts, strict=True)
                if lot.priority == p
            )
            for p, side in rungs
        ),
        add(on for lot, on in zip(lots, running, strict=True) if lot.can_stop and lot.held > 0),
    ]


def aims_of(site, shares):
    """Minimums, load, each priority, and how many keep running."""
    lows = {row: low for row, (low, _) in site.limits.groups.items() if low is not None}
    shortfalls = [max(low - site.load(shares, row), 0) for row, low in lows.items()]
    parts = [(min(share, 0), max(share, 0)) for share in shares]
    return _aims(site, shares, parts, [share > 0 for share in shares], shortfalls, math.fsum)


def fair_cost(site, shares, add=math.fsum):
    pairs = zip(site.lots, shares, strict=True)
    return add(lot.rows["/"] / (2 * lot.weight) * share * share for lot, share in pairs)


def _stated(site):
    model, step, least = Model(), site.steps.size, least_shares(site)
    model.hideOutput()
    model.setParam("numerics/feastol", 1e-8)
    model.setParam("limits/nodes", 200_000)
    shares, parts, running, shortfalls = [], [], [], []
    for lot in site.lots:
        running.append(on := model.addVar(vtype="B") if lot.can_stop else 1)
        shares.append(share := (step or 1) * model.addVar(vtype="I" if step else "C", lb=None))
        model.addCons(share >= lot.min * on)
        model.addCons(share <= lot.max * on)
        below = model.addVar(lb=lot.min, ub=0) if lot.min < 0 else 0
        model.addCons(below <= share)
        parts.append((below, share - below))
    for row, high in site.maximums.items():
        load = quicksum(lot.rows.get(row, 0) * w for lot, w in zip(site.lots, shares, strict=True))
        if high < FAR and any(row in lot.rows for lot in site.lots):
            model.addCons(load <= max(high, site.load(least, row)))
        if (low := site.limits.groups.get(row, (None,))[0]) is not None:
            shortfalls.append(model.addVar())
            model.addCons(load + shortfalls[-1] >= low)
    return model, shares, _aims(site, shares, parts, running, shortfalls, quicksum)


def saving(site, given):
    """A convex cost is above its tangent, so the best move along that bounds what can be saved."""
    model, shares, aims = _stated(site)
    for aim, reached in zip(aims, aims_of(site, given), strict=True):
        model.addCons(aim + model.addVar(ub=0) >= reached - 1e-10)
    moves = zip(site.lots, given, shares, strict=True)
    model.setObjective(quicksum(lot.rows["/"] * w / lot.weight * (x - w) for lot, w, x in moves))
    model.optimize()
    assert model.getStatus() == "optimal"
    return -model.getObjVal()


def scip_aims(site, count=None, *, cost=False):
    """The best of the first `count` aims, or of all. With `cost`, the least cost comes last."""
    model, shares, aims = _stated(site)
    aims, best = aims[:count], []
    for aim in [*aims, None] if cost else aims:
        goal = model.addVar(lb=None)
        model.addCons(goal <= (-fair_cost(site, shares, quicksum) if aim is None else aim))
        model.setObjective(goal, "maximize")
        model.optimize()
        assert model.getStatus() == "optimal"
        best.append(model.getObjVal())
        model.freeTransform()
        model.chgVarLb(goal, best[-1] - 1e-7)
    return [*best[:-1], -best[-1]] if cost else best
