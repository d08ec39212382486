"""Lets the nodes of one process get their shares out before they do what can follow them."""

import asyncio
import math
from collections.abc import Callable
from weakref import WeakKeyDictionary

QUIET_SECONDS = 0.004
LONGEST_WAIT_SECONDS = 1.0


class DeferredWork:
    """One for each event loop."""

    def __init__(self) -> None:
        self._waiting: list[Callable[[], None]] = []
        self._busy = False
        self._sender: int | None = None
        self._give_up = math.inf

    def note_share(self, sender: object) -> None:
        """A node that has the process to itself has nobody to wait for."""
        self._busy = self._busy or self._sender not in (None, id(sender))
        self._sender = id(sender)

    def defer(self, action: Callable[[], None]) -> None:
        """Do it once no share has gone out for a moment."""
        if not self._busy and not self._waiting:
            action()
            return
        self._waiting.append(action)
        if len(self._waiting) == 1:
            self._give_up = asyncio.get_running_loop().time() + LONGEST_WAIT_SECONDS
            self._check()

    def _check(self) -> None:
        loop = asyncio.get_running_loop()
        if self._busy and loop.time() < self._give_up:
            self._busy = False
            loop.call_later(QUIET_SECONDS, self._check)
            return
        waiting, self._waiting = self._waiting, []
        for action in waiting:
            action()


_BY_LOOP: WeakKeyDictionary[asyncio.AbstractEventLoop, DeferredWork] = WeakKeyDictionary()


def deferred_work() -> DeferredWork:
    return _BY_LOOP.setdefault(asyncio.get_running_loop(), DeferredWork())
