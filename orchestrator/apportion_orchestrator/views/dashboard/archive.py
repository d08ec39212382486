"""Keeps the page's timelines and log in SQLite, so that they outlast a restart.

This is a stored format: any change to it takes a new `VERSION`. A row is a timeline's slot, so the
file holds no more than the timelines do. A file that could not be read is never written to.
"""

import json
import logging
import sqlite3
import zlib
from collections.abc import Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from apportion_orchestrator.views.dashboard.timeline import RANGES, Slot

VERSION = 1
APPLICATION_ID = 0x41707068
MAX_BYTES = 128 * 2**20
LOCK_SECONDS = 1.0  # for the last dashboard to let go

_SCHEMA = (
    f"PRAGMA application_id = {APPLICATION_ID}",
    f"PRAGMA user_version = {VERSION}",
    "CREATE TABLE slots (timeline TEXT, span INT, time REAL, names BLOB, data BLOB, "
    "PRIMARY KEY (timeline, span, time))",
    "CREATE TABLE page (id INTEGER PRIMARY KEY, data BLOB)",
)
_CAUSES = {
    "SQLITE_BUSY": "it is locked, probably by another dashboard",
    "SQLITE_FULL": f"the disk is full, or the file has reached {MAX_BYTES // 2**20} MiB",
    "SQLITE_CANTOPEN": "it cannot be opened for writing",
    "SQLITE_READONLY": "it is not writable",
}
_DAMAGED = "it is damaged, or no history; move it away to begin a new one"

_log = logging.getLogger("apportion.dashboard")


class Past(NamedTuple):
    """`slots` are by timeline and range. Nothing in it changes later, so any thread may read it."""

    slots: Mapping[tuple[str, int], Sequence[Slot]]
    looked_at: float
    set_back: float
    log: Sequence[tuple[float, str, str]]


class Archive:
    """It raises nothing: `trouble` says why the history is not kept. One call at a time."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.trouble: str | None = None
        self._database: sqlite3.Connection | None = None
        self._written: dict[tuple[str, int, float], Slot] = {}

    def open(self) -> Past | None:
        """The lock is held until `close`, so that two dashboards cannot mix their histories."""
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self._database = sqlite3.connect(self.path, LOCK_SECONDS, check_same_thread=False)
            return self._read(self._database)
        except (OSError, sqlite3.Error, zlib.error, ValueError, TypeError, _NewerError) as error:
            self.close()
            self._fail(error, "The history is not kept in this run, and the file stays as it is")
            return None

    def save(self, past: Past) -> None:
        """All or nothing. What a failed save lacks is in the next one."""
        if (database := self._database) is None:
            return
        slots = {(*key, s.first_time): s for key, kept in past.slots.items() for s in kept}
        new = [(*key, *_packed(s)) for key, s in slots.items() if self._written.get(key) is not s]
        try:
            with database:
                gone = self._written.keys() - slots.keys()
                database.executemany("DELETE FROM slots WHERE (timeline,span,time) = (?,?,?)", gone)
                database.executemany("REPLACE INTO slots VALUES (?,?,?,?,?)", new)
                database.execute("REPLACE INTO page VALUES (1, ?)", [_zipped(past[1:])])
        except sqlite3.Error as error:
            self._fail(error, "The newest history is not kept until it can be written again")
        else:
            self._written, self.trouble = slots, None

    def close(self) -> None:
        if self._database is not None:
            self._database.close()
            self._database = None

    def _read(self, database: sqlite3.Connection) -> Past | None:
        def pragma(text: str) -> object:
            return database.execute(f"PRAGMA {text}").fetchone()[0]

        pragma("locking_mode = EXCLUSIVE")
        with database:
            database.execute("BEGIN EXCLUSIVE")
            marks = pragma("application_id"), pragma("user_version")
            if marks == (0, 0) and not database.execute("SELECT 1 FROM sqlite_master").fetchall():
                for statement in _SCHEMA:
                    database.execute(statement)
            elif marks[0] == APPLICATION_ID and marks[1] != VERSION:
                raise _NewerError(marks[1])
            elif marks[0] != APPLICATION_ID or pragma("quick_check") != "ok":
                raise ValueError
        pragma(f"max_page_count = {MAX_BYTES // int(str(pragma('page_size')))}")
        slots: dict[tuple[str, int], list[Slot]] = {}
        for name, span, time, *blobs in database.execute("SELECT * FROM slots ORDER BY time"):
            if span not in RANGES or (slot := _unpacked(*blobs)).first_time != time:
                raise ValueError
            slots.setdefault((name, span), []).append(slot)
            self._written[name, span, time] = slot
        for (data,) in database.execute("SELECT data FROM page").fetchall():
            looked_at, set_back, log = json.loads(zlib.decompress(data))
            return Past(slots, float(looked_at), float(set_back), [tuple(each) for each in log])
        return None

    def _fail(self, error: Exception, consequence: str) -> None:
        if isinstance(error, _NewerError):
            cause = f"it is of version {error}, and this release reads {VERSION}; upgrade Apportion"
        elif isinstance(error, OSError):
            cause = f"its folder cannot be made: {str(error.strerror).lower()}"
        elif isinstance(error, sqlite3.OperationalError):
            cause = _CAUSES.get(error.sqlite_errorname, str(error))
        else:
            cause = _DAMAGED
        if (trouble := f"{self.path}: {cause}. {consequence}.") != self.trouble:
            self.trouble = trouble
            _log.warning("%s", trouble)


class _NewerError(Exception):
    pass


def _zipped(document: object) -> bytes:
    """Compression also gives each value a checksum, which SQLite does not."""
    return zlib.compress(json.dumps(document).encode())


def _packed(slot: Slot) -> tuple[bytes, bytes]:
    numbers = np.concatenate([slot[:2], *slot[3:]], dtype="<f8")
    return _zipped(list(slot.places)), zlib.compress(numbers.tobytes())


def _unpacked(names: bytes, data: bytes) -> Slot:
    places, numbers = _places(names), np.frombuffer(zlib.decompress(data), "<f8")
    first_time, last_time = numbers[:2].tolist()
    last, low, high, ever, first = numbers[2:].reshape(5, len(places))
    return Slot(first_time, last_time, places, last, low, high, ever > 0, first > 0)


@lru_cache(maxsize=8)
def _places(names: bytes) -> dict[str, int]:
    return {name: k for k, name in enumerate(json.loads(zlib.decompress(names)))}
