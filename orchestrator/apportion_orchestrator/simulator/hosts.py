"""The virtual machines on which parts run: they start, crash, freeze and get cut off."""

import math
import random
from collections.abc import Callable
from functools import partial
from typing import Literal

from apportion.model.shares import Share
from apportion.protocol import machine as m
from apportion.protocol.copies import unmarked
from apportion.protocol.fanout import SETTLE_SECONDS, Fanout
from apportion.runtime.driver import (
    FIRST_RETRY_SECONDS,
    LAST_RETRY_OF_SEVERAL_SECONDS,
    LAST_RETRY_SECONDS,
)
from apportion_orchestrator.simulator.broker import Copied, Session, VirtualBroker
from apportion_orchestrator.simulator.clock import Clock, Gate

CLOCK_SKEW_SECONDS = 2.0  # of a host's date


class _Watched:
    """Stands for a machine behind its `Fanout`, so that its host sees each event and effect."""

    def __init__(self, machine: m.Machine, run: Callable[[m.Event, float], list[m.Effect]]) -> None:
        self._machine, self._run = machine, run
        self.client_id, self.subscriptions = machine.client_id, machine.subscriptions

    @property
    def will(self) -> m.Publish | None:
        return self._machine.will

    @property
    def deadline(self) -> float:
        return self._machine.deadline

    def handle(self, event: m.Event, now: float) -> list[m.Effect]:
        return self._run(event, now)


class Host:
    """Does for a machine what the MQTT driver does, in virtual time."""

    def __init__(self, label: str, clock: Clock, broker: VirtualBroker, rng: random.Random) -> None:
        self.label = label
        self.machine: m.Machine | None = None
        self.disk: bytes | None = None
        self.stateless = False  # it runs without `--state`
        self.disk_seconds = 0.0  # that a save takes
        self.disk_state: Literal["sound", "full", "dead"] = "sound"  # a full one can still void
        self._disk_free_at, self._last_void, self._crashed = 0.0, 0, False
        self.server = 0  # the one that it is given, or beside which it runs
        self.wires: list[Gate] = []  # one to each server, if it is given all
        self.offset, self.rate = 0.0, 1.0  # of its clock
        self.boots = 0
        self.leaving = False
        self.reported_in = 0  # the latest boot in which it has sent a report
        self.connected_at = math.inf  # while it is not
        self.error: str | None = None
        self.cable, self.processor = Gate(), Gate()
        self.on_log: Callable[[str], None] = lambda _: None
        self._clock, self._broker, self._rng = clock, broker, rng
        self._fanout: Fanout | None = None
        self._sessions: dict[int, Session] = {}  # by place
        self._connected: set[int] = set()
        self._retries: dict[int, float] = {}
        self._notes: dict[tuple[str, bytes], Copied] = {}  # of what the fanout may yet send
        self._arriving: object = None  # the note of the message in hand
        self._timer_at = math.inf
        self._stalls = 0

    def use_all_servers(self) -> None:
        """From its next start on."""
        self.wires = [Gate() for _ in self._broker.stores]
        self._broker.wires += self.wires

    def boot(self, machine: m.Machine) -> None:
        self.machine, self.error, self._timer_at = machine, None, math.inf
        self.boots, self.leaving = self.boots + 1, False
        self._disk_free_at, self._last_void, self._crashed = 0.0, 0, False
        self._troubled()
        if self.wires:
            watched, self._notes = _Watched(machine, partial(self._run, machine)), {}
            sender, epoch = f"{self._rng.getrandbits(32):08x}", self._clock.now - self.time
            epoch += 1e9 + self._rng.uniform(-CLOCK_SKEW_SECONDS, CLOCK_SKEW_SECONDS)
            names = [f"server {place}" for place in range(len(self.wires))]
            self._fanout = Fanout(watched, names, sender, epoch, self.time)
        for place in range(len(self.wires) or 1):
            self._connect(machine, place)
        self.post(m.Tick())

    @property
    def time(self) -> float:
        return self.offset + self.rate * self._clock.now

    @property
    def hampered(self) -> bool:
        return self.machine is None or self.cable.shut or self.processor.shut

    def crash(self) -> None:
        self._troubled()
        for place in list(self._sessions):
            self._hang_up(place, clean=False)
        self.machine, self._crashed = None, True
        self.processor.open()

    def freeze(self) -> None:
        self._stall(self.processor)

    def thaw(self) -> None:
        self.processor.open()

    def isolate(self) -> None:
        self._stall(self.cable)

    def lose_sight_of(self, server: int) -> None:
        """Until its wire to that server is opened."""
        wire = self.wires[server]
        wire.shut = True
        if server in self._sessions:
            self._broker.watch(self._sessions[server], lambda: wire.shut)

    def post(self, event: m.Event, note: object = None) -> None:
        """Hand the running machine an event, once it is not frozen."""
        self.processor.let(partial(self._handle, self.machine, event, note))

    def _post_to(self, machine: m.Machine, event: m.Event) -> None:
        self.processor.let(partial(self._handle, machine, event, None))

    def _stall(self, gate: Gate) -> None:
        gate.shut = True
        self._troubled()
        self._stalls += 1
        stall = self._stalls
        for session in self._sessions.values():
            self._broker.watch(session, lambda: gate.shut and stall == self._stalls)

    def _handle(
        self, machine: m.Machine | None, event: m.Event, note: object, place: int | None = None
    ) -> None:
        if machine is None or machine is not self.machine:
            return
        self.leaving = self.leaving or isinstance(event, m.Leave)
        if self._fanout is None:
            self._before(event, note)
            for effect in machine.handle(event, self.time):
                self._carry_out(machine, effect)
        else:
            self._arriving = note
            for to, effect in self._fanout.handle(event, self.time, place):
                if to is not None:
                    self._use_connection(machine, effect, to)
                elif isinstance(effect, m.Stop | m.Log):
                    self._carry_out(machine, effect)
        if machine is self.machine:
            if self._fanout is None:
                self._after()
            if (deadline := (self._fanout or machine).deadline) < self._timer_at:
                self._timer_at = deadline
                due = (deadline - self.offset) / self.rate + (1e-9 if self.offset else 0.0)
                self._clock.at(due, partial(self._tick, machine, deadline))

    def _run(self, machine: m.Machine, event: m.Event, now: float) -> list[m.Effect]:
        """The fanout hands the machine an event. Returns the effects that must pass through it."""
        self._before(event, self._arriving)
        effects: list[m.Effect] = []
        for effect in machine.handle(event, now):
            if isinstance(effect, m.Actuate | m.Save | m.Load):
                self._carry_out(machine, effect)
                continue
            if isinstance(effect, m.Publish):
                self._notes[effect.topic, effect.payload] = Copied(self._note(effect))
            effects.append(effect)
        if not any(isinstance(effect, m.Stop) for effect in effects):
            self._after()
        return effects

    def _tick(self, machine: m.Machine, deadline: float) -> None:
        if machine is self.machine and deadline == self._timer_at:
            self._timer_at = math.inf
            self.post(m.Tick())

    def _carry_out(self, machine: m.Machine, effect: m.Effect) -> None:
        match effect:
            case m.Publish() | m.Subscribe() | m.Unsubscribe() | m.Reconnect():
                self._use_connection(machine, effect, 0)
            case m.Actuate(share):
                self._actuate(machine, share)
            case m.Save() if not self.stateless:
                self._save(machine, effect)
            case m.Save(token=int(token)):
                self._clock.after(0.0, partial(self._post_to, machine, m.Saved(token)))
            case m.Log(_, text):
                self.on_log(f"{self._clock.now:8.3f} {self.label}: {text}")
            case m.Stop(error):
                for place in list(self._sessions):
                    self._hang_up(place, clean=True)
                self.machine, self.error = None, error
                self._troubled()

    def _use_connection(self, machine: m.Machine, effect: m.Effect, place: int) -> None:
        if (session := self._sessions.get(place)) is None:
            return
        if isinstance(effect, m.Reconnect):
            session.aborted = True
            self._hang_up(place, clean=False)
            self._connect_later(machine, place)
        if place not in self._connected:
            return
        match effect:
            case m.Publish(topic, payload) if self._fanout is not None:
                self._broker.send(session, effect, self._notes[topic, unmarked(payload)])
            case m.Publish():
                self._broker.send(session, effect, self._note(effect))
            case m.Subscribe(topic):
                self._broker.subscribe(session, topic)
            case m.Unsubscribe(topic):
                self._broker.unsubscribe(session, topic)
            case m.PingServer():
                self._broker.ping(session)

    def _save(self, machine: m.Machine, save: m.Save) -> None:
        """As runtime/state_file.py does. A save that is under way dies with its process."""

        def void() -> bool:
            if self.disk is not None and self.disk_state != "dead":
                self.disk = b'"void":'.join(self.disk.rsplit(b'"held":', 1))
            return self.disk_state != "dead"

        def finish() -> None:
            if self.boots != boot or self._crashed:
                return
            error, voided = None, False
            if self.disk_state == "sound":
                self.disk = save.payload
                if self._last_void > number:
                    void()
            else:
                error, voided = f"the disk is {self.disk_state}", save.void and void()
            if save.token is not None:
                answer = partial(self._post_to, machine, m.Saved(save.token, error, voided))
                self._clock.after(0.0, answer)

        boot, number, now = self.boots, save.token or 0, self._clock.now
        if save.vital:
            self.disk = save.payload
            return
        if save.void:
            self._last_void = number
            void()
        if self.disk_seconds or self._disk_free_at > now:
            self._disk_free_at = max(self._disk_free_at, now + self.disk_seconds)
            self._clock.at(self._disk_free_at, finish)
        else:
            finish()

    def _connect(self, machine: m.Machine, place: int) -> None:
        if machine is not self.machine:
            return
        fanout = self._fanout
        self._sessions[place] = session = Session(
            machine.client_id + (f"-{place}-{self._clock.now}" if fanout else ""),
            machine.subscriptions,
            fanout.will(place) if fanout else machine.will,
            self.cable,
            partial(self._arrive, place),
            place if fanout else self.server,
            self.wires[place] if fanout else None,
        )
        self._broker.connect(session)

    def _connect_later(self, machine: m.Machine, place: int) -> None:
        longest = LAST_RETRY_OF_SEVERAL_SECONDS if self._fanout else LAST_RETRY_SECONDS
        retry = min(1.5 * self._retries.get(place, FIRST_RETRY_SECONDS), longest)
        self._retries[place] = retry
        connect = partial(self.processor.let, partial(self._connect, machine, place))
        self._clock.after(retry * self._rng.uniform(0.5, 1), connect)

    def _hang_up(self, place: int, *, clean: bool) -> None:
        self._broker.close(self._sessions[place], clean=clean)
        self._drop(place)

    def _drop(self, place: int) -> None:
        del self._sessions[place]
        self._connected.discard(place)
        self.connected_at = math.inf

    def _arrive(self, place: int, session: Session, event: m.Event, note: object) -> None:
        if self.processor.shut:
            self.processor.let(partial(self._arrive, place, session, event, note))
        elif session is self._sessions.get(place) and (machine := self.machine) is not None:
            if isinstance(event, m.Connected):
                self._connected.add(place)
                self._retries.pop(place, None)
                if len(self._connected) >= len(self.wires):
                    self.connected_at = self._clock.now + (2 * SETTLE_SECONDS if self.wires else 0)
            elif isinstance(event, m.Disconnected):
                self._drop(place)
                self._connect_later(machine, place)
            self._handle(machine, event, note, place)

    def _troubled(self) -> None:
        """The host has started, stopped, frozen or been cut off."""

    def _before(self, event: m.Event, note: object) -> None:
        """An event is about to be handled."""

    def _after(self) -> None:
        """An event has been handled."""

    def _note(self, message: m.Publish) -> object:
        """What travels beside a message."""
        return None

    def _actuate(self, machine: m.Machine, share: Share) -> None:
        raise TypeError(f"{self.label} has no device")
