"""The faults of a storm with three orchestrators: all the others, and the loss of whole hosts."""

import random
from functools import partial

from apportion_orchestrator.simulator.faults import Faults
from apportion_orchestrator.simulator.parts import PartHost
from apportion_orchestrator.simulator.trio import ReplicaHost, Trio


class TrioFaults(Faults):
    def __init__(self, trio: Trio, rng: random.Random) -> None:
        super().__init__(trio, rng)
        self._trio = trio
        self.kinds += [self._kill_host, self._freeze_host, self._isolate_host] * 2
        self.kinds += [self._give_another_scenario]

    @property
    def orchestrators(self) -> list[PartHost]:
        return list(self._trio.replicas)

    def _orchestrator(self) -> ReplicaHost:
        """Mostly the one that acts."""
        acting = self._trio.acting if self._rng.random() < 0.6 else None
        return acting or self._rng.choice(self._trio.replicas)

    def _victim(self) -> PartHost:
        return self._orchestrator() if self._rng.random() < 0.6 else self._agent()

    def _lose_server(self, host: ReplicaHost, fate: str) -> int:
        """The other servers then take a while to store anything, or to admit anybody."""
        trio, server = self._trio, host.server
        self._say(f"{host.label} and server {server} are {fate}")
        trio.broker.stalled_until = trio.clock.now + self._grace * self._rng.uniform(0, 0.6)
        trio.checker.shake()
        trio.note_trouble(None)
        return server

    def _kill_host(self) -> None:
        host, broker = self._orchestrator(), self._trio.broker
        server = self._lose_server(host, "killed")
        broker.kill(server)
        host.crash()
        self._for_a_while(partial(broker.dead.discard, server))
        self._for_a_while(partial(self.revive, host))

    def _freeze_host(self) -> None:
        host = self._orchestrator()
        gate = self._trio.broker.gates[self._lose_server(host, "frozen")]
        gate.shut = True
        host.freeze()

        def thaw() -> None:
            self._trio.checker.shake()
            gate.open()
            host.thaw()

        self._for_a_while(thaw)

    def _isolate_host(self) -> None:
        server = self._lose_server(self._orchestrator(), "cut off from the other servers")
        self._trio.split(*((server, other) for other in range(3) if other != server))
        self._for_a_while(self._trio.split, graces=2)

    def _give_another_scenario(self) -> None:
        host, scenario = self._orchestrator(), self._trio.scenario

        def restart(total: float | None) -> None:
            self._say(f"{host.label} restarts with {'the right' if total is None else 'a'} total")
            host.crash()
            host.scenario = None if total is None else scenario.model_copy(update={"total": total})
            host.start()

        restart(scenario.total + 1000 * host.number)
        self._for_a_while(partial(restart, None), graces=2)
