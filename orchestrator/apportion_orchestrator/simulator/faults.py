"""The faults of a storm. Each heals by itself after a while."""

import json
import random
from collections.abc import Callable
from functools import partial

from apportion.model.agent import Agent
from apportion.protocol import machine as m
from apportion.protocol.wire import topics
from apportion_orchestrator.simulator.cluster import Cluster
from apportion_orchestrator.simulator.ledger import EVERYBODY
from apportion_orchestrator.simulator.parts import AgentHost, OrchestratorHost, PartHost


class Faults:
    def __init__(self, cluster: Cluster, rng: random.Random) -> None:
        self.dead: list[AgentHost] = []  # these never come back
        self.kinds: list[Callable[[], object]] = [
            self._crash,
            self._leave,
            self._freeze,
            self._isolate,
            self._restart_broker,
            self._break_device,
            self.slow_device,
            self._start_twin,
            self._edit,
            *([self._split] * 3 if len(cluster.broker.stores) > 1 else []),
            *([self._fail_power] * 3 if cluster.scenario.on_loss == "hold" else []),
        ]
        self._cluster, self._rng, self._say = cluster, rng, cluster.say
        self._grace = cluster.scenario.grace
        self._twins: list[PartHost] = []
        self._outlived: dict[PartHost, int] = {}  # the boot in which a part last outlived its twin
        self._saved: dict[str, bytes] = {}  # what the broker last wrote to its disk
        self._broken: list[AgentHost] = []  # devices that stay so
        self._recovering = 0.0
        for _ in range(3):
            cluster.clock.after(rng.uniform(0, 6 * self._grace), self._save)

    @property
    def orchestrators(self) -> list[PartHost]:
        return [self._cluster.orchestrator_host]

    @property
    def twins_complaint(self) -> str | None:
        return f"{self._twins[0].label} still has a twin" if self._twins else None

    def may_be_ousted(self, host: PartHost) -> bool:
        """A twin that has crashed or left may have told this one to stop just before."""
        return self._outlived.get(host) == host.boots

    def revive(self, host: PartHost) -> None:
        self.resolve_twins()
        current = host in self.orchestrators or host in self._cluster.agents.values()
        if host.machine is None and current and host not in self.dead:
            self._say(f"{host.label} starts")
            host.start()

    def wind_down(self) -> None:
        """Let the faults run out. Some nodes stay dead, and some devices broken."""
        cluster, rng = self._cluster, self._rng
        self.resolve_twins()
        hosts = cluster.agents.values()
        self.dead = [host for host in hosts if not host.machine and rng.random() < 0.6]
        self._broken = [host for host in hosts if not host.device_works and rng.random() < 0.5]
        cluster.broker.network.loss = 0.0
        self.run_out()

    def run_out(self) -> None:
        clock = self._cluster.clock
        while clock.now < self._recovering:  # the end of one fault may begin another
            clock.run(self._recovering - clock.now + 1e-9)

    def resolve_twins(self) -> None:
        """Once either of two twins has stopped, the other one is the part."""
        cluster = self._cluster
        for twin in list(self._twins):
            first = (
                cluster.agents[twin.label]
                if isinstance(twin, AgentHost)
                else cluster.orchestrator_host
            )
            if twin.machine is not None and first.machine is not None:
                continue
            self._twins.remove(twin)
            gone, left = (twin, first) if twin.machine is None else (first, twin)
            gone.retire()
            if gone.error is None:
                self._outlived[left] = left.boots
            if left is first:
                continue
            if isinstance(twin, AgentHost):
                cluster.agents[twin.label] = twin
            elif isinstance(twin, OrchestratorHost):
                cluster.orchestrator_host = twin

    def for_a_while(
        self, ending: Callable[[], None], graces: float = 1.0, seconds: float | None = None
    ) -> float:
        """Returns when it ends."""
        rng, clock = self._rng, self._cluster.clock
        if seconds is None:
            part = rng.choice((0.02, 0.5, 1.0, 1.3, 2.5))
            seconds = graces * self._grace * part * rng.uniform(0.7, 1.3)
            seconds += 9 * (rng.random() < 0.1)  # past the keepalive, so that the will fires
        self._recovering = max(self._recovering, clock.now + seconds)
        clock.after(seconds, ending)
        return clock.now + seconds

    def _agent(self) -> AgentHost:
        self.resolve_twins()
        return self._rng.choice(list(self._cluster.agents.values()))

    def _victim(self) -> PartHost:
        agent = self._agent()
        return self._cluster.orchestrator_host if self._rng.random() < 0.25 else agent

    def _crash(self) -> None:
        host = self._victim()
        self._say(f"{host.label} crashes")
        host.crash()
        self.for_a_while(partial(self.revive, host))
        if isinstance(host, AgentHost) and not host.subject.listed and self._rng.random() < 0.5:
            self.for_a_while(partial(self._forget, host), graces=2)

    def _forget(self, host: AgentHost) -> None:
        self._say(f"{host.label} is to be forgotten")
        self._cluster.send(topics.GUESTS_SET, json.dumps({"forget": host.label}))

    def _leave(self) -> None:
        host = self._victim()
        self._say(f"{host.label} is told to stop")
        host.post(m.Leave())
        self.for_a_while(partial(self.revive, host))

    def _freeze(self) -> None:
        host = self._victim()
        if host.machine is not None and not host.processor.shut:
            self._say(f"{host.label} freezes")
            host.freeze()
            self.for_a_while(host.thaw)

    def _isolate(self) -> None:
        host = self._victim()
        if not host.cable.shut:
            self._say(f"{host.label} is cut off")
            host.isolate()
            self.for_a_while(host.cable.open)

    def _split(self) -> None:
        """One server is cut off from both others, or from one of them."""
        if not self._cluster.broker.severed:
            alone, *others = self._rng.sample(range(3), 3)
            pairs = [(alone, other) for other in others[: self._rng.randint(1, 2)]]
            self._say(f"the servers {pairs} are severed")
            self._cluster.split(*pairs)
            self.for_a_while(self._cluster.split, graces=2)

    def _save(self) -> None:
        if self._cluster.broker.up:
            self._saved = dict(self._cluster.broker.retained)

    def _restart_broker(self) -> None:
        broker = self._cluster.broker
        if broker.up:
            memories = {"all": broker.retained, "nothing": {}, "an old copy": self._saved}
            kept = self._rng.choice(list(memories))
            self._say(f"the broker stops, and keeps {kept}")
            self._saved = dict(memories[kept])
            broker.stop()
            self.for_a_while(partial(broker.start, dict(memories[kept])))

    def _fail_power(self) -> None:
        """The total falls. Then the broker and some nodes crash, and it returns without that."""
        cluster, broker = self._cluster, self._cluster.broker
        before = dict(broker.retained)

        def crash() -> None:
            self.resolve_twins()
            if broker.up:
                self._say("the power fails, and the broker keeps a copy from before that total")
                broker.stop()
                self.for_a_while(partial(broker.start, before), graces=0.2)
                for host in cluster.agents.values():
                    if self._rng.random() < 0.5:
                        self._say(f"{host.label} crashes")
                        host.crash()
                        self.for_a_while(partial(self.revive, host), graces=0.2)

        checker = cluster.checker
        row = EVERYBODY if cluster.scenario.total is not None else [*checker.rows.bounds][-1]
        high = (cluster.scenario.total or checker.limit_of(row).ever[0]) * self._rng.uniform(
            0.2, 0.8
        )
        topic, fields = checker.rows.request(row, high)
        self._say(f"{topic}: {fields}")
        cluster.send(topic, json.dumps({**fields, "request": repr(high)}))
        self.for_a_while(crash, graces=0.5)

    def _break_device(self) -> None:
        host = self._agent()

        def mend() -> None:
            host.device_works = host not in self._broken

        self._say(f"the device of {host.label} breaks")
        host.device_works = False
        self.for_a_while(mend, graces=2)

    def slow_device(self, chosen: AgentHost | None = None) -> AgentHost:
        host = chosen or self._agent()

        def mend() -> None:
            host.device_seconds = 0.0

        host.device_seconds = self._grace * self._rng.choice((0.5, 1.5, 4))
        self._say(f"the device of {host.label} takes up to {host.device_seconds:g} s")
        self.for_a_while(mend, graces=2)
        return host

    def _start_twin(self) -> None:
        """Two orchestrators on a broker that splits is a fault that nothing protects against."""
        cluster, first = self._cluster, self._victim()
        if first.machine is None or any(twin.label == first.label for twin in self._twins):
            return
        twin: PartHost
        if isinstance(first, AgentHost):
            twin = cluster.twin_of(first.label)
        elif len(cluster.broker.stores) == 1:
            twin = OrchestratorHost(cluster)
        else:
            return
        self._say(f"a twin of {first.label} starts")
        self._twins.append(twin)
        twin.stateless = True
        twin.start()

    def _edit(self) -> None:
        """Restart the orchestrator on a file with another unit, total, limit or list of agents."""
        cluster, rng = self._cluster, self._rng
        self.resolve_twins()
        scenario = cluster.scenario
        if any(isinstance(twin, OrchestratorHost) for twin in self._twins):
            return
        agents = list(scenario.agents)
        place = rng.randrange(len(agents))
        edits: list[dict[str, object]] = [{"unit": f"{scenario.unit or ''}x"}]
        if scenario.total is not None:
            edits.append({"total": scenario.total * rng.uniform(0.3, 1.3) + rng.uniform(-1, 1)})
        elif totals := scenario.totals:
            kind = rng.choice(list(totals))
            edits.append({"totals": {**totals, kind: totals[kind] * rng.uniform(0.3, 1.3)}})
        if isinstance(entry := agents.pop(place), Agent):
            high = entry.min + (entry.max - entry.min + 1) * rng.uniform(0.3, 1.5)
            least = sum(kind.uses * kind.min for kind in (entry.kinds or {}).values())
            high = max(high, scenario.steps.up(entry.min + least))
            changed = entry.model_copy(
                update={"max": high if entry.hard_max is None else min(high, entry.hard_max)}
            )
            edits.append({"agents": (*agents[:place], changed, *agents[place:])})
        weighted = any(entry.id in limit.of for limit in scenario.limits)
        if agents and isinstance(scenario.topology, str) and not weighted:
            edits.append({"agents": tuple(agents)})
        edit = rng.choice(edits)
        self._say(f"the scenario is edited: {edit}")
        for host in self.orchestrators:
            host.crash()
            self.for_a_while(partial(self.revive, host), graces=0.2)
        cluster.edit(scenario.model_copy(update=edit))
