"""A storm's faults with three orchestrators: all the others, and the loss of hosts and servers."""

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
        self.kinds += [self._give_another_scenario, self._kill_server, self._freeze_server]
        self.kinds += [self._part_the_network] * 2

    @property
    def orchestrators(self) -> list[PartHost]:
        return list(self._cluster.replicas)

    def _orchestrator(self) -> ReplicaHost:
        """Mostly the one that acts."""
        acting = self._cluster.acting if self._rng.random() < 0.6 else None
        return acting or self._rng.choice(self._cluster.replicas)

    def _victim(self) -> PartHost:
        return self._orchestrator() if self._rng.random() < 0.6 else self._agent()

    def _disturb(self) -> None:
        self._cluster.checker.disturb()
        self._cluster.note_trouble(None)

    def _lose_server(self, host: ReplicaHost | None, fate: str) -> int:
        """Clustered servers then take a while to store anything, or to admit anybody."""
        cluster, server = self._cluster, host.server if host else self._rng.randrange(3)
        self._say(f"server {server} is {fate}" + (f", with {host.label}" if host else ""))
        if not cluster.broker.independent:
            stall = self._grace * self._rng.uniform(0, 0.6)
            cluster.broker.stalled_until = cluster.clock.now + stall
        self._disturb()
        return server

    def _kill_server(self, host: ReplicaHost | None = None) -> None:
        broker, server = self._cluster.broker, self._lose_server(host, "killed")
        memories = {"all": broker.stores[server], "nothing": {}, "an old copy": self._saved}
        kept = self._rng.choice(list(memories))

        def start() -> None:
            if server in broker.dead:
                self._say(f"server {server} is back with {kept}")
                self._disturb()
                broker.dead.remove(server)
                broker.stores[server] = dict(memories[kept])
                broker.has_forgotten |= kept != "all"

        broker.kill(server)
        self.for_a_while(start)

    def _kill_host(self) -> None:
        host = self._orchestrator()
        self._kill_server(host)
        host.crash()
        self.for_a_while(partial(self.revive, host))
        if self._rng.random() < 0.4:  # so that a successor has a lease to wait for
            self._hide(self._agent(), [0, 1, 2], 2 * self._grace)

    def _freeze_server(self, host: ReplicaHost | None = None) -> None:
        broker, server = self._cluster.broker, self._lose_server(host, "frozen")

        def thaw() -> None:
            self._say(f"server {server} thaws")
            self._disturb()
            broker.thaw(server)
            if host is not None:
                host.thaw()

        broker.freeze(server)
        if host is not None:
            host.freeze()
        self.for_a_while(thaw)

    def _freeze_host(self) -> None:
        self._freeze_server(self._orchestrator())

    def _isolate_host(self) -> None:
        """From the other hosts, and perhaps from the agents too, of which some stay with it."""
        cluster, rng = self._cluster, self._rng
        server = self._lose_server(self._orchestrator(), "cut off")
        others = [other for other in range(3) if other != server]
        cluster.split(*((server, other) for other in others))
        until = self.for_a_while(cluster.split, graces=2)
        for host in cluster.agents.values() if rng.random() < 0.5 else ():
            self._hide(host, others if rng.random() < 0.3 else [server], until - cluster.clock.now)

    def _part_the_network(self) -> None:
        """Parts see different servers."""
        cluster, rng = self._cluster, self._rng
        seconds = self.for_a_while(self._disturb, graces=2) - cluster.clock.now
        self._disturb()
        for host in (*cluster.replicas, *cluster.agents.values()):
            self._hide(host, rng.sample(range(3), rng.choice((0, 1, 1, 2))), seconds)

    def _hide(self, host: PartHost, servers: list[int], seconds: float) -> None:
        for server in servers:
            self._say(f"{host.label} does not reach server {server} for {seconds:.1f} s")
            host.lose_sight_of(server)
            self.for_a_while(host.wires[server].open, seconds=seconds)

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
