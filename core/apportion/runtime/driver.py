"""Drives a machine over MQTT: connects for ever, keeps its time, and carries out its effects."""

import asyncio
import itertools
import logging
import math
import random
import signal
import time
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from weakref import WeakKeyDictionary

from apportion.model.errors import ClusterError, InputError
from apportion.model.shares import Share
from apportion.protocol import machine as m
from apportion.runtime.certificates import ExpiryWatch
from apportion.runtime.deferred import deferred_work
from apportion.runtime.endpoint import Endpoint
from apportion.runtime.mqtt import BrokerError, Connection
from apportion.runtime.pool import ActiveConnection, ConnectionPool
from apportion.runtime.state_file import StateFile, StateWriter

FIRST_RETRY_SECONDS = 0.05
LAST_RETRY_SECONDS = 2.0
REPEAT_LOG_SECONDS = 30.0
FAILBACK_SECONDS = 5.0
CONNECTING_AT_ONCE = 32

_log = logging.getLogger("apportion")
_SERIALS = itertools.count()
_CONNECT_SLOTS: WeakKeyDictionary[asyncio.AbstractEventLoop, asyncio.Semaphore] = (
    WeakKeyDictionary()
)


def now() -> float:
    """A clock that never jumps and, where the system has one, runs on during a suspend."""
    if hasattr(time, "CLOCK_BOOTTIME"):
        return time.clock_gettime(time.CLOCK_BOOTTIME)
    return time.monotonic()


def _connect_slots() -> asyncio.Semaphore:
    """A process's nodes take turns to connect. Thousands at once would all run out of time."""
    return _CONNECT_SLOTS.setdefault(
        asyncio.get_running_loop(), asyncio.Semaphore(CONNECTING_AT_ONCE)
    )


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
        pooled: bool = False,
    ) -> None:
        """`actuate` must lead to a `post` of `Actuated`, and `load` to one of `Loaded`.

        `observe` is called after every event.
        Without `keep_trying` it raises BrokerError once every server has failed it.
        `stall` is for its `Connection`. A `pooled` one stays connected to all of several servers.
        """
        endpoint.ssl_context()  # bad files are the user's to mend now, not a reason to wait
        self._machine, self._cluster = machine, cluster
        self._servers, self._place, self._moved = endpoint.servers, 0, False
        self._pooled = pooled and len(self._servers) > 1
        self._pool: ConnectionPool | None = None
        self._failures: dict[str, float] = {}  # since the last connection: when to repeat each
        self._label, self._state_file, self._keep_trying = label, state_file, keep_trying
        self._actuate = actuate or (lambda _: self.post(m.Actuated()))
        self._writer = StateWriter(state_file, self._on_saved) if state_file else None
        self._load, self._observe, self._stall = load, observe, stall
        self.trouble: str | None = None  # why there is no connection
        self._connection: Connection | ActiveConnection | None = None
        self._reader: asyncio.Task[None] | None = None
        self._events: deque[m.Event] = deque()
        self._unsent: deque[m.Publish] = deque()
        self._deferred = deferred_work()
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = math.inf
        self._expiry = ExpiryWatch(endpoint, self.post)
        self._ended: asyncio.Future[str | None] = asyncio.get_running_loop().create_future()

    async def run(self) -> None:
        """Returns when the machine stops, and raises ClusterError if it gave a reason."""
        if self._pooled:
            self._pool = ConnectionPool(self._servers, self._open, self._report_failure)
        connecting = asyncio.create_task(self._stay_connected())
        connecting.add_done_callback(self._pass_on_failure)
        try:
            self.post(m.Tick())
            error = await self._ended
            if self._connection is not None:
                await self._connection.close()
        finally:
            self._ended.cancel()
            self._expiry.stop()
            connecting.cancel()
            if self._timer is not None:
                self._timer.cancel()
            await asyncio.wait([connecting])
            if self._pool is not None:
                await self._pool.end()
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

    def post(self, event: m.Event) -> None:
        """Hand the machine an event. One that an effect causes waits for the other effects."""
        self._events.append(event)
        if len(self._events) > 1:
            return
        try:
            while self._events and not self._ended.done():
                for effect in self._machine.handle(self._events[0], now()):
                    self._carry_out(effect)
                self._events.popleft()
            self._set_timer()
            if self._observe is not None:
                self._observe()
        except Exception as error:  # a bug: end, so that the will tells the others
            if not self._ended.done():
                self._ended.set_exception(error)
        finally:
            self._events.clear()

    def _carry_out(self, effect: m.Effect) -> None:
        match effect:
            case m.Publish(unhurried=True):
                self._unsent.append(effect)
                self._deferred.defer(self._send_unsent)
            case m.Publish():
                self._send_unsent()  # a connection keeps its order
                self._publish(effect)
            case m.Unsubscribe(topic):
                if self._connection is not None:
                    self._connection.unsubscribe(topic)
            case m.Subscribe(topic):
                if self._connection is not None:
                    self._connection.subscribe(topic)
            case m.CheckRelay(topic):
                if isinstance(self._connection, ActiveConnection):
                    self._connection.check_relay(topic, partial(self.post, m.Relayed()))
                else:
                    self.post(m.Relayed())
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
            case m.Reconnect(place):
                self._move(place)
                self._drop_connection()
            case m.Stop(error):
                self._ended.set_result(error)

    def _on_saved(self, save: m.Save, error: str | None, voided: bool) -> None:
        if save.token is not None and not self._ended.done():
            self.post(m.Saved(save.token, error, voided))
        elif error is not None:
            _log.error("%s: cannot save the state: %s", self._label, error)

    def _publish(self, message: m.Publish) -> None:
        if (connection := self._connection) is not None:
            done = None
            if message.token is not None:
                done = partial(
                    self._deferred.defer, partial(self._acknowledge, connection, message.token)
                )
                self._deferred.note_share(self)
            connection.publish(message, done)

    def _acknowledge(self, connection: Connection | ActiveConnection, token: int) -> None:
        if connection is self._connection:
            self.post(m.Delivered(token))

    def _send_unsent(self) -> None:
        while self._unsent:
            self._publish(self._unsent.popleft())

    def _set_timer(self) -> None:
        """A deadline that moved later keeps its early timer: an idle tick is cheaper."""
        deadline = self._machine.deadline
        if deadline < self._timer_at and not self._ended.done():
            if self._timer is not None:
                self._timer.cancel()
            self._timer_at = deadline
            self._timer = asyncio.get_running_loop().call_later(deadline - now(), self._tick)

    def _tick(self) -> None:
        self._timer, self._timer_at = None, math.inf
        self.post(m.Tick())

    async def _stay_connected(self) -> None:
        """A server that has failed us is left for the next. One that hung up is asked once more."""
        delay = FIRST_RETRY_SECONDS
        while True:
            began = now()
            try:
                await self._serve(await self._connect())
            except (BrokerError, InputError) as error:  # or a certificate is being replaced
                self._report_failure(error)
                if not self._keep_trying and len(self._failures) >= len(self._servers):
                    if len(self._failures) > 1:
                        raise BrokerError("; ".join(self._failures)) from None
                    raise
            lasted = now() - began > (5 if len(self._servers) == 1 else 1) * LAST_RETRY_SECONDS
            delay = FIRST_RETRY_SECONDS if lasted else min(1.5 * delay, LAST_RETRY_SECONDS)
            await asyncio.sleep(delay * random.uniform(0.5, 1))

    def _report_failure(self, error: Exception) -> None:
        self.trouble = text = str(error)
        if now() > self._failures.get(text, 0.0):
            self._failures[text] = now() + REPEAT_LOG_SECONDS
            if self._keep_trying and not self._ended.done():
                _log.warning("%s: %s; trying again", self._label, text)

    async def _connect(self) -> Connection | ActiveConnection:
        connection: Connection | ActiveConnection
        if self._pool is not None:
            self._place, connection = await self._pool.use(self._place)
        else:
            try:
                connection = await self._open(self._servers[self._place], True)
            except BrokerError:
                self._move(None)
                raise
        if self._failures or self._moved:
            _log.info("%s: connected to %s", self._label, self._servers[self._place])
        self.trouble, self._failures, self._moved = None, {}, False
        return connection

    async def _open(self, server: Endpoint, with_will: bool) -> Connection:
        """Only a connection `with_will` has the machine's subscriptions.

        Of several connections each has its own id, so that none evicts another.
        """
        machine = self._machine
        name = machine.client_id + (f"-{next(_SERIALS)}" if server.one_of_several else "")
        async with _connect_slots():
            will = machine.will if with_will else None
            connection = Connection(server, self._cluster, name, will, stall=self._stall)
            await connection.open(machine.subscriptions if with_will else [])
        self._expiry.review(connection.shown)
        return connection

    def _move(self, place: int | None) -> None:
        self._place = (self._place + 1 if place is None else place) % len(self._servers)
        self._moved = len(self._servers) > 1

    async def _serve(self, connection: Connection | ActiveConnection) -> None:
        self._connection = connection
        self._reader = reader = asyncio.create_task(self._read(connection))
        pool = self._pool if self._place else None
        pause = FAILBACK_SECONDS if pool else None
        try:
            self.post(m.Connected(tuple(map(str, self._servers)), self._place))
            while not (await asyncio.wait([reader], timeout=pause))[0]:
                if pool is not None and pool.is_reachable(0):
                    self.post(m.FirstServerReachable())
            if not reader.cancelled():
                reader.result()
        finally:
            self._drop_connection()
            self.post(m.Disconnected())

    async def _read(self, connection: Connection | ActiveConnection) -> None:
        def take(message: m.Received) -> None:
            if connection is self._connection:
                self.post(message)

        await connection.deliver(take)

    def _drop_connection(self) -> None:
        if self._connection is not None and self._reader is not None:
            self._connection.abort()
            self._reader.cancel()
        self._connection = self._reader = None
        self._unsent.clear()

    def _pass_on_failure(self, task: asyncio.Task[None]) -> None:
        if not task.cancelled() and (error := task.exception()) and not self._ended.done():
            self._ended.set_exception(error)
