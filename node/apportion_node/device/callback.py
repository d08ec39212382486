"""Gives shares to a user's function, on a thread of its own."""

import asyncio
import inspect
import logging
import math
import queue
import threading
from collections.abc import Awaitable, Callable
from typing import Any

from apportion.model.shares import Share, by_kind, higher, lower, step_to
from apportion.runtime.driver import REPEAT_LOG_SECONDS, now

OnShare = Callable[[Any], object]
"""Takes a number, or for an agent with kinds, a dict by kind."""

LAST_CALL_SECONDS = 30.0

_log = logging.getLogger("apportion")


class NotTaken(Exception):
    """A call failed, for a reason that needs no traceback."""


class CallbackThread:
    """Makes one call at a time. A slow one never stops the heartbeats."""

    def __init__(self, name: str, on_share: OnShare | None, done: Callable[[bool], None]) -> None:
        self.share: Share | None = None
        self._span: tuple[Share, Share] | None = None  # that the device is within
        self.loop: asyncio.AbstractEventLoop | None = None  # runs an async `on_share`
        self._name, self._on_share, self._done = name, on_share, done
        self._shares: queue.SimpleQueue[tuple[Share, bool]] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._serve, name="apportion share", daemon=True)
        self._failing = False
        self._quiet_until = -math.inf

    def start(self) -> None:
        self._thread.start()

    def give(self, share: Share) -> None:
        self._shares.put((share, False))

    def finish(self, fallback: Share) -> None:
        """However the node ended, even in the middle of a slow call, end on the fallback."""
        self._shares.put((fallback, True))
        self._thread.join(LAST_CALL_SECONDS)
        if self._thread.is_alive():
            _log.error("%s: the last call does not end, so the fallback is not taken", self._name)
        elif self._failing:
            _log.error("%s: the last call failed, so the fallback is not taken", self._name)

    def refuse_to_be_blocked(self) -> None:
        """Raise if the caller's thread is one that shares need in order to arrive."""
        try:
            loop = asyncio.get_running_loop()
        except RuntimeError:
            loop = None
        if loop is not None and loop is self.loop:
            raise RuntimeError("wait() would block the event loop; await wait_async() instead")
        if threading.current_thread() is self._thread:
            raise RuntimeError("wait() inside on_share would wait for itself")

    def _serve(self) -> None:
        while True:
            share, last = self._shares.get()
            if last:
                break
            self._apply(share)
            self._done(not self._failing)
        if self._failing or self.share not in (None, share):
            if self._span and (step := step_to(share, *self._span)) != share:
                self._apply(step)
                if self._failing:
                    return
            self._apply(share)

    def _apply(self, share: Share) -> None:
        least, most = self._span or (0.0, share)
        self._span = lower(least, share), higher(most, share)
        try:
            outcome = self._on_share(by_kind(share) or share) if self._on_share else None
            if inspect.isawaitable(outcome):
                self._await(outcome)
            self.share, self._span, self._failing = share, (share, share), False
        except BaseException as error:  # even SystemExit, which would end only this thread
            if not self._failing or now() >= self._quiet_until:
                self._quiet_until = now() + REPEAT_LOG_SECONDS
                if isinstance(error, NotTaken):
                    _log.error("%s: %s, so the share is not taken", self._name, error)
                else:
                    _log.exception(
                        "%s: on_share(%s) failed, so it is not taken", self._name, f"{share:g}"
                    )
            self._failing = True

    def _await(self, outcome: Awaitable[object]) -> None:
        async def finish() -> None:
            await outcome

        if self.loop is None:
            asyncio.run(finish())
        else:
            asyncio.run_coroutine_threadsafe(finish(), self.loop).result()
