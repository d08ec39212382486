"""Requests to read the scenario again: which reading answers each, and what no reload can change.

Whoever drives the orchestrator reads the file, so a request can name none and carry none. It is
answered by a reading that began after it came, and so finds the edit that it was sent for.
"""

from collections import deque
from collections.abc import Callable

from apportion.model.errors import InputError
from apportion.model.scenario import Scenario
from apportion.protocol import machine as m
from apportion.protocol.wire import topics
from apportion.protocol.wire.codec import Dropped, decode
from apportion.protocol.wire.requests import ReloadRequest, Reply

MAX_WAITING = 100
MAX_ERROR_CHARS = 4000
ONE_BY_ONE = (
    "three orchestrators take up an edit by a restart. Give each the new file, and restart them "
    "one by one, with `apportion health --intact` in between. The edit is in force once two have it"
)


def check_edit(old: Scenario, new: Scenario) -> None:
    """Nodes and connections were set up for these."""
    for key in ("orchestrators", "lease"):
        if (before := getattr(old, key)) != (after := getattr(new, key)):
            implied = " (a feed or a meter with `expires` implies it)" * (key == "lease")
            raise InputError(
                f"`{key}` cannot change from {before} to {after} in a reload{implied}; "
                "restart the orchestrator"
            )


class Reloads:
    def __init__(self, out: m.Outbox, *, redundant: bool) -> None:
        self._out, self._redundant = out, redundant
        self._waiting: deque[ReloadRequest | None] = deque(maxlen=MAX_WAITING)  # None for a signal
        self._served: list[ReloadRequest | None] = []  # by the reading that is under way
        self.loaded: m.Loaded | None = None  # until the orchestrator is live

    def receive(self, message: m.Received, now: float) -> None:
        if message.retained:
            text = f"ignoring the retained request on {message.topic}: it may be of any age"
            self._out.warn_rarely("reload", text, now)
            return
        try:
            self.ask(decode(ReloadRequest, message.payload))
        except Dropped:
            self._reply(ReloadRequest(), "send {}: a reload names no file, and carries none")

    def ask(self, request: ReloadRequest | None) -> None:
        if self._redundant:
            self._reply(request, ONE_BY_ONE)
        else:
            self._waiting.append(request)
            self._load()

    def finish(self, take_up: Callable[[Scenario], None]) -> None:
        """`take_up` raises InputError before it changes anything, or not at all."""
        assert self.loaded is not None
        found, self.loaded = self.loaded.scenario, None
        try:
            if isinstance(found, InputError):
                raise found
            take_up(found)
            error = None
        except InputError as refusal:
            error = str(refusal)[:MAX_ERROR_CHARS]
            self._out.warn(f"refused a reload, and goes on with the old scenario: {error}")
        served, self._served = self._served, []
        for request in served:
            self._reply(request, error)
        self._load()

    def _load(self) -> None:
        if self._waiting and not self._served:
            self._served = list(self._waiting)
            self._waiting.clear()
            self._out.add(m.Load())

    def _reply(self, request: ReloadRequest | None, error: str | None) -> None:
        if request is not None:
            reply = Reply(request=request.request, ok=error is None, error=error)
            self._out.add(m.Publish(topics.reply_to(topics.RELOAD), reply.encode(), qos=1))
