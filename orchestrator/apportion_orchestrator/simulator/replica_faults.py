"""The faults of a storm with three orchestrators: all the others, and the loss of whole hosts."""

import random
from functools import partial

from apportion_orchestrator.simulator.faults import Faults
from apportion_orchestrator.simulator.parts import PartHost
from apportion_orchestrator.simulator.replicated import ReplicaHost, ReplicatedCluster


class ReplicaFaults(Faults):
    _cluster: ReplicatedCluster

    def __init__(self, cluster: ReplicatedCluster, rng: random.Random) -> None:
        super().__init__(cluster, rng)
        self.kinds += [self._kill_host, self._freeze_host, self._isolate_host] * 2
        self.kinds += [self._give_another_scenario]

    @property
    def orchestrators(self) -> list[PartHost]:
        return list(self._cluster.replicas)

    def _orchestrator(self) -> ReplicaHost:
        """Mostly the one that acts."""
        acting = self._cluster.acting if self._rng.random() < 0.6 else None
        return acting or self._rng.choice(self._cluster.replicas)

    def _victim(self) -> PartHost:
        return self._orchestrator() if self._rng.random() < 0.6 else self._agent()

    def _lose_server(self, host: ReplicaHost, fate: str) -> int:
        """The other servers then take a while to store anything, or to admit anybody."""
        cluster, server = self._cluster, host.server
        self._say(f"{host.label} and server {server} are {fate}")
        cluster.broker.stalled_until = cluster.clock.now + self._grace * self._rng.uniform(0, 0.6)
        cluster.checker.disturb()
        cluster.note_trouble(None)
        return server

    def _kill_host(self) -> None:
        host, broker = self._orchestrator(), self._cluster.broker
        server = self._lose_server(host, "killed")
        broker.kill(server)
        host.crash()
        self.for_a_while(partial(broker.dead.discard, server))
        self.for_a_while(partial(self.revive, host))

    def _freeze_host(self) -> None:
        host = self._orchestrator()
        gate = self._cluster.broker.gates[self._lose_server(host, "frozen")]
        gate.shut = True
        host.freeze()

        def thaw() -> None:
            self._cluster.checker.disturb()
            gate.open()
            host.thaw()

        self.for_a_while(thaw)

    def _isolate_host(self) -> None:
        server = self._lose_server(self._orchestrator(), "cut off from the other servers")
        self._cluster.split(*((server, other) for other in range(3) if other != server))
        self.for_a_while(self._cluster.split, graces=2)

    def restart_the_standbys(self) -> None:
        """Both come back at once, while the one that they had backed is cut off and still acts."""
        if (acting := self._cluster.acting) is None:
            return
        self._say(f"{acting.label} is cut off, and the others restart")
        acting.isolate()
        self.for_a_while(acting.cable.open)
        for host in self._cluster.replicas:
            if host is not acting:
                host.crash()
                host.start()

    def _give_another_scenario(self) -> None:
        host, scenario = self._orchestrator(), self._cluster.scenario

        def restart(edit: dict[str, object] | None) -> None:
            self._say(f"{host.label} restarts with {edit or 'the right scenario'}")
            host.crash()
            host.scenario = None if edit is None else scenario.model_copy(update=edit)
            host.start()

        total, more = scenario.total, 1000 * host.number
        restart({"unit": f"{more} W"} if total is None else {"total": total + more})
        self.for_a_while(partial(restart, None), graces=2)
