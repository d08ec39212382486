"""Asks a live cluster for a change, and waits until it is taken, refused or replaced.

Of several servers, any may be cut off from the part that is asked. So the request goes to all that
admit us, and that part drops the copies.
"""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import replace
from functools import partial

from apportion.model.errors import ClusterError
from apportion.protocol.copies import Copies, mark_of
from apportion.protocol.machine import Publish, Received
from apportion.protocol.presence import new_incarnation
from apportion.runtime.driver import now
from apportion.runtime.endpoint import Endpoint
from apportion.runtime.mqtt import BrokerError, Connection, Recovering
from apportion.runtime.permission import denies_writing
from apportion_orchestrator.client.pending import Accepted, Change, PendingRequest

PAUSE_SECONDS = 2.0
SHORT_PAUSE_SECONDS = 0.5  # with several servers, where a request is lost in a takeover
ECHO_SECONDS = 0.25  # after which a request that has not come back to us may have been denied
LISTEN_SECONDS = 1.2  # for an orchestrator's beat
JOIN_SECONDS = 0.5  # for the other servers to admit us, once one has
RETRY_SECONDS = 0.25  # between two tries at one server


async def send_request(
    endpoint: Endpoint, cluster: str, target: str | None, change: Change, timeout: float
) -> Accepted:
    """Raises InputError if it is refused, and ClusterError if denied, replaced or not answered."""
    pending = PendingRequest(target, change, new_incarnation())
    sender = _RequestSender(pending, cluster)
    if len(endpoint.servers) == 1:
        await sender.ask(endpoint, timeout)
    else:
        await sender.ask_all(endpoint.servers, timeout)
    return pending.outcome(cluster, timeout)


class _RequestSender:
    def __init__(self, pending: PendingRequest, cluster: str) -> None:
        self._pending, self._cluster = pending, cluster
        self._dated = asyncio.Event()
        self._all_tried = asyncio.Event()
        self._untried: set[Endpoint] = set()
        self._admitted: list[Connection] = []
        self._sent_on: list[Connection] = []  # the first time
        self._copies = Copies()
        self._repeat_at = 0.0
        # Servers differ in their order, so only one connection says which request came later.
        self._readback: Connection | None = None

    async def ask_all(self, servers: Sequence[Endpoint], seconds: float) -> None:
        """Only if all refuse at once, and none is recovering, is there nothing to wait for."""
        began, failures = now(), dict[int, BrokerError]()
        self._untried = set(servers)

        async def keep_trying(place: int) -> None:
            while not self._pending.over and not is_hopeless():
                try:
                    await self.ask(servers[place], None)
                except BrokerError as error:
                    failures[place] = error
                    self._note_tried(servers[place])
                    await asyncio.sleep(RETRY_SECONDS)

        def is_hopeless() -> bool:
            refusals = sum(not isinstance(error, Recovering) for error in failures.values())
            at_once = now() < began + PAUSE_SECONDS
            return refusals == len(servers) and at_once and not self._pending.sent

        await _first_of(
            *(partial(keep_trying, place) for place in range(len(servers))), timeout=seconds
        )
        if failures and not self._pending.sent:
            raise BrokerError("; ".join(str(failures[place]) for place in sorted(failures)))

    def _note_tried(self, server: Endpoint) -> None:
        self._untried.discard(server)
        if not self._untried:
            self._all_tried.set()

    async def ask(self, server: Endpoint, seconds: float | None) -> None:
        connection = Connection(server, self._cluster, f"apportion-{new_incarnation()}")
        pending = self._pending
        pause = SHORT_PAUSE_SECONDS if server.one_of_several else PAUSE_SECONDS

        def send(request: Publish | None, on: Connection = connection) -> None:
            """A cluster that cannot store a message may hang up, and the reply is what counts."""
            if request is not None:
                on.publish(replace(request, qos=0) if server.one_of_several else request)

        async def listen() -> None:
            async for message in connection.messages():
                if self._is_news(message, connection):
                    send(pending.receive(message))
                if pending.dated:
                    self._dated.set()
                if pending.over:
                    return

        async def send_and_repeat() -> None:
            if server.one_of_several and not pending.sent:
                await asyncio.gather(
                    _first_of(self._dated.wait, timeout=LISTEN_SECONDS),
                    _first_of(self._all_tried.wait, timeout=JOIN_SECONDS),
                )
            if not pending.sent:
                self._repeat_at, self._sent_on = now() + pause, list(self._admitted)
                request = pending.first()
                for each in self._sent_on:
                    send(request, each)
            elif connection not in self._sent_on:
                await asyncio.sleep(self._repeat_at - now())  # or it might overtake the first
                send(pending.again())
            await _first_of(repeat, partial(self._check_denial, server))

        async def repeat() -> None:
            while True:
                await asyncio.sleep(PAUSE_SECONDS if pending.is_early else pause)
                send(pending.after_a_pause())

        await connection.open(pending.needed)
        self._admitted.append(connection)
        self._note_tried(server)
        try:
            for topic in pending.wanted:
                connection.subscribe(topic)
            await _first_of(send_and_repeat, listen, timeout=seconds)
        finally:
            self._admitted.remove(connection)
            if connection is self._readback:
                self._readback = None
            if server.one_of_several:
                connection.abort()  # it may be frozen, and a request must not arrive there later
            else:
                await connection.close()

    def _is_news(self, message: Received, connection: Connection) -> bool:
        if message.topic == self._pending.topic:
            if self._pending.sent and not message.retained:
                self._readback = self._readback or connection
            return connection is self._readback
        if (mark := mark_of(message.payload)) is None or mark.is_will:
            return mark is None  # a will tells of one connection, and not of the part
        return self._copies.is_news(message.topic, mark, len(self._admitted))

    async def _check_denial(self, server: Endpoint) -> None:
        """Silence alone proves nothing: the rules may let us write a topic, and not read it."""
        await asyncio.sleep(ECHO_SECONDS)
        topic = self._pending.topic
        if not self._pending.echoed and await denies_writing(server, self._cluster, topic):
            raise ClusterError(
                f"the broker's access rules (ACL) deny us writing {topic} in cluster "
                f"{self._cluster!r}; nothing was changed. In a deployment, use the orchestrator's "
                "`ctl`. If that is denied too, deploy again and restart the broker"
            )
        await asyncio.Future()  # the others decide when the wait ends


async def _first_of(*works: Callable[[], Awaitable[object]], timeout: float | None = None) -> None:
    tasks = [asyncio.ensure_future(work()) for work in works]
    try:
        done, _ = await asyncio.wait(tasks, timeout=timeout, return_when=asyncio.FIRST_COMPLETED)
        for task in done:
            task.result()
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
