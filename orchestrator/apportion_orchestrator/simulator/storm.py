"""One seed's worth of trouble: a cluster, a spell of changes and faults, then the final check."""

import random
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from apportion.model.agent import Agent
from apportion.model.result import Result
from apportion.model.scenario import Scenario
from apportion.model.topology import as_graph
from apportion_orchestrator.simulator.broker import Network
from apportion_orchestrator.simulator.clock import Action
from apportion_orchestrator.simulator.cluster import Cluster
from apportion_orchestrator.simulator.equipment import Equipment
from apportion_orchestrator.simulator.examples import (
    at_site,
    equip,
    equip_agent,
    random_agent,
    random_scenario,
)
from apportion_orchestrator.simulator.faults import Faults
from apportion_orchestrator.simulator.final_check import complaint
from apportion_orchestrator.simulator.fleet import Fleet, as_fleet
from apportion_orchestrator.simulator.ledger import Violation
from apportion_orchestrator.simulator.limits import Limit
from apportion_orchestrator.simulator.overlapping import as_overlapping, guest_at
from apportion_orchestrator.simulator.parts import PROMPT_GRACES, PartHost
from apportion_orchestrator.simulator.replica_faults import ReplicaFaults
from apportion_orchestrator.simulator.replicated import ReplicatedCluster
from apportion_orchestrator.simulator.requests import Requests
from apportion_orchestrator.simulator.site.equipment import Site
from apportion_orchestrator.simulator.site.examples import random_site

STORM_GRACES = 8
AFTERMATH_GRACES = 2
HEALING_SECONDS = 120.0


class Passed(NamedTuple):
    """A storm that kept every guarantee."""

    result: Result
    needed: set[Limit]  # without each of these limits, it would not have
    timed: Counter[str]  # how many cuts, raises, overdraws and stalls had a deadline


def run_storm(
    seed: int,
    scenario: Scenario | None = None,
    on_log: Callable[[str], None] = lambda _: None,
    *,
    redundant: bool = False,
    equipped: bool = True,
    fleet: bool = False,
    overlap: bool = False,
    site: bool = False,
) -> Passed:
    """Raises Violation, with the seed in its message, if any guarantee is broken.

    A scenario that is made up has three orchestrators if it is to be `redundant`. All that
    makes a storm `equipped` has random numbers of its own, so the rest is the same without it.
    So has all that makes it one of a `fleet`, whose links fail or move. A given scenario with
    one-way or reported links, or with trades, always has such a storm. With `overlap`, a scenario
    that is made up has phases, weighted limits or several kinds of work. A `site` has
    meters, and devices that answer back.
    """
    try:
        return Storm(
            seed,
            scenario,
            on_log,
            redundant=redundant,
            equipped=equipped,
            fleet=fleet,
            overlap=overlap,
            site=site,
        ).run()
    except Violation as violation:
        raise Violation(f"seed {seed}: {violation}") from None
    except Exception as error:
        error.add_note(f"seed {seed}")
        raise


class Storm:
    def __init__(
        self,
        seed: int,
        scenario: Scenario | None,
        on_log: Callable[[str], None],
        *,
        redundant: bool = False,
        equipped: bool = True,
        fleet: bool = False,
        overlap: bool = False,
        site: bool = False,
    ) -> None:
        self._rng = rng = random.Random(f"storm {seed}")
        extra = random.Random(f"equipment {seed}")
        wired = extra.choice((0, 0.5, 1)) if scenario is None else 0
        moving = random.Random(f"fleet {seed}")
        own: list[Agent] = []
        if site:
            scenario, own = random_site(rng, redundant=redundant)
        elif scenario is None:
            scenario, own = random_scenario(rng, redundant=redundant)
            if overlap:
                scenario, own = as_overlapping(rng, scenario)
            if equipped:
                scenario, own = equip(extra, scenario, own, wired)
            if fleet:
                scenario = as_fleet(moving, scenario, own)
        graph, trading = as_graph(scenario.topology), scenario.replicator.drives_shares
        fleet = fleet or trading or graph.directed or graph.reported
        self._grace = grace = scenario.grace
        network = Network(
            delay=grace * rng.choice((0.0005, 0.005, 0.02)),
            jitter=grace * rng.choice((0, 0.005, 0.05)),
            loss=rng.choice((0, 0, 0.02, 0.2)),
            duplication=rng.choice((0, 0.2)),
        )
        # The lease of three orchestrators is short, and the interior point takes many waves.
        if scenario.orchestrators > 1 or scenario.overlaps or site:
            network.delay, network.jitter = network.delay / 4, network.jitter / 4
        cluster: Cluster
        if scenario.orchestrators > 1:
            independent = random.Random(f"servers {seed}").random() < 0.75
            cluster = ReplicatedCluster(scenario, seed, network, on_log, independent=independent)
            cluster.say(f"the servers are {'independent' if independent else 'clustered'}")
        else:
            splits = scenario.lease == "orchestrator" and rng.random() < (0.4 if site else 0.8)
            cluster = Cluster(scenario, seed, network, on_log, servers=3 if splits else 1)
        self.cluster = cluster
        guests = [random_agent(rng, f"guest {k}") for k in range(0 if site else rng.randrange(3))]
        if scenario.overlaps:
            guests = [guest_at(rng, guest.id, scenario, own) for guest in guests]
        # A guest alone can make a site of a cluster.
        elif (scenario.is_site or rng.random() < 0.05) and not trading:
            groups = [group.id for group in scenario.groups]
            guests = [at_site(rng, guest, groups, scenario.steps, False) for guest in guests]
        if equipped:
            guests = [equip_agent(extra, guest, scenario, wired) for guest in guests]
        for agent in [*own, *guests]:
            cluster.add(agent.id, agent)
        for host in cluster.agents.values():
            host.device_seconds = min(grace, 4) * rng.choice((0, 0.01, PROMPT_GRACES))
        stateless = rng.choice((0, 0.5, 1))
        if isinstance(cluster, ReplicatedCluster) and rng.random() < 0.5:
            stateless = 0  # or most storms would excuse the loss of a change
        replicas = (
            cluster.replicas
            if isinstance(cluster, ReplicatedCluster)
            else [cluster.orchestrator_host]
        )
        for part in (*replicas, *cluster.agents.values()):
            part.stateless = rng.random() < stateless
        self._faults = (
            ReplicaFaults(cluster, rng)
            if isinstance(cluster, ReplicatedCluster)
            else Faults(cluster, rng)
        )
        self._requests = Requests(cluster, rng)
        self._equipment = (Site if site else Equipment)(
            cluster, self._faults, self._requests, extra
        )

        def draw(kinds: Sequence[Action], least: int, most: int) -> list[tuple[float, Action]]:
            count = extra.randint(least, most) if equipped else 0
            return [(extra.random(), incident) for incident in extra.choices(kinds, k=count)]

        self._mishaps = draw(self._equipment.kinds, 0, 4)
        later = draw(self._equipment.kinds, 1, 2) + draw(self._requests.kinds, 0, 2)
        self._aftermath = later if extra.random() < 0.4 else []
        if overlap:  # or few cuts of a phase or a kind would be timed while a negotiation waits
            self._aftermath.append((0.0, self._equipment.cut_behind_a_slow_device))
        self._clears_up = extra.random() < 0.7
        self._fleet: Fleet | None = None
        if fleet:
            self._fleet = Fleet(cluster, self._faults, self._requests, self._equipment.calm, moving)
            incidents = moving.choices(self._fleet.kinds, k=moving.randint(0, 4))
            self._mishaps += [(moving.random(), incident) for incident in incidents]

    def run(self) -> Passed:
        rng, cluster, span = self._rng, self.cluster, STORM_GRACES * self._grace
        for host in self._parts:
            late = rng.random() < 0.15
            start = partial(self._faults.revive, host)
            cluster.clock.after(rng.uniform(0, span if late else 0.1), start)
        faults = self._faults.kinds
        # The fewer kinds of fault there are, the less the checker must excuse.
        faults = rng.sample(faults, rng.choice((1, 2, 3, 5, len(faults))))
        moment = 0.0
        if isinstance(cluster, ReplicatedCluster) and rng.random() < 0.8:
            cluster.clock.run(self._grace + 6, until=lambda: cluster.finished)  # its start is slow
        for _ in range(rng.randint(4, 24)):
            # Half of the incidents follow the last one so closely that they hit its negotiation.
            near = moment + rng.expovariate(0.1 / (cluster.broker.network.delay + 1e-4))
            moment = min(near, span) if rng.random() < 0.5 else rng.uniform(0, span)
            incident = rng.choice(faults if rng.random() < 0.5 else self._requests.kinds)
            cluster.clock.after(moment, incident)
        for moment, mishap in self._mishaps:
            cluster.clock.after(moment * span, mishap)
        cluster.clock.run(span)
        self._faults.wind_down()
        if self._fleet is not None:
            self._fleet.come_to_rest()
        if isinstance(site := self._equipment, Site):
            site.ask_again()
            self._check_the_end()
            site.live_on()
            result = self._check_the_end()
            site.renew_calmly()
            return Passed(result, cluster.checker.needed, site.deadlines.timed)
        result = self._check_the_end()
        if self._aftermath:
            result = self._run_aftermath()
        timed = self._equipment.deadlines.timed
        if self._fleet is not None:
            self._fleet.time_a_stalled_cut()
            result, timed = self._check_the_end(), timed + self._fleet.timed
        return Passed(result, cluster.checker.needed, timed)

    def _run_aftermath(self) -> Result:
        """Equipment fails, and changes come. A storm itself is seldom calm enough to be timed."""
        cluster, span = self.cluster, AFTERMATH_GRACES * self._grace
        cluster.say("the storm is over")
        if self._clears_up:  # the quicker the network, the tighter the deadlines
            network = cluster.broker.network
            network.delay, network.jitter = 0.001, min(network.jitter, 0.001)
            cluster.clock.run(self._grace / 4)
        self._equipment.try_high_fallback()
        for moment, incident in self._aftermath:
            cluster.clock.after(moment * span, incident)
        cluster.clock.run(span + self._grace)
        self._faults.run_out()
        return self._check_the_end()

    @property
    def _parts(self) -> list[PartHost]:
        return [*self._faults.orchestrators, *self.cluster.agents.values()]

    def _check_the_end(self) -> Result:
        """With every fault healed, the cluster must come to the optimum, and stay there."""
        cluster, good = self.cluster, 0
        patience = HEALING_SECONDS * (4 if cluster.scenario.overlaps else 1)
        deadline = cluster.clock.now + patience
        while good < 3:
            self._faults.resolve_twins()
            for host in self._parts:
                if host.error is not None and not self._faults.may_be_ousted(host):
                    raise Violation(f"{host.label} stopped: {host.error}")
                self._faults.revive(host)
            cluster.clock.run(self._grace / 2)
            wrong = self._faults.twins_complaint
            if not isinstance(self._equipment, Site):  # which has a check of its own
                wrong = wrong or complaint(cluster, self._faults.dead)
            wrong = wrong or self._requests.complaint or self._equipment.complaint
            good = 0 if wrong else good + 1
            if wrong and cluster.clock.now > deadline:
                raise Violation(f"{patience:g} s after the last fault, {wrong}")
        return cluster.result()
