"""A part's memory on disk: one small JSON file, replaced atomically."""

import asyncio
import contextlib
import os
import re
import threading
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeVar

from apportion.files import atomic
from apportion.model.errors import InputError
from apportion.model.names import key_of
from apportion.protocol.machine import Save
from apportion.protocol.wire.codec import Dropped, decode
from apportion.protocol.wire.stored import Memory

SAVE_SECONDS = 5.0

_HELD = re.compile(rb'"held":(?!\{)')  # and not the changes of a kind with that name

_M = TypeVar("_M", bound=Memory)
_T = TypeVar("_T")


class StateFile:
    def __init__(self, folder: Path, cluster: str, part: str) -> None:
        self.path = folder / f"{key_of(cluster)}.{part}.json"
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            cause = "it is not a folder" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(f"{folder}: cannot keep state there: {cause}") from None
        if not os.access(folder, os.W_OK):
            raise InputError(f"{folder}: cannot keep state there: it is not writable")

    def read(self, kind: type[_M]) -> _M | None:
        try:
            return decode(kind, self.path.read_bytes())
        except Dropped as error:
            advice = "Move it away to start without the live changes that it holds"
            raise InputError(f"{self.path}: cannot be read as state: {error}. {advice}") from None
        except FileNotFoundError:
            return None
        except OSError as error:
            raise InputError(f"{self.path}: {error.strerror}") from None

    def write(self, payload: bytes, then: Callable[[], object] = lambda: None) -> None:
        """Only the owner can read the file, which may hold a cost. `then` follows the renaming."""
        atomic.replace(self.path, payload, mode=atomic.PRIVATE, durable=True)
        then()
        atomic.sync_folder(self.path.parent)

    def void(self, *, durable: bool = False) -> bool:
        """Make the held share unreadable, and return whether that has worked.

        Its key is overwritten in place by one that no release reads. That needs neither free space
        nor a writable folder, and unless it is to be `durable`, no sync.
        """
        try:
            with contextlib.suppress(FileNotFoundError), self.path.open("r+b", buffering=0) as file:
                if found := list(_HELD.finditer(file.read())):
                    file.seek(found[-1].start())
                    file.write(b'"void":')
                if durable:
                    os.fsync(file.fileno())
            if durable:
                atomic.sync_folder(self.path.parent)
        except OSError:
            return False
        return True


class StateWriter:
    """Carries out saves on other threads, one at a time. Of those that wait, the last is enough."""

    def __init__(self, file: StateFile, answer: Callable[[Save, str | None, bool], None]) -> None:
        """`answer` is told of each write: its error, and whether the file is voided."""
        self._file, self._answer = file, answer
        self._next: Save | None = None
        self._voiding: set[asyncio.Future[bool]] = set()
        self._task: asyncio.Task[None] | None = None

    def save(self, save: Save) -> None:
        if save.void:  # it does not wait for a write that is under way
            self._voiding.add(on_a_thread(self._file.void))
        self._next = replace(save, void=save.void or bool(self._next and self._next.void))
        if self._task is None or self._task.done():
            self._task = asyncio.create_task(self._work())

    async def close(self) -> None:
        if self._task is not None:
            await asyncio.wait([self._task], timeout=SAVE_SECONDS)
            self._task.cancel()

    async def _work(self) -> None:
        while (save := self._next) is not None:
            if self._voiding:  # or it might strike the new share out
                await self._outwait(self._voiding.pop(), save)
                continue
            self._next = None
            error, voided = await self._outwait(on_a_thread(partial(self._write, save)), save)
            self._answer(save, error, voided)

    async def _outwait(self, job: asyncio.Future[_T], save: Save) -> _T:
        """A disk that hangs has failed, for as long as it does."""
        while not (await asyncio.wait([job], timeout=SAVE_SECONDS))[0]:
            self._answer(self._next or save, f"{self._file.path}: the disk does not answer", False)
        return job.result()

    def _write(self, save: Save) -> tuple[str | None, bool]:
        def void_if_overtaken() -> None:
            if (later := self._next) is not None and later.void:
                self._file.void()

        try:
            self._file.write(save.payload, void_if_overtaken)
        except OSError as error:
            return f"{self._file.path}: {error.strerror}", save.void and self._file.void(
                durable=True
            )
        return None, False


def on_a_thread(work: Callable[[], _T]) -> asyncio.Future[_T]:
    """Not in the loop's pool, where slow disks would hold up connections, and the exit."""
    job: Future[_T] = Future()
    job.set_running_or_notify_cancel()

    def run() -> None:
        try:
            job.set_result(work())
        except BaseException as error:
            job.set_exception(error)

    threading.Thread(target=run, name="apportion state", daemon=True).start()
    return asyncio.wrap_future(job)
