"""A part's memory, kept both in the broker and on disk, so that losing either loses nothing."""

import hashlib
import json
from typing import Any, Generic, TypeVar

from pydantic import BaseModel

from apportion.protocol.machine import Outbox, Received, Save, Saved
from apportion.protocol.wire.codec import decode
from apportion.protocol.wire.stored import Memory

_M = TypeVar("_M", bound=Memory)


def fingerprint(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def digest_of(source: object, exclude: dict[str, Any] | None = None) -> str:
    """Names a model or a plain value. Defaults are left out, so that a release may add keys."""
    if isinstance(source, BaseModel):
        source = source.model_dump(exclude=exclude, exclude_defaults=True)
    return fingerprint(json.dumps(source, sort_keys=True).encode())


class StateStore(Generic[_M]):
    """Holds the latest copy of a part's memory. One whose serial is 0 has nothing to share."""

    def __init__(
        self, latest: _M, topic: str, writer: str, out: Outbox, *, shared: bool, disk: bool
    ) -> None:
        """`writer` is our incarnation. What is not `shared` is neither saved nor published."""
        self.latest, self.topic, self.shared = latest, topic, shared
        self.disk = disk and shared
        self.saves = self.answered = 0  # tokens: of the latest save, and of the latest answer
        self.error: str | None = None  # why the last save failed
        self.voiding = False  # the file may have a held share that is too high
        self.found: _M | None = None  # what the broker had retained when this connection began
        self.stored = latest.serial  # the serial that an up-to-date broker would have had then
        self._writer, self._out = writer, out
        self._written = True

    def connected(self) -> None:
        """The broker may have kept nothing."""
        self.found, self.stored, self._written = None, self.latest.serial, False

    def offer(self, message: Received) -> bool:
        """Take the broker's copy if it is later than ours.

        A process that found less than its forerunner wrote counts from less. So once it has
        changed its memory, a higher serial from a forerunner is an old copy, for ours to outrank.
        """
        memory = decode(type(self.latest), message.payload)
        ours = self.latest.writer == self._writer
        by_forerunner = memory.writer is not None and memory.writer < self._writer
        if ours and by_forerunner and memory.serial >= self.latest.serial:
            self.latest = self.latest.model_copy(update={"serial": memory.serial + 1})
            self._written = False
            return False
        if message.retained:
            self.found = memory
        if memory.serial <= self.latest.serial:
            return False
        local = {name: getattr(self.latest, name) for name in memory.LOCAL}
        self.latest, self._written = memory.model_copy(update=local), False
        return True

    def update(self, **fields: object) -> None:
        """Change the memory. It is stored by the next `write`."""
        if self._differs(fields):
            change = {**fields, "serial": self.latest.serial + 1, "writer": self._writer}
            self.latest = self.latest.model_copy(update=change)
            self._written = False

    def note(self, **fields: object) -> None:
        """Change local fields, and begin to save them."""
        if self._differs(fields):
            self.latest = self.latest.model_copy(update=fields)
            self._save()

    def write(self, *, anyway: bool = False) -> None:
        """Call it only once the part is live: until then it may be a twin."""
        if self.shared and self.latest.serial and (anyway or not self._written):
            self._save()
            public = self.latest.model_copy(update=dict.fromkeys(self.latest.LOCAL))
            self._out.retain(self.topic, public)
        self._written = True

    def on_saved(self, saved: Saved, now: float) -> None:
        if saved.error is not None:
            self._out.warn_rarely("save", f"cannot save the state: {saved.error}", now)
        elif self.error is not None:
            self._out.info("the state is saved again")
        self.answered, self.error = max(self.answered, saved.token), saved.error

    def retry(self) -> None:
        """Call it now and then."""
        if self.error is not None and self.answered == self.saves:
            self._save()

    def _save(self) -> None:
        if self.disk:
            self.saves += 1
            self._out.add(Save(self.latest.encode(), token=self.saves, void=self.voiding))

    def _differs(self, fields: dict[str, object]) -> bool:
        return any(getattr(self.latest, name) != value for name, value in fields.items())
