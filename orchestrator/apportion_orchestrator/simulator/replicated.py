"""A cluster with three orchestrators, whose parts use three servers at once."""

import re
from collections.abc import Callable

from apportion.model.scenario import REPLICAS, Scenario
from apportion.protocol import machine as m
from apportion.protocol.wire import topics
from apportion.protocol.wire.codec import decode
from apportion.protocol.wire.stored import OrchestratorMemory
from apportion_orchestrator.control.orchestrator import Orchestrator
from apportion_orchestrator.control.replication.replica import Replica
from apportion_orchestrator.simulator.broker import Network
from apportion_orchestrator.simulator.cluster import Cluster
from apportion_orchestrator.simulator.ledger import Violation
from apportion_orchestrator.simulator.parts import PartHost

CLOCK_ERROR = 0.02  # of a replica's rate
RECOVERY_GRACES = 3  # for a replica that has lost its state to be given the memory again

_BEAT = topics.orchestrator(topics.BEAT)
_BEATER, _GRANTER = re.compile(rb'"incarnation":"([^"]+)"'), re.compile(rb'"by":"([^"]+)"')


class ReplicaHost(PartHost):
    """Its clock has its own start and rate, and so its incarnations come in no order."""

    machine: Replica | None

    def __init__(self, number: int, cluster: "ReplicatedCluster") -> None:
        super().__init__(f"orchestrator {number}", cluster.checker.orchestrator, cluster)
        self.number, self._cluster = number, cluster
        self.server = number - 1
        self.scenario: Scenario | None = None  # if it is not the cluster's
        self.offset = cluster.rng.uniform(0, 1e5)
        self.rate = 1 + cluster.rng.uniform(-CLOCK_ERROR, CLOCK_ERROR)

    def start(self) -> None:
        cluster = self._cluster
        saved = None if self.disk is None else decode(OrchestratorMemory, self.disk)
        if self.stateless and self.boots:
            cluster.wiped_at[self] = cluster.clock.now
        incarnation = f"{cluster.rng.getrandbits(16):04x}{cluster.incarnation()}"
        scenario = self.scenario or cluster.scenario
        self.boot(Replica(scenario, self.number, incarnation, self.time, saved=saved))

    def _troubled(self) -> None:
        super()._troubled()
        self._cluster.note_trouble(self)

    def _before(self, event: m.Event, note: object) -> None:
        """What an orchestrator is told matters to the checker only under `hold`."""
        self._had.take(event)

    def _note(self, message: m.Publish) -> object:
        pattern = _BEATER if message.topic == _BEAT else _GRANTER
        if author := pattern.search(message.payload):
            self._cluster.note_deed(self, author[1].decode())
        return super()._note(message)


class ReplicatedCluster(Cluster):
    def __init__(
        self,
        scenario: Scenario,
        seed: int = 0,
        network: Network | None = None,
        on_log: Callable[[str], None] = lambda _: None,
        *,
        independent: bool = True,
    ) -> None:
        super().__init__(
            scenario, seed, network, on_log, servers=REPLICAS, fanned=True, independent=independent
        )
        self.checker.orchestrator.hosts.clear()
        self.checker.orchestrator.replicated = True
        self.wiped_at: dict[ReplicaHost, float] = {}
        self._troubled_at: dict[ReplicaHost | None, float] = {}  # None stands for the broker
        self._authors = [""]
        self.replicas = [ReplicaHost(k, self) for k in range(1, REPLICAS + 1)]
        self._survey()

    @property
    def acting(self) -> ReplicaHost | None:
        """One that is frozen does not know yet that it no longer acts."""
        running = (host for host in self.replicas if not host.hampered)
        return next((host for host in running if host.machine and host.machine.orchestrator), None)

    @property
    def orchestrator(self) -> Orchestrator | None:
        host = self.acting
        return host.machine.orchestrator if host and host.machine else None

    def start(self, *, one_off: bool = False) -> None:
        for host in (*self.replicas, *self.agents.values()):
            host.start()

    @property
    def operators_server(self) -> int:
        """A meter knows one of independent servers."""
        if self.broker.independent:
            return 0
        return (self.acting or self.rng.choice(self.replicas)).server

    def split(self, *pairs: tuple[int, int]) -> None:
        """Nor does an orchestrator reach a server that is severed from its own."""
        super().split(*pairs)
        for host in self.replicas:
            for server, wire in enumerate(host.wires):
                if frozenset((host.server, server)) in self.broker.severed:
                    host.lose_sight_of(server)
                else:
                    wire.open()

    def note_deed(self, host: ReplicaHost, author: str) -> None:
        """An orchestrator sends a beat or a grant under this name.

        Each term has a name of its own, so a name that returns after another shows an overlap.
        """
        if author == self._authors[-1]:
            return
        if author in self._authors:
            raise Violation(f"{host.label} and another orchestrator act at once")
        self._authors.append(author)

    def note_trouble(self, host: ReplicaHost | None) -> None:
        """One replica may lose its state. If anything else fails about then, so may a change."""
        self._troubled_at[host] = self.clock.now
        margin = RECOVERY_GRACES * self.scenario.grace
        for wiped, wiped_at in self.wiped_at.items():
            for other, troubled_at in self._troubled_at.items():
                if other is not wiped and abs(troubled_at - wiped_at) < margin:
                    self.checker.orchestrator.forget_for_good()

    def _survey(self) -> None:
        for host in self.replicas:
            if host.hampered or host.scenario is not None:
                self.note_trouble(host)
        if not self.broker.whole:
            self.note_trouble(None)
        self.clock.after(self.scenario.grace / 4, self._survey)
