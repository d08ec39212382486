"""A real garage's week through `solve`, and its busiest day through the simulated cluster."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

from apportion import Agent, Fair, Group, Scenario, solve
from apportion.model.phases import PHASES
from apportion.protocol.machine import Change, Leave
from apportion_orchestrator.simulator.cluster import Cluster
from benchmarks import garage
from benchmarks.figures import Figure
from benchmarks.garage import LIMITS, PHASE_LIMITS, Car, Replay, Wish, replay
from benchmarks.instances import with_rounds

WEEK, OTHER_WEEK = "2019-10-07", "2019-10-14"
TARGET = 0.97
HEAD_START = garage.HOUR // 2
QUIET_SECONDS = 1.0

RIVALS = {
    "first come, first served": garage.first_come,
    "round robin": garage.round_robin,
    "least laxity first": garage.least_laxity,
}
GROUPS = [
    Group(id="floor1", max=LIMITS["floor1"]),
    Group(id="upper", max=LIMITS["upper"]),
    Group(id="floor3", max=LIMITS["floor3"], group="upper"),
    Group(id="floor4", max=LIMITS["floor4"], group="upper"),
]
PHASED_GROUPS = [
    Group(id=fuse, max=PHASE_LIMITS[fuse], group=outer)
    for fuse, outer in {g.id: g.group or "site" for g in GROUPS}.items()
] + [Group(id="site", max=PHASE_LIMITS["site"])]
WIRINGS = {
    "each on one phase": [(phase,) for phase in PHASES],
    "every fourth on all three": [*((phase,) for phase in PHASES), PHASES],
}
MOST_BEHIND = 0.01


def own_settings(wish: Wish) -> dict[str, object]:
    """An ampere costs the car's slack. One that is charging counts less, so that it goes on."""
    price = wish.slack - HEAD_START * wish.charging
    return {"max": wish.max, "cost": {"kind": "polynomial", "c1": price}}


def agent_of(wish: Wish) -> Agent:
    car = wish.car
    return Agent(
        id=car.id, min=garage.LEAST, can_stop=True, group=car.fuses[0], **own_settings(wish)
    )


def site(agents: Sequence[Agent]) -> Scenario:
    return Scenario(
        total=LIMITS["site"], total_is="ceiling", resolution=1, groups=GROUPS, agents=agents
    )


def through_solve(wishes: Sequence[Wish]) -> dict[Car, float]:
    if not wishes:
        return {}
    result = solve(site([agent_of(wish) for wish in wishes]))
    return {wish.car: result.agents[wish.car.id].share for wish in wishes}


def through_phases(wishes: Sequence[Wish]) -> dict[Car, float]:
    """With phases only `fair` agents can stop, so a car's slack, in half hours, is its priority."""
    if not wishes:
        return {}
    agents = [
        Agent(
            id=wish.car.id,
            min=garage.LEAST,
            max=wish.max,
            can_stop=True,
            group=wish.car.fuses[0],
            phases=wish.car.phases,
            cost=Fair(priority=wish.charging - int(wish.slack // HEAD_START)),
        )
        for wish in wishes
    ]
    result = solve(Scenario(total_is="ceiling", resolution=1, groups=PHASED_GROUPS, agents=agents))
    return {wish.car: result.agents[wish.car.id].share for wish in wishes}


class ThroughCluster:
    """Each car is a guest from its arrival until it is full or gone.

    The simulator's checker checks every fuse after every event. A step ends once the cluster has
    settled: the rest of its five minutes would be heartbeats.
    """

    def __init__(self) -> None:
        self.cluster = Cluster(with_rounds(site([]), 0))
        self.cluster.start()
        self._present: list[Car] = []
        self._moves_at_leaving: dict[str, int] = {}

    def __call__(self, wishes: Sequence[Wish]) -> dict[Car, float]:
        cluster, cars = self.cluster, [wish.car for wish in wishes]
        for car in self._present:
            if car not in cars:
                self._moves_at_leaving[car.id] = len(cluster.agents[car.id].moves)
                cluster.agents[car.id].post(Leave())
        for wish in wishes:
            if wish.car in self._present:
                cluster.agents[wish.car.id].post(Change(own_settings(wish)))
            else:
                cluster.add(wish.car.id, agent_of(wish)).start()
        self._present = cars
        cluster.clock.run(QUIET_SECONDS)
        if cars:
            result = cluster.settle(garage.STEP.total_seconds())
            if result.state != "settled" or result.agents.keys() != {car.id for car in cars}:
                raise RuntimeError(f"{result.state}, with {len(result.agents)} of {len(cars)} cars")
        return {car: cluster.agents[car.id].share for car in cars}

    @property
    def switches(self) -> tuple[int, int]:
        """Of the devices until their cars left, however briefly a state lasted."""
        starts = stops = 0
        for name, host in self.cluster.agents.items():
            moves = host.moves[: self._moves_at_leaving.get(name)]
            changes = list(pairwise([False, *(share > 0 for _, share in moves)]))
            starts += changes.count((False, True))
            stops += changes.count((True, False))
        return starts, stops


def describe(run: Replay, switches: tuple[int, int] | None = None) -> str:
    starts, stops = switches or run.switches
    return f"{run.delivered:.2%}; {starts:,} starts, {stops:,} stops"


def measure() -> list[Figure]:
    if not garage.SESSIONS.is_file():
        return [Figure("the JPL garage", garage.ABSENT)]
    figures, runs = [], []
    for first_day in (WEEK, OTHER_WEEK):
        cars = garage.arrivals(first_day, 7)
        runs.append(ours := replay(cars, through_solve))
        what = f"**week from {first_day}**, {len(cars)} cars: `solve`"
        target = (f"≥ {TARGET:.0%}", ours.delivered >= TARGET) if first_day == WEEK else ()
        figures.append(Figure(what, describe(ours), "", *target))
        figures += [Figure(name, describe(replay(cars, rule))) for name, rule in RIVALS.items()]
        figures.append(Figure("the bound, with foresight", f"{garage.foresight(cars):.2%}"))

    day = garage.busiest_day(WEEK)
    cars, nodes = garage.arrivals(day, 1), ThroughCluster()
    runs += (central := replay(cars, through_solve), simulated := replay(cars, nodes))
    breaches = sum(run.breaches for run in runs)
    return [
        *figures,
        Figure(f"**busiest day, {day}**, {len(cars)} cars: `solve`", describe(central)),
        Figure("the simulated cluster", describe(simulated, nodes.switches)),
        Figure("the bound, with foresight", f"{garage.foresight(cars):.2%}"),
        Figure("limits passed in our runs", f"{breaches}", "", "0", breaches == 0),
    ]


def measure_phases(wiring: str) -> Iterator[Figure]:
    if not garage.SESSIONS.is_file():
        yield Figure("the JPL garage", garage.ABSENT)
        return
    cars = garage.arrivals(WEEK, 7, WIRINGS[wiring])
    ours = replay(cars, through_phases)
    rivals = {name: replay(cars, RIVALS[name]) for name in ("round robin", "least laxity first")}
    met = ours.delivered >= rivals["least laxity first"].delivered - MOST_BEHIND
    yield Figure(
        f"**{wiring}**: `solve`", describe(ours), "", "within 1 point of least laxity", met
    )
    yield from (Figure(name, describe(run)) for name, run in rivals.items())
    yield Figure("the bound, with foresight", f"{garage.foresight(cars):.2%}")
    breaches = sum(run.breaches for run in (ours, *rivals.values()))
    yield Figure("limits passed, by any of the three", f"{breaches}", "", "0", breaches == 0)
