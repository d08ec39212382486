"""A part's memory on disk: one small JSON file, replaced atomically."""

import contextlib
import os
import tempfile
from pathlib import Path
from typing import TypeVar

from apportion.errors import InputError
from apportion.names import key_of
from apportion.wire.codec import Dropped, decode
from apportion.wire.control import Memory

_M = TypeVar("_M", bound=Memory)


class Store:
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

    def write(self, payload: bytes) -> None:
        """Only the owner can read the file, which may hold a cost."""
        handle, name = tempfile.mkstemp(".tmp", f"{self.path.name}.", self.path.parent)
        draft = Path(name)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(payload)
                file.flush()
                os.fsync(handle)
            draft.replace(self.path)
        finally:
            draft.unlink(missing_ok=True)
        with contextlib.suppress(OSError):  # not every system can sync a folder
            folder = os.open(self.path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)  # or a power cut could undo the renaming
            finally:
                os.close(folder)
