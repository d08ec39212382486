"""Sends what a clustered broker must store over a connection of its own, while that one works.

While NATS recovers, it takes seconds over each such message, reads nothing else from that
connection meanwhile, and may hang up. Those who listen then get the message by the part's other
connection, and the latest on each topic is retained once the broker can do that again. Nothing safe
rests on an acknowledgement under `lease: orchestrator`, so none is waited for meanwhile.
"""

import asyncio
import contextlib
import random
from collections import deque
from collections.abc import Awaitable, Callable
from dataclasses import replace

from apportion.model.errors import InputError
from apportion.protocol.machine import Publish
from apportion.runtime.endpoint import Endpoint
from apportion.runtime.mqtt import BrokerError, Connection

RETRY_SECONDS = 1.0
CHECK_SECONDS = 0.5  # it has stalled when two checks in a row find no acknowledgement

Opener = Callable[[Endpoint, bool], Awaitable[Connection]]
"""Connects to a server: as the part itself, or else with no will and no subscription."""

_Done = Callable[[], None] | None


class DurablePublisher:
    def __init__(self, opener: Opener) -> None:
        self._opener = opener
        self._server: Endpoint | None = None
        self._active: Connection | None = None  # the part's connection in use
        self._own: Connection | None = None  # while it is up
        self._task: asyncio.Task[None] | None = None
        self._pending: deque[tuple[Publish, _Done]] = deque()
        self._to_retain: dict[str, Publish] = {}  # sent on the active connection meanwhile
        self._stalled = False
        self._idle_checks = 0
        self._timer: asyncio.TimerHandle | None = None

    def follow(self, server: Endpoint, active: Connection) -> None:
        """The part is on this server now, and its messages must reach the same listeners."""
        self._active = active
        if server != self._server:
            self._server = server
            if self._task is not None:
                self._task.cancel()
            self._lose_own()
            self._task = asyncio.create_task(self._keep(server))

    def publish(self, message: Publish, delivered: _Done) -> None:
        if self._own is None or self._stalled:
            self._send_on_active(message, delivered)
            if message.retain:
                self._to_retain[message.topic] = message
            return
        self._pending.append((message, delivered))
        self._own.publish(replace(message, qos=1), self._acknowledged)
        if self._timer is None:
            self._idle_checks = 0
            self._timer = asyncio.get_running_loop().call_later(CHECK_SECONDS, self._check)

    async def close(self) -> None:
        if self._own is not None and not self._stalled:
            await self._own.close()

    async def end(self) -> None:
        if self._task is not None:
            self._task.cancel()
            await asyncio.wait([self._task])
        self._active = None
        self._lose_own()

    async def _keep(self, server: Endpoint) -> None:
        while True:
            with contextlib.suppress(BrokerError, InputError):  # the pool says why
                self._own = await self._opener(server, False)
                self._catch_up()
                await self._own.deliver(lambda _: None)
            self._lose_own()
            await asyncio.sleep(RETRY_SECONDS * random.uniform(0.5, 1))

    def _acknowledged(self) -> None:
        if not self._pending:  # the connection was given up while its answers were being read
            return
        self._idle_checks, (_, delivered) = 0, self._pending.popleft()
        if delivered is not None and not self._stalled:
            delivered()
        if self._stalled and not self._pending:
            self._catch_up()

    def _check(self) -> None:
        """Checks are counted, so a process that was itself held up blames no broker."""
        self._timer, self._idle_checks = None, self._idle_checks + 1
        if self._pending and self._idle_checks >= 2:
            self._stall()
        elif self._pending:
            self._timer = asyncio.get_running_loop().call_later(CHECK_SECONDS, self._check)

    def _stall(self) -> None:
        if not self._stalled:
            self._stalled = True
            for message, delivered in self._pending:
                self._send_on_active(message, delivered)

    def _lose_own(self) -> None:
        if self._own is not None:
            self._own.abort()
        self._stall()
        lost = {message.topic: message for message, _ in self._pending if message.retain}
        self._own, self._to_retain = None, lost | self._to_retain
        self._pending.clear()

    def _catch_up(self) -> None:
        to_retain, self._to_retain, self._stalled = self._to_retain, {}, False
        for message in to_retain.values():
            self.publish(message, None)

    def _send_on_active(self, message: Publish, delivered: _Done) -> None:
        if self._active is not None:
            self._active.publish(Publish(message.topic, message.payload))
            if delivered is not None:
                asyncio.get_running_loop().call_soon(delivered)
