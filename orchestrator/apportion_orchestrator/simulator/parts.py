"""The hosts of nodes and of the orchestrator, which show the checker what can be seen of them."""

import math
import random
from collections.abc import Callable

from apportion.model.agent import Agent
from apportion.model.scenario import Scenario
from apportion.protocol import machine as m
from apportion.protocol.wire import topics
from apportion.protocol.wire.codec import decode
from apportion.protocol.wire.stored import NodeMemory, OrchestratorMemory
from apportion_node.node import Node
from apportion_orchestrator.control.orchestrator import Orchestrator
from apportion_orchestrator.simulator.broker import VirtualBroker
from apportion_orchestrator.simulator.checker import Origin, SafetyChecker
from apportion_orchestrator.simulator.clock import Clock
from apportion_orchestrator.simulator.hosts import Host
from apportion_orchestrator.simulator.subjects import AgentSubject, SimulatedDevice, Subject

# Two calls in a row, one under way and one for the fallback, must fit into a lease's margin.
PROMPT_GRACES = 0.1
CONNECT_GRACES = 0.25


class World:
    """What all hosts of a cluster share."""

    def __init__(
        self,
        scenario: Scenario,
        clock: Clock,
        broker: VirtualBroker,
        rng: random.Random,
        on_log: Callable[[str], None],
        *,
        roaming: bool,
    ) -> None:
        """With `roaming`, every part is given all of the broker's servers."""
        self.scenario, self.clock, self.broker, self.rng = scenario, clock, broker, rng
        self.on_log, self.roaming = on_log, roaming
        self.checker = SafetyChecker(scenario, clock, broker)
        self.hops: dict[bytes, int] = {}  # for each negotiation, its longest chain of messages
        self._incarnations = 0

    def say(self, text: str) -> None:
        self.on_log(f"{self.clock.now:8.3f} >>> {text}")

    def incarnation(self) -> str:
        self._incarnations += 1
        return f"{self._incarnations:08x}"


class PartHost(Host):
    def __init__(self, label: str, subject: Subject, world: World) -> None:
        super().__init__(label, world.clock, world.broker, world.rng)
        self.on_log = world.on_log
        if (servers := len(world.broker.stores)) > 1:
            self.server = world.rng.randrange(servers)
        if world.roaming:
            self.home, self.patience = self.server, CONNECT_GRACES * world.scenario.grace
        self._subject, self._world, self._checker = subject, world, world.checker
        subject.hosts.append(self)

    def start(self) -> None:
        raise NotImplementedError

    def retire(self) -> None:
        """Take away a host whose twin has the name now."""
        self._subject.hosts.remove(self)
        self._subject.doubt()

    def _launch(self, machine: m.Machine) -> None:
        self._checker.excuses.boot(self._subject, stateless=self.stateless or self.disk is None)
        if len(self._subject.hosts) > 1:
            self._subject.doubt()
        self.boot(machine)

    def _troubled(self) -> None:
        self._checker.excuses.trouble([self._subject])

    def _before(self, event: m.Event, note: object) -> None:
        if isinstance(event, m.Received):
            self._checker.on_delivery(self._subject, event)

    def _note(self, message: m.Publish) -> object:
        return Origin(self, self.boots, self._clock.now)


class OrchestratorHost(PartHost):
    machine: Orchestrator | None

    def __init__(self, world: World) -> None:
        super().__init__("orchestrator", world.checker.orchestrator, world)

    def start(self, *, one_off: bool = False) -> None:
        saved = None if self.disk is None else decode(OrchestratorMemory, self.disk)
        world = self._world
        self._launch(
            Orchestrator(
                world.scenario,
                world.incarnation(),
                saved=saved,
                disk=not self.stateless,
                one_off=one_off,
            )
        )


class AgentHost(PartHost):
    """A node and its device. Under `redistribute` the device has a watchdog of its own, as the
    guarantees require of one whose process dies."""

    machine: Node | None

    def __init__(self, name: str, own: Agent | None, subject: AgentSubject, world: World) -> None:
        super().__init__(name, subject, world)
        self.key, self.own, self.subject = subject.key, own, subject
        self.device_seconds = 0.0  # the most that a call takes
        self.device_is_steady = False  # every call takes just that long
        self.device_works = True
        self.moves: list[tuple[float, float]] = []  # when it came to hold each share
        self._device = subject.devices[self] = SimulatedDevice()
        self._depth: tuple[bytes, int] = (b"", 0)

    @property
    def share(self) -> float | None:
        return self._device.share

    def start(self) -> None:
        saved = None if self.disk is None else decode(NodeMemory, self.disk)
        self._device.told, self._device.announced = False, -math.inf
        name, now = self.label, self._clock.now
        self._launch(
            Node(
                name,
                self._world.incarnation(),
                now,
                own=self.own,
                saved=saved,
                disk=not self.stateless,
            )
        )

    def crash(self) -> None:
        super().crash()
        device, watched = self._device, self._world.scenario.on_loss == "redistribute"
        device.target = None
        if watched and device.share is not None:
            self._check_device()
            if self.device_works:
                device.share = self.subject.fallback
        self._checker.recount(self.subject)

    def thaw(self) -> None:
        self.subject.in_limits_at = self._clock.now
        super().thaw()

    def retire(self) -> None:
        super().retire()
        del self.subject.devices[self]
        self._checker.recount(self.subject)

    def _check_device(self) -> None:
        prompt = self.device_seconds <= PROMPT_GRACES * min(self._world.scenario.grace, 4)
        self._device.sluggish = not (prompt and self.device_works)
        if self._device.sluggish:
            self.subject.sluggish_at = self._clock.now
        self._checker.excuses.reconsider(self.subject)

    def _actuate(self, machine: m.Machine, share: float) -> None:
        device, works, boot = self._device, self.device_works, self.boots
        self._check_device()
        self._checker.on_call(self.subject, device, share)

        def finish() -> None:
            if self.boots != boot or device.target != share or self not in self.subject.hosts:
                return
            device.target, device.failed = None, not works
            if works:
                device.share = share
                self.moves.append((self._clock.now, share))
            self._checker.recount(self.subject)
            self.post(m.Actuated(works))

        part = 1.0 if self.device_is_steady else self._rng.random()
        self._clock.after(self.device_seconds * part, finish)

    def _before(self, event: m.Event, note: object) -> None:
        super()._before(event, note)
        if isinstance(event, m.Change):
            self._checker.on_change(self.subject, event.fields)
        elif type(note) is tuple and (note[0] != self._depth[0] or note > self._depth):
            self._depth = note

    def _note(self, message: m.Publish) -> object:
        if message.topic.startswith("link/"):
            name = message.payload[: message.payload.find(b',"sender"')]  # its plan and revision
            depth = 1 + (self._depth[1] if self._depth[0] == name else 0)
            self._world.hops[name] = max(self._world.hops.get(name, 0), depth)
            return name, depth
        if message.topic.endswith("/" + topics.REPORT):
            self._checker.on_report(self.subject, self._device, message.payload)
        return super()._note(message)

    def _after(self) -> None:
        self._checker.check_limits(self.subject, self._device)
