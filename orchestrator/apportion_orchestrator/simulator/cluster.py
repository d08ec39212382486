"""A whole cluster in virtual time, checked after every event."""

import json
import random
from collections.abc import Callable
from dataclasses import replace

from apportion.model.agent import Agent
from apportion.model.reasons import with_reasons
from apportion.model.result import Result
from apportion.model.scenario import DEFAULT_GRACE, Scenario
from apportion.protocol import machine as m
from apportion_orchestrator.client.curves import Curves
from apportion_orchestrator.client.trace_timeout import POLL_SECONDS, trace_timeout
from apportion_orchestrator.client.watcher import Watcher
from apportion_orchestrator.control.orchestrator import Orchestrator
from apportion_orchestrator.simulator.broker import Copied, Network, VirtualBroker
from apportion_orchestrator.simulator.clock import Clock
from apportion_orchestrator.simulator.deliveries import note_request
from apportion_orchestrator.simulator.edits import Edits
from apportion_orchestrator.simulator.hosts import Host
from apportion_orchestrator.simulator.ledger import Violation
from apportion_orchestrator.simulator.parts import AgentHost, OrchestratorHost, World


class Cluster(World):
    def __init__(
        self,
        scenario: Scenario,
        seed: int = 0,
        network: Network | None = None,
        on_log: Callable[[str], None] = lambda _: None,
        *,
        servers: int = 1,
        fanned: bool = False,
        independent: bool = False,
    ) -> None:
        rng, clock = random.Random(seed), Clock()
        broker = VirtualBroker(clock, rng, network or Network(), servers, independent=independent)
        super().__init__(scenario, clock, broker, rng, on_log, fanned=fanned)
        self.orchestrator_host = OrchestratorHost(self)
        self._edits = Edits(self.checker, clock, broker)
        self.agents: dict[str, AgentHost] = {}
        for entry in scenario.agents:
            subject = self.checker.expect(entry.id, entry, listed=True)
            self.agents[entry.id] = AgentHost(entry.id, None, subject, self)

    @property
    def orchestrator(self) -> Orchestrator | None:
        return self.orchestrator_host.machine

    def add(self, name: str, own: Agent | None = None) -> AgentHost:
        """Give a node its own limits and cost, or add a host for an id that is not listed."""
        subject = self.checker.expect(name, own, listed=False)
        subject.own = own is not None
        if name not in self.agents:
            self.agents[name] = AgentHost(name, own, subject, self)
        self.agents[name].own = own
        return self.agents[name]

    def twin_of(self, name: str) -> AgentHost:
        """Another host, with a device of its own, for the same id."""
        first = self.agents[name]
        return AgentHost(name, first.own, first.subject, self)

    def edit(self, scenario: Scenario) -> None:
        """Change the file that the orchestrator reads when it next starts."""
        self._edits.restart(self.scenario, scenario)
        self.scenario = scenario

    def reload(self, scenario: Scenario) -> None:
        """Change the file, and send the orchestrator SIGHUP."""
        self._edits.reload(self.scenario, scenario)
        self.scenario = scenario
        self.orchestrator_host.post(m.Reload())

    def start(self, *, one_off: bool = False) -> None:
        self.orchestrator_host.start(one_off=one_off)
        for host in self.agents.values():
            host.start()

    def send(self, topic: str, payload: str, *, retain: bool = False) -> None:
        """Publish as an operator's MQTT client would, on the orchestrator's server or on all."""
        if self.broker.up:
            message = m.Publish(topic, payload.encode(), retain=retain)
            self.checker.on_request(topic, message.payload)
            if not self.broker.independent:
                self.broker.publish(message, server=self.operators_server)
                return
            note_request(self.sendings, message, self.clock.now)
            note = Copied(None)
            for server in range(len(self.broker.stores)):
                self.broker.publish(message, note, server)

    @property
    def operators_server(self) -> int:
        return self.orchestrator_host.server

    def split(self, *pairs: tuple[int, int]) -> None:
        """Sever these pairs of servers, and join all others."""
        self.broker.severed = set(map(frozenset, pairs))
        self.checker.disturb()

    @property
    def finished(self) -> bool:
        status = self.orchestrator.status if self.orchestrator else None
        return status is not None and status.state in ("settled", "short")

    def settle(self, seconds: float) -> Result:
        """Run until the orchestrator says `settled` or `short`, or for so many virtual seconds."""
        self.clock.run(seconds, until=lambda: self.finished)
        return self.result()

    def result(self) -> Result:
        monitor = self.orchestrator and self.orchestrator.monitor
        result = monitor and monitor.result()
        if not monitor or not monitor.plan or not result:
            raise Violation("the orchestrator has made no plan")
        name = {"v": 1, "plan": monitor.plan.stamp, "revision": monitor.revision}
        hops = self.hops.get(json.dumps(name, separators=(",", ":")).encode()[:-1], 0)
        return with_reasons(replace(result, stats=replace(result.stats, hops=hops)), self.clock.now)

    def curves(self) -> Curves | None:
        """Join the settled cluster and wait for its traces. None if one stays away."""
        if not self.scenario.traces:
            return None
        watcher = Watcher(self.incarnation(), traces=True)
        host = Host("observer", self.clock, self.broker, self.rng)
        host.boot(watcher)
        patience = trace_timeout(len(self.agents)) + max(self.scenario.grace, DEFAULT_GRACE)
        deadline = self.clock.now + patience
        while watcher.curves is None and self.clock.now < deadline:
            self.clock.run(POLL_SECONDS)
        host.crash()
        return watcher.curves
