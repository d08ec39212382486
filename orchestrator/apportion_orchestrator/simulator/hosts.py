"""The virtual machines on which parts run: they start, crash, freeze and get cut off."""

import math
import random
from collections.abc import Callable
from functools import partial
from typing import Literal

from apportion.model.shares import Share
from apportion.protocol import machine as m
from apportion.runtime.driver import FIRST_RETRY_SECONDS, LAST_RETRY_SECONDS
from apportion_orchestrator.simulator.broker import Session, VirtualBroker
from apportion_orchestrator.simulator.clock import Clock, Gate, Gates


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
        self.server = self.home = 0
        self.patience: float | None = None  # with each server, if it is given all of them
        self.homing = False
        self.offset, self.rate = 0.0, 1.0  # of its clock
        self.boots = 0
        self.leaving = False
        self.reported_in = 0  # the latest boot in which it has sent a report
        self.connected_at = math.inf  # while it is not
        self.error: str | None = None
        self.cable, self.processor = Gate(), Gate()
        self.on_log: Callable[[str], None] = lambda _: None
        self._clock, self._broker, self._rng = clock, broker, rng
        self._session: Session | None = None
        self._connected = False
        self._retry = FIRST_RETRY_SECONDS
        self._timer_at = math.inf
        self._stalls = 0

    def boot(self, machine: m.Machine) -> None:
        self.machine, self.error, self._timer_at = machine, None, math.inf
        self.boots, self.leaving = self.boots + 1, False
        self._disk_free_at, self._last_void, self._crashed = 0.0, 0, False
        self._troubled()
        self._connect(machine)
        self.post(m.Tick())

    @property
    def time(self) -> float:
        return self.offset + self.rate * self._clock.now

    @property
    def hampered(self) -> bool:
        return self.machine is None or self.cable.shut or self.processor.shut

    def crash(self) -> None:
        self._troubled()
        self._hang_up(clean=False)
        self.machine, self._crashed = None, True
        self.processor.open()

    def freeze(self) -> None:
        self._stall(self.processor)

    def thaw(self) -> None:
        self.processor.open()

    def isolate(self) -> None:
        self._stall(self.cable)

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
        if self._session is not None:
            self._broker.watch(self._session, lambda: gate.shut and stall == self._stalls)

    def _handle(self, machine: m.Machine | None, event: m.Event, note: object) -> None:
        if machine is None or machine is not self.machine:
            return
        self.leaving = self.leaving or isinstance(event, m.Leave)
        self._before(event, note)
        for effect in machine.handle(event, self.time):
            self._carry_out(machine, effect)
        if machine is self.machine:
            self._after()
            if (deadline := machine.deadline) < self._timer_at:
                self._timer_at = deadline
                due = (deadline - self.offset) / self.rate + (1e-9 if self.offset else 0.0)
                self._clock.at(due, partial(self._tick, machine, deadline))

    def _tick(self, machine: m.Machine, deadline: float) -> None:
        if machine is self.machine and deadline == self._timer_at:
            self._timer_at = math.inf
            self.post(m.Tick())

    def _carry_out(self, machine: m.Machine, effect: m.Effect) -> None:
        match effect:
            case m.Publish() if self._session is not None and self._connected:
                self._broker.send(self._session, effect, self._note(effect))
            case m.Subscribe(topic) if self._session is not None and self._connected:
                self._broker.subscribe(self._session, topic)
            case m.Unsubscribe(topic) if self._session is not None and self._connected:
                self._broker.unsubscribe(self._session, topic)
            case m.CheckRelay():
                self._clock.after(0.0, partial(self.post, m.Relayed()))
            case m.Actuate(share):
                self._actuate(machine, share)
            case m.Save() if not self.stateless:
                self._save(machine, effect)
            case m.Save(token=int(token)):
                self._clock.after(0.0, partial(self._post_to, machine, m.Saved(token)))
            case m.Log(_, text):
                self.on_log(f"{self._clock.now:8.3f} {self.label}: {text}")
            case m.Reconnect(place):
                self._move(machine, place)
            case m.Stop(error):
                self._hang_up(clean=True)
                self.machine, self.error = None, error
                self._troubled()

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

    def _connect(self, machine: m.Machine) -> None:
        if machine is not self.machine:
            return
        roams, gate = self.patience is not None, self._broker.gates[self.server]
        self._session = session = Session(
            machine.client_id + (f"-{self._clock.now}" if roams else ""),
            machine.subscriptions,
            machine.will,
            Gates(self.cable, gate) if roams else self.cable,
            self._arrive,
            self.server,
            pooled=roams,
        )
        self._broker.connect(session)

        def give_up() -> None:
            if session is self._session and not self._connected:
                self._move(machine, None)

        if self.patience is not None:
            self._clock.after(self.patience, partial(self.processor.let, give_up))
        if self.homing and self.server != self.home:
            self._check_first_server(session)

    def _check_first_server(self, session: Session) -> None:
        if session is self._session:
            broker = self._broker
            if (
                self._connected
                and self.home not in broker.dead
                and not broker.gates[self.home].shut
            ):
                self.post(m.FirstServerReachable())
            self._clock.after(partial(self._check_first_server, session))

    def _move(self, machine: m.Machine, place: int | None) -> None:
        if self._session is not None:
            self._session.aborted = not (self._session.pooled and self._connected)
            self._hang_up(clean=False)
            self._choose_server(place)
            self._connect_later(machine)

    def _choose_server(self, place: int | None) -> None:
        if self.patience is not None:
            wanted = self.server + 1 if place is None else self.home + place
            self.server = wanted % len(self._broker.stores)

    def _where(self) -> m.Connected:
        count = len(self._broker.stores) if self.patience is not None else 1
        names = tuple(f"server {(self.home + k) % count}" for k in range(count))
        return m.Connected(names, (self.server - self.home) % count)

    def _connect_later(self, machine: m.Machine) -> None:
        self._retry = min(1.5 * self._retry, LAST_RETRY_SECONDS)
        connect = partial(self.processor.let, partial(self._connect, machine))
        self._clock.after(self._retry * self._rng.uniform(0.5, 1), connect)

    def _hang_up(self, *, clean: bool) -> None:
        if self._session is not None:
            self._broker.close(self._session, clean=clean)
        self._session, self._connected, self.connected_at = None, False, math.inf

    def _arrive(self, session: Session, event: m.Event, note: object) -> None:
        if self.processor.shut:
            self.processor.let(partial(self._arrive, session, event, note))
        elif session is self._session and (machine := self.machine) is not None:
            if isinstance(event, m.Connected):
                self._connected, self._retry = True, FIRST_RETRY_SECONDS
                event, self.connected_at = self._where(), self._clock.now
            elif isinstance(event, m.Disconnected):
                if not self._connected:
                    self._choose_server(None)
                self._session, self._connected, self.connected_at = None, False, math.inf
                self._connect_later(machine)
            self._handle(machine, event, note)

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
