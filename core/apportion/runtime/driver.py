"""Drives a machine over MQTT: connects for ever, keeps its time, and carries out its effects."""

import asyncio
import itertools
import logging
import math
import random
import secrets
import signal
import time
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from weakref import WeakKeyDictionary

from apportion.model.errors import ClusterError, InputError
from apportion.model.shares import Share
from apportion.protocol import machine as m
from apportion.protocol.fanout import LAG_SECONDS, Fanout
from apportion.runtime.certificates import ExpiryWatch
from apportion.runtime.deferred import deferred_work
from apportion.runtime.endpoint import Endpoint
from apportion.runtime.mqtt import BrokerError, Connection
from apportion.runtime.pump import PONG
from apportion.runtime.state_file import StateFile, StateWriter

FIRST_RETRY_SECONDS = 0.05
LAST_RETRY_SECONDS = 2.0
LAST_RETRY_OF_SEVERAL_SECONDS = 1.0
REPEAT_LOG_SECONDS = 30.0
CONNECTING_AT_ONCE = 32

_log = logging.getLogger("apportion")
_SERIALS = itertools.count()
_CONNECT_SLOTS: WeakKeyDictionary[asyncio.AbstractEventLoop, dict[Endpoint, asyncio.Semaphore]] = (
    WeakKeyDictionary()
)


def now() -> float:
    """A clock that never jumps and, where the system has one, runs on during a suspend."""
    if hasattr(time, "CLOCK_BOOTTIME"):
        return time.clock_gettime(time.CLOCK_BOOTTIME)
    return time.monotonic()


def _connect_slots(server: Endpoint) -> asyncio.Semaphore:
    """A process's nodes take turns to connect. Thousands at once would all run out of time."""
    slots = _CONNECT_SLOTS.setdefault(asyncio.get_running_loop(), {})
    return slots.setdefault(server, asyncio.Semaphore(CONNECTING_AT_ONCE))


def leave_on_signals(drivers: Sequence["Driver"]) -> None:
    """Turn Ctrl-C and SIGTERM into an orderly leave."""

    def leave() -> None:
        for driver in drivers:
            driver.leave()

    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, leave)


class Driver:
    def __init__(
        self,
        machine: m.Machine,
        endpoint: Endpoint,
        cluster: str,
        *,
        label: str,
        state_file: StateFile | None = None,
        actuate: Callable[[Share], None] | None = None,
        load: Callable[[], None] | None = None,
        observe: Callable[[], None] | None = None,
        keep_trying: bool = True,
        stall: float = 0.0,
    ) -> None:
        """`actuate` must lead to a `post` of `Actuated`, and `load` to one of `Loaded`.

        `observe` is called after every event.
        Without `keep_trying` it raises BrokerError once every server has failed it.
        `stall` is for its `Connection`. Several servers are all used at once, through a `Fanout`.
        """
        endpoint.ssl_context()  # bad files are the user's to mend now, not a reason to wait
        self._machine, self._cluster = machine, cluster
        self._servers, self._fanout = endpoint.servers, None
        if len(names := list(map(str, self._servers))) > 1:
            sender, lag = secrets.token_hex(4), max(LAG_SECONDS, stall / 10)
            self._fanout = Fanout(machine, names, sender, time.time() - now(), now(), lag=lag)
        self._troubles: dict[int, str] = {}  # by place: why there is no connection
        self._repeat_at: dict[tuple[int, str], float] = {}  # when to log each of those again
        self._label, self._state_file, self._keep_trying = label, state_file, keep_trying
        self._actuate = actuate or (lambda _: self.post(m.Actuated()))
        self._writer = StateWriter(state_file, self._on_saved) if state_file else None
        self._load, self._observe, self._stall = load, observe, stall
        self._connections: dict[int, Connection] = {}  # by place
        self._events: deque[tuple[m.Event, int | None]] = deque()
        self._unsent: deque[tuple[Connection, int, m.Publish]] = deque()
        self._deferred = deferred_work()
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = math.inf
        self._expiry = ExpiryWatch(endpoint, self.post)
        self._ended: asyncio.Future[str | None] = asyncio.get_running_loop().create_future()

    @property
    def trouble(self) -> str | None:
        """Why there is no connection."""
        if self._connections:
            return None
        return "; ".join(text for _, text in sorted(self._troubles.items())) or None

    async def run(self) -> None:
        """Returns when the machine stops, and raises ClusterError if it gave a reason."""
        tasks = [asyncio.create_task(self._stay_connected(k)) for k in range(len(self._servers))]
        for task in tasks:
            task.add_done_callback(self._pass_on_failure)
        try:
            self.post(m.Tick())
            error = await self._ended
            self._send_unsent()
            for place, task in enumerate(tasks):
                if place not in self._connections:  # one that is admitted now would leave its will
                    task.cancel()
            await asyncio.gather(*(each.close() for each in self._connections.values()))
        finally:
            self._ended.cancel()
            self._expiry.stop()
            for task in tasks:
                task.cancel()
            if self._timer is not None:
                self._timer.cancel()
            await asyncio.wait(tasks)
            if self._writer is not None:
                await self._writer.close()
        if error is not None:
            raise ClusterError(error)

    def leave(self) -> None:
        self.post(m.Leave())

    def halt(self) -> None:
        """End without a word from the machine, and without its will."""
        if not self._ended.done():
            self._ended.set_result(None)

    def post(self, event: m.Event, place: int | None = None) -> None:
        """Hand the machine an event. One that an effect causes waits for the other effects."""
        self._events.append((event, place))
        if len(self._events) > 1:
            return
        try:
            while self._events and not self._ended.done():
                event, place = self._events[0]
                if self._fanout is None:
                    for effect in self._machine.handle(event, now()):
                        self._carry_out(effect, 0)
                else:
                    for to, effect in self._fanout.handle(event, now(), place):
                        self._carry_out(effect, to or 0)
                self._events.popleft()
            self._set_timer()
            if self._observe is not None:
                self._observe()
        except Exception as error:  # a bug: end, so that the will tells the others
            if not self._ended.done():
                self._ended.set_exception(error)
        finally:
            self._events.clear()

    def _carry_out(self, effect: m.Effect, place: int) -> None:
        connection = self._connections.get(place)
        match effect:
            case m.Publish(unhurried=True) if connection is not None:
                self._unsent.append((connection, place, effect))
                self._deferred.defer(self._send_unsent)
            case m.Publish() if connection is not None:
                self._send_unsent()  # a connection keeps its order
                self._publish(connection, place, effect)
            case m.Unsubscribe(topic) if connection is not None:
                connection.unsubscribe(topic)
            case m.Subscribe(topic) if connection is not None:
                connection.subscribe(topic)
            case m.PingServer() if connection is not None:
                connection.ping()
            case m.Actuate(share):
                self._actuate(share)
            case m.Load() if self._load is not None:
                self._load()
            case m.Log(level, text):
                _log.log(level, "%s: %s", self._label, text)
            case m.Save(payload, vital=True) if self._state_file is not None:
                try:
                    self._state_file.write(payload)
                except OSError as error:
                    raise ClusterError(f"cannot save the state, and stops: {error}") from None
            case m.Save() if self._writer is not None:
                self._writer.save(effect)
            case m.Reconnect() if connection is not None:
                self._connections.pop(place).abort()
            case m.Stop(error):
                self._ended.set_result(error)

    def _on_saved(self, save: m.Save, error: str | None, voided: bool) -> None:
        if save.token is not None and not self._ended.done():
            self.post(m.Saved(save.token, error, voided))
        elif error is not None:
            _log.error("%s: cannot save the state: %s", self._label, error)

    def _publish(self, connection: Connection, place: int, message: m.Publish) -> None:
        done = None
        if message.token is not None:
            acknowledge = partial(self._take, connection, place, m.Delivered(message.token))
            done = partial(self._deferred.defer, acknowledge)
            self._deferred.note_share(self)
        connection.publish(message, done)

    def _take(self, connection: Connection, place: int, event: m.Event) -> None:
        if connection is self._connections.get(place):
            self.post(m.Pong() if event is PONG else event, place)

    def _send_unsent(self) -> None:
        while self._unsent:
            self._publish(*self._unsent.popleft())

    def _set_timer(self) -> None:
        """A deadline that moved later keeps its early timer: an idle tick is cheaper."""
        deadline = (self._fanout or self._machine).deadline
        if deadline < self._timer_at and not self._ended.done():
            if self._timer is not None:
                self._timer.cancel()
            self._timer_at = deadline
            self._timer = asyncio.get_running_loop().call_later(deadline - now(), self._tick)

    def _tick(self) -> None:
        self._timer, self._timer_at = None, math.inf
        self.post(m.Tick())

    async def _stay_connected(self, place: int) -> None:
        delay = FIRST_RETRY_SECONDS
        longest = LAST_RETRY_OF_SEVERAL_SECONDS if self._fanout else LAST_RETRY_SECONDS
        while not self._ended.done():
            began = now()
            try:
                await self._serve(await self._connect(place), place)
            except (BrokerError, InputError) as error:  # or a certificate is being replaced
                self._report_failure(str(error), place)
                if not self._keep_trying and len(self._troubles) == len(self._servers):
                    if self._fanout is not None:
                        raise BrokerError(self.trouble or str(error)) from None
                    raise
            lasted = now() - began > 5 * longest
            delay = FIRST_RETRY_SECONDS if lasted else min(1.5 * delay, longest)
            await asyncio.sleep(delay * random.uniform(0.5, 1))

    def _report_failure(self, text: str, place: int) -> None:
        self._troubles[place] = text
        if now() > self._repeat_at.get((place, text), 0.0):
            self._repeat_at[place, text] = now() + REPEAT_LOG_SECONDS
            if self._keep_trying and not self._ended.done():
                _log.warning("%s: %s; trying again", self._label, text)

    async def _connect(self, place: int) -> Connection:
        """Of several connections each has its own id, so that none evicts another."""
        machine, server, fanout = self._machine, self._servers[place], self._fanout
        name = machine.client_id + (f"-{next(_SERIALS)}" if fanout else "")
        async with _connect_slots(server):
            will = fanout.will(place) if fanout else machine.will
            connection = Connection(server, self._cluster, name, will, stall=self._stall)
            await connection.open(machine.subscriptions)
        self._expiry.review(connection.shown)
        if self._troubles.pop(place, None) is not None:
            _log.info("%s: connected to %s", self._label, server)
        self._repeat_at = {key: at for key, at in self._repeat_at.items() if key[0] != place}
        return connection

    async def _serve(self, connection: Connection, place: int) -> None:
        self._connections[place] = connection
        try:
            self.post(m.Connected(), place)
            await connection.deliver(partial(self._take, connection, place))
        except BrokerError:
            if place in self._connections:  # or it was given up
                raise
        finally:
            self._connections.pop(place, None)
            connection.abort()
            self.post(m.Disconnected(), place)

    def _pass_on_failure(self, task: asyncio.Task[None]) -> None:
        if not task.cancelled() and (error := task.exception()) and not self._ended.done():
            self._ended.set_exception(error)
