"""The hosts of nodes and of the orchestrator, which show the checker what can be seen of them."""

import math
import random
from collections.abc import Callable
from functools import partial

from apportion.model.agent import Agent
from apportion.model.device import RESPONDS_SECONDS, Device
from apportion.model.errors import InputError
from apportion.model.scenario import Scenario
from apportion.model.shares import Share
from apportion.protocol import machine as m
from apportion.protocol.wire import topics
from apportion.protocol.wire.codec import decode, decode_number
from apportion.protocol.wire.control import Plan
from apportion.protocol.wire.stored import NodeMemory, OrchestratorMemory
from apportion_node.node import Node
from apportion_node.trade.rules import Flow
from apportion_orchestrator.control.orchestrator import Orchestrator
from apportion_orchestrator.simulator.broker import VirtualBroker
from apportion_orchestrator.simulator.checker import Origin, SafetyChecker
from apportion_orchestrator.simulator.clock import Clock
from apportion_orchestrator.simulator.deliveries import Deliveries, Sendings
from apportion_orchestrator.simulator.hosts import Host
from apportion_orchestrator.simulator.ledger import Violation
from apportion_orchestrator.simulator.mqtt_device import ROUNDING, USED, SimulatedMqttDevice
from apportion_orchestrator.simulator.subjects import AgentSubject, SimulatedDevice, Subject

# Two calls in a row, one under way and one for the fallback, must fit into a lease's margin.
PROMPT_GRACES = 0.1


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
        fanned: bool,
    ) -> None:
        """If `fanned`, every part is given all of the broker's servers."""
        self.scenario, self.clock, self.broker, self.rng = scenario, clock, broker, rng
        self.on_log, self.fanned = on_log, fanned
        self.on_send: Callable[[Origin, m.Publish], None] | None = None  # before any delay
        self.on_command: Callable[[AgentHost, float], None] = lambda _, __: None  # likewise
        self.flaw: InputError | None = None  # of the file, when it is next read for a reload
        self.flow: Flow | None = None  # for the nodes that start from now on
        self.checker = SafetyChecker(scenario, clock, broker)
        self.hops: dict[bytes, int] = {}  # for each negotiation, its longest chain of messages
        self.sendings: Sendings = {}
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
        if world.fanned:
            self.use_all_servers()
        self._had = Deliveries(label, world.sendings)
        self._subject, self._world, self._checker = subject, world, world.checker
        self._last_saved: bytes | None = None  # what the disk should have
        self._unsaved = False  # it has something else, and the part was told so
        subject.hosts.append(self)

    def start(self) -> None:
        raise NotImplementedError

    def retire(self) -> None:
        """Take away a host whose twin has the name now."""
        self._subject.hosts.remove(self)
        self._subject.doubt()

    def _launch(self, machine: m.Machine) -> None:
        outdated = self._last_saved not in (None, self.disk)
        stateless = self.stateless or self.disk is None or outdated
        self._checker.excuses.boot(self._subject, stateless=stateless)
        if len(self._subject.hosts) > 1 or (outdated and self._unsaved):
            self._subject.doubt()
        self.boot(machine)

    def _troubled(self) -> None:
        self._checker.excuses.trouble([self._subject])

    def _before(self, event: m.Event, note: object) -> None:
        if self.wires:
            self._had.take(event)
        if isinstance(event, m.Received):
            self._checker.on_delivery(self._subject, event)
        elif isinstance(event, m.Saved):
            self._unsaved = event.error is not None

    def _save(self, machine: m.Machine, save: m.Save) -> None:
        self._last_saved = save.payload
        super()._save(machine, save)

    def _note(self, message: m.Publish) -> object:
        if message.topic == topics.PLAN and self._checker.on_plan is not None:
            self._checker.on_plan(decode(Plan, message.payload))
        origin = Origin(self, self.boots, self._clock.now)
        if self.wires:
            self._had.send(message, (self, self.boots), origin.time)
        if self._world.on_send is not None:
            self._world.on_send(origin, message)
        return origin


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

    def _carry_out(self, machine: m.Machine, effect: m.Effect) -> None:
        if isinstance(effect, m.Load):
            loaded, self._world.flaw = m.Loaded(self._world.flaw or self._world.scenario), None
            self._clock.after(0.0, partial(self._post_to, machine, loaded))
        super()._carry_out(machine, effect)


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
        self.moves: list[tuple[float, Share]] = []  # when it came to hold each share
        self._parts = [(agent, SimulatedDevice()) for agent in subject.family]
        for agent, device in self._parts:
            agent.devices[self] = device
        self._device = subject.devices[self]
        self._depth: tuple[bytes, int] = (b"", 0)
        self._events, self._commanded_in = 0, -1

    @property
    def share(self) -> float | None:
        """What its device takes. For a robot, that is the capacity used."""
        return self.taken_by(self.subject)

    @property
    def shares(self) -> dict[str, float | None]:
        return {kind: self.taken_by(part) for kind, part in self.subject.kinds.items()}

    def taken_by(self, agent: AgentSubject) -> float | None:
        return agent.mqtt.takes if agent.mqtt else agent.devices[self].share

    def wire(self, device: Device, watchdog: float = math.inf) -> SimulatedMqttDevice:
        """Put an MQTT device in the place of the program. It is as slow and as broken as that."""
        commands, broker = set(map(topics.outside, device.topics)), self._broker

        def tap(message: m.Publish, origin: object, server: int) -> None:
            if message.topic in commands and isinstance(origin, Origin):
                self._first._on_command(message, origin, server)

        def on_change(agent: AgentSubject) -> None:
            self._first._on_mqtt_change(agent)

        for agent in reversed(self.subject.family):
            mqtt = SimulatedMqttDevice(device, agent.fallback, self._clock, broker, self.server)
            agent.mqtt, mqtt.field = mqtt, USED if agent.kinds else agent.kind
            lag = broker.network.delay + broker.network.jitter
            responds = device.responds or (RESPONDS_SECONDS if device.draw else None)
            mqtt.patience, mqtt.watchdog = (responds or self._world.scenario.grace) - lag, watchdog
            mqtt.works, mqtt.on_change = lambda: self._first.device_works, partial(on_change, agent)
            self._checker.devices.rounding += ROUNDING
        broker.copy_taps.append(tap)
        return mqtt

    def start(self) -> None:
        saved = None if self.disk is None else decode(NodeMemory, self.disk)
        for _, device in self._parts:
            unrestored = device.restores and not device.told  # such a process saves that again
            device.told, device.unanswered, device.announced = False, False, -math.inf
            device.restores = unrestored or self._last_saved not in (None, self.disk)
        name, now = self.label, self._clock.now
        self._launch(
            Node(
                name,
                self._world.incarnation(),
                now,
                own=self.own,
                saved=saved,
                disk=not self.stateless,
                flow=self._world.flow,
            )
        )

    def crash(self) -> None:
        super().crash()
        for agent, device in self._parts:
            self._checker.excuses.thawed(agent)
            device.target = None
            if self._world.scenario.on_loss == "redistribute" and device.share is not None:
                self._check_device()
                if self.device_works:
                    device.share = agent.fallback
            self._checker.recount(agent)

    def thaw(self) -> None:
        for agent in self.subject.family:
            agent.in_limits_at = self._clock.now
            self._checker.excuses.thawed(agent)
        super().thaw()

    def retire(self) -> None:
        super().retire()
        for agent in self.subject.family:
            del agent.devices[self]
            self._checker.recount(agent)

    @property
    def _first(self) -> "AgentHost":
        """Of the twins that share a device."""
        host = self.subject.hosts[0]
        assert isinstance(host, AgentHost)
        return host

    def _check_device(self) -> None:
        prompt = self.device_seconds <= PROMPT_GRACES * min(self._world.scenario.grace, 4)
        ailing = self.subject.mqtt is not None and any(a.is_ailing for a in self.subject.family)
        for agent, device in self._parts:
            device.sluggish = not (prompt and self.device_works)
            if prompt:
                agent.move_seconds = max(agent.move_seconds, self.device_seconds)
            if device.sluggish or ailing:
                agent.sluggish_at = agent.ailed_at = self._clock.now
            self._checker.excuses.reconsider(agent)

    def _on_mqtt_change(self, agent: AgentSubject) -> None:
        mqtt, now = agent.mqtt, self._clock.now
        if mqtt is not None and mqtt.mute:
            agent.mute_at, mqtt.noticed = now, False
        if agent.is_ailing or self._device.sluggish:
            agent.sluggish_at = agent.ailed_at = now
            self._check_device()
        self._checker.recount(agent)

    def _on_command(self, message: m.Publish, origin: Origin, server: int) -> None:
        mqtt, network, now = self.subject.mqtt, self._broker.network, self._clock.now
        assert mqtt is not None
        heard = self._broker.joins(server, mqtt.server)
        if not heard and not self.wires:
            return
        if heard and server != mqtt.server and (gate := self._broker.gates[mqtt.server]).shut:
            gate.let(partial(self._on_command, message, origin, mqtt.server))
            heard = False
        self._check_device()
        lag = self.device_seconds * self._rng.random()
        trips = 2 if self.wires else 1  # a command waits for the answer to a ping
        late = now - origin.time > trips * (network.delay + network.jitter)
        for agent in self.subject.family:
            mqtt = agent.mqtt or mqtt
            told, before = agent.least if mqtt.told is None else mqtt.told, mqtt.obedient
            overtaken = bool(self.wires) and origin.time < mqtt.newest[0]
            if (
                (share := mqtt.share_in(message)) is not None and not overtaken
            ) or mqtt.told is None:
                mqtt.told = told if share is None else share
            if share is not None and origin.time >= mqtt.newest[0]:
                mqtt.newest = origin.time, share
            if heard:
                mqtt.hear(message, lag, slow=self._device.sluggish, late=late or overtaken)
                self._checker.on_command(agent, told, before, late=late or overtaken)
            else:
                self._checker.recount(agent)

    def _carry_out(self, machine: m.Machine, effect: m.Effect) -> None:
        if isinstance(effect, m.Stop) and effect.error and self._commanded_in == self._events:
            raise Violation(f"{self.label} commanded its device as it lost its seat")
        super()._carry_out(machine, effect)

    def _actuate(self, machine: m.Machine, share: Share) -> None:
        if self.subject.mqtt is not None:
            for agent, device in self._parts:
                device.owed_fallback |= agent.amount_in(share) == agent.fallback
            self._clock.after(0.0, partial(self.processor.let, partial(self._answer, machine)))
            return
        works, boot = self.device_works, self.boots
        self._check_device()
        calls = [(agent, device, agent.amount_in(share)) for agent, device in self._parts]
        for call in calls:
            self._checker.on_call(*call)
        self._world.on_command(self, calls[0][2])

        def finish() -> None:
            replaced = any(device.target != amount for _, device, amount in calls)
            if self.boots != boot or replaced or self not in self.subject.hosts:
                return
            for agent, device, amount in calls:
                device.target, device.failed, device.unanswered = None, not works, True
                if device.sluggish:
                    agent.ailed_at = self._clock.now
                if works:
                    device.share = amount
                self._checker.recount(agent)
            if works:
                self.moves.append((self._clock.now, share))
            self.post(m.Actuated(works))

        part = 1.0 if self.device_is_steady else self._rng.random()
        self._clock.after(self.device_seconds * part, finish)

    def _check_file(self, share: float, file: bytes) -> None:
        """The others may take up all that the share topic leaves."""
        held = None if file == self._last_saved else decode(NodeMemory, file).held
        if held is not None and held > share:
            raise Violation(f"{self.label} says {share}, but a restart would give it {held}")

    def _answer(self, machine: m.Machine) -> None:
        if machine is self.machine:
            self.post(m.Actuated())

    def _before(self, event: m.Event, note: object) -> None:
        super()._before(event, note)
        self._events += 1
        if isinstance(event, m.Actuated):
            for _, device in self._parts:
                device.unanswered = False
        if isinstance(event, m.Saved) and event.error and not event.voided:
            if self._world.scenario.on_loss == "hold":  # it may count as holding more than it does
                for agent in self.subject.family:
                    agent.sluggish_at = agent.ailed_at = self._clock.now
        elif isinstance(event, m.Change):
            self._checker.on_change(self.subject, event.fields)
        elif type(note) is tuple and (note[0] != self._depth[0] or note > self._depth):
            self._depth = note

    def _note(self, message: m.Publish) -> object:
        if message.topic.startswith("link/"):
            name = message.payload[: message.payload.find(b',"sender"')]  # its plan and revision
            depth = 1 + (self._depth[1] if self._depth[0] == name else 0)
            self._world.hops[name] = max(self._world.hops.get(name, 0), depth)
            super()._note(message)
            return name, depth
        if message.topic.endswith("/" + topics.REPORT):
            self.reported_in = self.boots
            for agent, device in self._parts:
                self._checker.on_report(agent, device, message.payload)
        elif message.topic == self.subject.topic and self.disk is not None:
            self._check_file(decode_number(message.payload), self.disk)
        elif self.subject.mqtt is not None and topics.is_outside(message.topic):
            self._commanded_in = self._events
            for agent, device in self._parts:
                if agent.mqtt and (share := agent.mqtt.share_in(message)) is not None:
                    self._checker.on_call(agent, device, share)
                    self._world.on_command(self, share)
                    device.share, device.target = share, None
        return super()._note(message)

    def _after(self) -> None:
        for agent, device in self._parts:
            self._checker.check_limits(agent, device)
