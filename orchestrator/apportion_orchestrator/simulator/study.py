"""`simulate`: the real nodes in virtual time, on a user's graph and with a user's rule."""

import contextlib
import math
import os
import reprlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from apportion import load
from apportion.model.agent import Agent, Placeholder
from apportion.model.costs import Custom, Fair
from apportion.model.errors import ClusterError, CostError, InputError
from apportion.model.kinds import Kind
from apportion.model.metering import without_meters
from apportion.model.names import key_of
from apportion.model.result import Result
from apportion.model.scenario import Scenario, require_described, require_feasible, without_devices
from apportion.model.wording import did_you_mean, quote
from apportion.protocol.machine import Change
from apportion_node.trade.market import TURN_SECONDS
from apportion_node.trade.rules import Flow, Pair
from apportion_orchestrator.simulator.broker import Network
from apportion_orchestrator.simulator.cluster import Cluster
from apportion_orchestrator.simulator.parts import AgentHost
from apportion_orchestrator.simulator.subjects import UNABLE

MAX_AGENT_SECONDS = 200_000
LEAST_DELAY = 0.001  # so that no exchange of messages can keep the clock from moving
START_GRACES = 20

Hears = Callable[[float], Mapping[str, Iterable[str]] | Sequence[Iterable[str]]]


@dataclass(frozen=True, eq=False)
class Simulation:
    """What the devices held at each of the `times`, and the cluster's `result` at the last.

    `shares` and `fitness` have a row for each time, and a column for each of the `names`. `cost` is
    the sum over the agents. Fitness and cost are NaN where a share is outside its agent's limits.
    An agent with kinds has the capacity used in `shares`, and no fitness. `kinds` has a table like
    `shares` for each kind.
    """

    result: Result
    names: list[str]
    times: NDArray[np.float64]
    shares: NDArray[np.float64]
    fitness: NDArray[np.float64]
    cost: NDArray[np.float64]
    kinds: dict[str, NDArray[np.float64]] = field(default_factory=dict)


def simulate(
    scenario: Scenario | str | os.PathLike[str],
    *,
    seconds: float,
    hears: Hears | None = None,
    flow: Flow | None = None,
    loss: float = 0,
    delay: float = 0,
    seed: int = 0,
) -> Simulation:
    """Run a scenario, or the file of one, for so many virtual seconds. No device is moved.

    `hears(time)` gives the ids that each agent hears: by its id, or in the order of the agents.
    `flow(mine, theirs)` gives the load to pass to a neighbour, from two pairs with `w`, the share
    above the min, and the fitness `f`. It implies `drives_shares`. A link message is lost with the
    probability `loss`, and any message takes `delay` seconds. Raises InputError for values that
    make no sense, also for those that `hears` and `flow` return.
    """
    return Study(scenario, seconds, hears, flow, loss, delay, seed).run()


class Study:
    def __init__(
        self,
        scenario: Scenario | str | os.PathLike[str],
        seconds: float,
        hears: Hears | None = None,
        flow: Flow | None = None,
        loss: float = 0,
        delay: float = 0,
        seed: int = 0,
    ) -> None:
        scenario, source = _read(scenario)
        require_feasible(scenario, source)
        self._agents = agents = require_described(without_devices(scenario), source)
        longest, slowest = MAX_AGENT_SECONDS / len(agents), scenario.grace / 2
        _check("seconds", seconds, longest, f" ({MAX_AGENT_SECONDS:,} divided by the agents)")
        _check("loss", loss, 1)
        _check("delay", delay, slowest, " (half of `grace`, or every agent counts as lost)")
        if not isinstance(seed, int | np.integer):
            raise InputError(f"seed: expected a whole number, found {reprlib.repr(seed)}")
        for name, function in (("hears", hears), ("flow", flow)):
            if function is not None and not callable(function):
                raise InputError(f"{name}: expected a function, found {reprlib.repr(function)}")
        self._seconds, self._hears = float(seconds), hears
        self._keys = {agent.id: key_of(agent.id) for agent in agents}
        self._heard = self._ask(hears, 0.0) if hears else {}
        self._arcs = self._arcs_of(self._heard)

        scenario = without_meters(scenario)
        settings: dict[str, Any] = {k: getattr(scenario, k) for k in scenario.model_fields_set}
        if hears is not None:
            settings["topology"] = {"reported": True}
            agents = [a.model_copy(update={"hears": self._heard[a.id]}) for a in agents]
        if flow is not None:
            settings["replicator"] = {**dict(scenario.replicator), "drives_shares": True}
        settings["agents"] = list(map(_listed, agents))
        network = Network(delay=max(float(delay), LEAST_DELAY), loss=float(loss))
        self.cluster = cluster = Cluster(Scenario(**settings), int(seed), network)
        for agent in agents:
            if _is_custom(agent):
                cluster.add(agent.id, agent)
        if hears is not None:
            cluster.broker.carries = lambda a, b: (a, b) in self._arcs
        if flow is not None:
            cluster.flow = _checked(flow)
        self.began = math.inf  # on the cluster's clock

    def run(self) -> Simulation:
        cluster, clock = self.cluster, self.cluster.clock
        cluster.start(one_off=True)
        if not clock.run(START_GRACES * cluster.scenario.grace, until=self._has_begun):
            raise ClusterError("the simulated cluster did not start; try a shorter `delay`")
        self.began = clock.now
        turns = math.ceil(self._seconds / TURN_SECONDS * (1 - 1e-12))
        times = np.append(np.round(np.arange(turns) * TURN_SECONDS, 9), self._seconds)
        kinds = list(cluster.scenario.totals or ())
        table = np.empty((3 + len(kinds), len(times), len(self._agents)))
        for row, time in enumerate(times.tolist()):
            clock.run(max(self.began + time - clock.now, 0.0))
            samples = [_sample(agent, cluster.agents[agent.id]) for agent in self._agents]
            table[:, row] = np.transpose(samples)
            if self._hears is not None and 0 < row < turns:
                self._move(self._ask(self._hears, time))
        shares, fitness, costs, *parts = table
        names, by_kind = list(self._keys), dict(zip(kinds, parts, strict=True))
        return Simulation(cluster.result(), names, times, shares, fitness, costs.sum(1), by_kind)

    def _has_begun(self) -> bool:
        """The first negotiation is on its way, or all have the shares to begin trading with."""
        assert self.cluster.orchestrator is not None
        monitor = self.cluster.orchestrator.monitor
        plan = monitor.plan
        return plan is not None and (plan.epoch is None or (plan.epoch.open and monitor.decided))

    def _move(self, heard: dict[str, tuple[str, ...]]) -> None:
        before, self._heard, self._arcs = self._heard, heard, self._arcs_of(heard)
        for name, others in heard.items():
            if others != before[name]:
                self.cluster.agents[name].post(Change({"hears": others}))

    def _arcs_of(self, heard: dict[str, tuple[str, ...]]) -> set[tuple[str, str]]:
        return {(self._keys[a], self._keys[b]) for b, others in heard.items() for a in others}

    def _ask(self, hears: Hears, time: float) -> dict[str, tuple[str, ...]]:
        call = f"hears({time:g})"
        try:
            return _read_lists(hears(time), self._keys)
        except InputError as error:
            raise InputError(f"{call}: {error}") from error
        except Exception as error:
            raise InputError(f"{call}: raised {error!r}") from error


def _read(scenario: object) -> tuple[Scenario, str]:
    if isinstance(scenario, Scenario):
        return scenario, "scenario"
    if isinstance(scenario, str | os.PathLike):
        return load(os.fsdecode(scenario)), os.fsdecode(scenario)
    raise InputError(f"scenario: expected a Scenario or a path, found {reprlib.repr(scenario)}")


def _check(name: str, value: Any, most: float, why: str = "") -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or value < 0 or not value <= most:
        raise InputError(
            f"{name}: expected a number from 0 to {most:g}{why}, found {reprlib.repr(value)}"
        )


def _is_custom(agent: Agent) -> bool:
    costs = [agent.cost, *(kind.cost for kind in (agent.kinds or {}).values())]
    return any(isinstance(cost, Custom) for cost in costs)


def _listed(agent: Agent) -> Agent | Placeholder:
    """No message can carry a custom cost, so the agent's node must bring it."""
    if not _is_custom(agent):
        return agent
    return Placeholder(**{name: getattr(agent, name) for name in Placeholder.model_fields})


def _read_lists(lists: Any, names: Mapping[str, str]) -> dict[str, tuple[str, ...]]:
    def known(name: object) -> str:
        if not isinstance(name, str):
            raise InputError(f"expected an agent's id, found {reprlib.repr(name)}")
        if name not in names:
            raise InputError(f"no agent is called {quote(name)}{did_you_mean(name, list(names))}")
        return str(name)

    if isinstance(lists, Sequence) and not isinstance(lists, str):
        if len(lists) != len(names):
            raise InputError(f"needs one list for each agent: {len(names)}, not {len(lists)}")
        lists = dict(zip(names, lists, strict=True))
    if not isinstance(lists, Mapping):
        raise InputError(f"expected a list of ids for each agent, found {reprlib.repr(lists)}")
    heard: dict[str, tuple[str, ...]] = dict.fromkeys(names, ())
    for name, others in lists.items():
        if isinstance(others, str) or not isinstance(others, Iterable):
            raise InputError(f"{name}: expected a list of ids, found {reprlib.repr(others)}")
        heard[known(name)] = tuple(sorted(set(map(known, others)) - {name}))
    return heard


def _checked(flow: Flow) -> Flow:
    def checked(mine: Pair, theirs: Pair) -> float:
        try:
            amount: object = flow(mine, theirs)
            if isinstance(amount, Real) and math.isfinite(amount):
                return float(amount)
        except Exception as error:
            raise InputError(f"flow({mine}, {theirs}): raised {error!r}") from error
        found = reprlib.repr(amount)
        raise InputError(f"flow({mine}, {theirs}): expected a finite number, found {found}")

    return checked


def _sample(agent: Agent, host: AgentHost) -> tuple[float, ...]:
    """The share, its fitness and its cost, and then the share of each kind."""
    share, *parts = (
        each.fallback if (taken := host.taken_by(each)) is None else taken
        for each in host.subject.family
    )
    if agent.kinds:
        kinds = (agent.kinds.get(name, UNABLE) for name in host.subject.kinds)
        return share, math.nan, sum(cost for _, cost in map(_priced, kinds, parts)), *parts
    if agent.is_off(share):
        return share, math.nan, 0.0
    fitness, cost = _priced(agent, share)
    phases = len(agent.phases) if agent.phases and type(agent.cost) is Fair else 1
    return share, fitness, phases * cost


def _priced(of: Agent | Kind, share: float) -> tuple[float, float]:
    """The fitness and the cost. A custom cost may be called only within the limits."""
    with contextlib.suppress(CostError):
        if of.min <= share <= of.max:
            return -of.marginal(share), of.value(share)
    return math.nan, math.nan
