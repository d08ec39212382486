"""The interior point for a fleet and for weighted limits: live, and against ADMM and CVXPY."""

import math
import random
import statistics
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy.sparse import csr_matrix

from apportion import Agent, Scenario, solve
from apportion.model.result import Result
from benchmarks.chargers import against, require_within_rows
from benchmarks.dual import MOST_ROUNDS, Dual, adjacency_of
from benchmarks.figures import Figure, duration
from benchmarks.instances import random_scenario, with_rounds
from benchmarks.live import broker_kind, time_changes, time_cold
from benchmarks.peers import median_seconds
from benchmarks.scale import PROCESSES
from tests import overlapping
from tests.simulated import settled

KINDS_RATIO = 15
ADMM_PART = 5
RELAXATIONS = (0.9, 0.97)
SEEDS = range(3)
_IDLE = (1, 0, 0, 0, 1, 0)  # a kind that a robot cannot do is fixed at 0


def fleet(count: int, seed: int = 0) -> Scenario:
    """Quadratic costs, and totals of 80% of the most that the robots can do."""
    return overlapping.fleet(seed, robots=count, kinds=4)


def one_kind(robots: Scenario) -> Scenario:
    """The first kind alone, which every robot can do, as a plain scenario."""
    kind, total = next(iter(robots.totals.items()))
    agents = []
    for robot in robots.agents:
        own = robot.kinds[kind]
        high = min(own.max, robot.max / own.uses)
        agents.append(Agent(id=robot.id, min=own.min, max=high, cost=own.cost))
    return Scenario(total=total, grace=robots.grace, agents=agents)


def limited_site(count: int, seed: int = 0) -> Scenario:
    """Five limits, each over a fifth of the agents, and 5% below what those would take."""
    plain, rng, limits = random_scenario(count, seed), random.Random(seed), []
    free = solve(plain).agents
    for k in range(5):
        of = {name: rng.uniform(0.5, 2) for name in rng.sample(list(free), count // 5)}
        load = sum(weight * free[name].share for name, weight in of.items())
        limits.append({"id": f"limit{k}", "max": 0.95 * load, "of": of})
    return Scenario(total=plain.total, agents=plain.agents, limits=limits)


PROBLEMS = {"robots with 4 kinds": fleet, "agents under 5 weighted limits": limited_site}


def require_optimal(scenario: Scenario, result: Result) -> None:
    now = {"totals": dict(result.totals)} if scenario.totals else {"total": result.total}
    best = solve(Scenario(**{**dict(scenario), **now}))
    require_within_rows(scenario, result)
    if result.state != "settled" or not math.isclose(result.cost, best.cost, rel_tol=1e-8):
        raise RuntimeError(f"{result.state} at cost {result.cost}, where the least is {best.cost}")


def _line(terms: Agent) -> tuple[float, float]:
    """The a and b of a marginal cost a · w + b."""
    a = (terms.marginal(terms.max) - terms.marginal(terms.min)) / (terms.max - terms.min)
    return a, terms.marginal(terms.min) - a * terms.min


def _root(rising: Callable[[np.ndarray], np.ndarray], knots: np.ndarray) -> np.ndarray:
    """Where a function that is straight between these knots meets 0, or else the nearest end."""
    knots = np.sort(knots, axis=0)
    heights = np.array([rising(knot) for knot in knots])
    after = np.clip((heights < 0).sum(axis=0, keepdims=True), 1, len(knots) - 1)
    x0, x1, y0, y1 = (
        np.take_along_axis(each, at, 0)[0] for each in (knots, heights) for at in (after - 1, after)
    )
    return x0 + (x1 - x0) * np.clip(-y0 / np.maximum(y1 - y0, 1e-200), 0, 1)


class FleetDual(Dual):
    """A price for each kind. Arrays run over kinds, robots and penalties."""

    steps = np.logspace(-2, 2, 41)

    def __init__(self, scenario: Scenario) -> None:
        found, rows = solve(scenario).agents, []
        for kind in scenario.totals:
            for robot in scenario.agents:
                own, best = robot.kinds.get(kind), found[robot.id].shares.get(kind)
                rows.append((*_line(own), own.min, own.max, own.uses, best) if own else _IDLE)
        table = np.array(rows).T.reshape(6, len(scenario.totals), -1, 1)
        self.a, self.b, self.low, self.high, self.uses, best = table
        self.capacity = np.array([[robot.max] for robot in scenario.agents])
        totals = np.array(list(scenario.totals.values()))
        self.total, self.part = totals.sum(), totals[:, None, None] / len(scenario.agents)
        self.best, self.adjacency = best.reshape(-1, 1), adjacency_of(scenario)

    def respond(self, pull: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gain, bend = pull / weight - self.b, self.a + 1 / weight

        def shares(toll: np.ndarray) -> np.ndarray:
            return np.clip((gain - toll * self.uses) / bend, self.low, self.high)

        knots = np.concatenate([(gain - bend * end) / self.uses for end in (self.low, self.high)])
        toll = _root(lambda toll: self.capacity - (self.uses * shares(toll)).sum(axis=0), knots)
        found = shares(np.maximum(toll, 0))
        return (pull - found) / weight, found.reshape(-1, len(self.steps))


class SiteDual(Dual):
    """A price for the total, and one of at most 0 for each limit. Arrays begin with the rows."""

    steps = np.logspace(-4, 0, 41)

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        program = overlapping.Program(scenario)
        weights, _, highs = zip(*program.totals, *program.rows, strict=True)
        # Rows of equal length, so that one penalty suits them all.
        scale = np.sqrt(len(self.a)) / np.linalg.norm(weights, axis=1)
        self.rows = (scale[:, None] * weights)[:, :, None]
        self.part = (scale * highs)[:, None, None] / len(self.a)
        self.dearest = np.array([np.inf, *[0] * len(program.rows)])[:, None, None]

    def respond(self, pull: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        def prices(w: np.ndarray) -> np.ndarray:
            return np.minimum((pull - self.rows * w) / weight, self.dearest)

        def slope(w: np.ndarray) -> np.ndarray:
            return self.a * (w - self.low) + self.b - (self.rows * prices(w)).sum(axis=0)

        kinks = (pull / np.where(self.rows, self.rows, 1))[1:]
        ends = [np.broadcast_to(end, weight.shape) for end in (self.low, self.high)]
        shares = _root(slope, np.clip([*ends, *kinks], self.low, self.high))
        return prices(shares), shares


def admm_messages(scenario: Scenario) -> int:
    dual = FleetDual(scenario) if scenario.totals else SiteDual(scenario)
    rounds, penalty = min(dual.tune(dual.admm(relaxation)) for relaxation in RELAXATIONS)
    if rounds >= MOST_ROUNDS or penalty in dual.steps[[0, -1]]:
        raise RuntimeError(f"ADMM is not tuned: {rounds} rounds with a penalty of {penalty:g}")
    return rounds * int(dual.adjacency.sum())


def own_messages(scenario: Scenario) -> tuple[int, int]:
    """From cold, and then for a cut of 3% in the total, or in that of the first kind."""
    cluster = settled(scenario.model_copy(update={"grace": 60}))
    require_optimal(scenario, cluster.result())
    cold = len(cluster.sent("link/"))
    cluster.messages.clear()
    kind, total = next(iter((scenario.totals or {None: scenario.total}).items()))
    cluster.send(f"total/{kind}/set" if kind else "total/set", repr(0.97 * total))
    require_optimal(scenario, cluster.after(5))
    return cold, len(cluster.sent("link/"))


def against_admm(count: int = 100) -> Iterator[Figure]:
    for name, make in PROBLEMS.items():
        scenarios = [make(count, seed) for seed in SEEDS]
        theirs = statistics.median(map(admm_messages, scenarios))
        cold, later = map(statistics.median, zip(*map(own_messages, scenarios), strict=True))
        yield Figure(
            f"{count} {name}: link messages from cold, against ADMM",
            f"{cold:,} against {theirs:,}: 1/{theirs / cold:.1f}",
            "",
            f"≤ 1/{ADMM_PART}",
            cold * ADMM_PART <= theirs,
        )
        yield Figure(
            "the same after a cut of 3%", f"{later:,}: {later / cold:.0%} of those from cold"
        )


def measure_robots(grace: float, count: int = 100, starts: int = 5) -> Iterator[Figure]:
    robots = fleet(count).model_copy(update={"grace": grace})
    with broker_kind("mosquitto"):
        plain = time_cold(with_rounds(one_kind(robots), 0), PROCESSES, starts)
        cold = time_cold(robots, PROCESSES, starts, require_optimal)
        what = f"{count} robots with 4 kinds: from cold, against one kind"
        yield against(what, cold, plain, KINDS_RATIO)
        later = time_changes(robots, PROCESSES, 7, require_optimal)
        yield against("a new total for one kind, against from cold", later, cold)


def stated_for_cvxpy(scenario: Scenario) -> Callable[[str], float]:
    """Gives the least cost by a named solver. The matrices are built beforehand, and not timed."""
    import cvxpy

    program = overlapping.Program(scenario)
    terms = [column.terms for column in program.columns]
    a, b, low, high = np.array([(*_line(t), t.min, t.max) for t in terms]).T
    fixed = sum(t.value(t.min) for t in terms) - (a / 2 * low + b) @ low
    (rows, highs), (kinds, totals) = (
        (csr_matrix([row[0] for row in each]), np.array([row[2] for row in each]))
        for each in (program.rows, program.totals)
    )

    def least(solver: str) -> float:
        w = cvxpy.Variable(len(a))
        cost = cvxpy.Minimize((a / 2) @ cvxpy.square(w) + b @ w + fixed)
        limits = [kinds @ w == totals, rows @ w <= highs, w >= low, w <= high]
        return cvxpy.Problem(cost, limits).solve(solver)

    return least


def against_cvxpy(counts: tuple[int, ...] = (100, 1000)) -> Iterator[Figure]:
    for name, make in PROBLEMS.items():
        for count in counts:
            scenario, seconds = make(count), {}
            least, cost = stated_for_cvxpy(scenario), solve(scenario).cost
            for solver in ("OSQP", "CLARABEL"):
                if not math.isclose(least(solver), cost, rel_tol=1e-3):
                    raise RuntimeError(f"{solver} and `solve` disagree")
                seconds[solver] = median_seconds(partial(least, solver))
            solver = min(seconds, key=seconds.get)
            ours, theirs = median_seconds(partial(solve, scenario)), seconds[solver]
            yield Figure(
                f"`solve`, {count:,} {name}, against CVXPY ({solver})",
                f"{duration(ours)} against {duration(theirs)}: {ours / theirs:.1f}× its time",
                "",
                "faster",
                ours < theirs,
            )
