"""Replace a file so that a reader, or a power cut, finds all of the old or all of the new."""

import errno
import os
import secrets
from pathlib import Path

PRIVATE = 0o600
DRAFT_PREFIX = ".draft"


def replace(path: Path, content: bytes, *, mode: int | None = None, durable: bool = False) -> None:
    """Without a `mode`, a file keeps the one it has. `durable` waits until the disk has it.

    It is surely found under its name only after `sync_folder`.
    """
    if mode is None and path.exists():
        mode = path.stat().st_mode & 0o7777
    draft = path.with_name(f"{DRAFT_PREFIX}-{secrets.token_hex(8)}")
    # The draft is never more open than the file will be, since the content may be a secret.
    creating = 0o666 if mode is None else PRIVATE
    try:
        with open(draft, "xb", opener=lambda at, flags: os.open(at, flags, creating)) as file:
            file.write(content)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        if mode is not None:
            draft.chmod(mode)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def sync_folder(folder: Path) -> None:
    """Without this, a power cut can undo a renaming. Some file systems have no such sync."""
    if os.name == "nt":
        return
    handle = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(handle)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):
            raise
    finally:
        os.close(handle)
