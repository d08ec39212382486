"""Gives shares to a user's program, as `apportion node --exec` does."""

import contextlib
import os
import shutil
import signal
import stat
import subprocess
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from apportion.model.device import share_text
from apportion.model.errors import InputError
from apportion.model.shares import Share, Shares
from apportion.model.wording import quote
from apportion.runtime.driver import now
from apportion_node.device.callback import NotTaken

LEAST_PATIENCE_SECONDS = 10.0
TERM_SECONDS = 1.0
POLL_SECONDS = 0.002

# Leads the program's process group, and kills it when its input ends. That happens when the node
# dies, however it dies, so no old call can move the device behind the back of the next node.
_WARDEN = ("/bin/sh", "-c", "trap '' TERM HUP; read -r _; kill -s KILL 0")


class ExecProgram:
    """Runs a command with a share as its last argument, or with one `kind=share` for each kind.

    Raises NotTaken unless it exits with 0.
    """

    def __init__(self, command: Sequence[str]) -> None:
        if not command or not command[0]:
            raise InputError("--exec: give the program to run, and any arguments after it")
        if shutil.which(command[0]) is None:
            raise InputError(f"--exec: {quote(command[0])} {_why_missing(command[0])}")
        self.grace = 0.0
        self._command = list(command)
        self._last: Share | None = None

    def make_way_for(self, share: Share) -> None:
        """The node has ended, so a call with any other share is not waited for."""
        self._last = share

    def __call__(self, share: float | Mapping[str, float]) -> None:
        if isinstance(share, Mapping):
            command = [*self._command, *(f"{k}={share_text(n)}" for k, n in share.items())]
        else:
            command = [*self._command, share_text(share)]
        try:
            with _process_group() as group:
                self._run(command, share, group)
        except OSError as error:
            raise NotTaken(f"cannot run {quote(command[0])}: {error.strerror}") from None

    def _is_in_the_way(self, share: float | Mapping[str, float]) -> bool:
        """With kinds, the way to the last share may lead through a lower one."""
        if isinstance(last := self._last, Shares) and isinstance(share, Mapping):
            return any(amount > last.get(kind, 0.0) for kind, amount in share.items())
        return last not in (None, share)

    def _run(self, command: list[str], share: float | Mapping[str, float], group: int) -> None:
        name, began = f"{command[0]} ... {' '.join(command[len(self._command) :])}", now()
        patience = max(2 * self.grace, LEAST_PATIENCE_SECONDS)
        child = subprocess.Popen(command, stdin=subprocess.DEVNULL, process_group=group)
        while (status := child.poll()) is None:
            if (spent := now() - began) > patience or self._is_in_the_way(share):
                os.killpg(group, signal.SIGTERM)
                with contextlib.suppress(subprocess.TimeoutExpired):
                    child.wait(TERM_SECONDS)
                child.kill()  # it may have left the group
                child.wait()
                raise NotTaken(f"`{name}` was ended after {spent:.0f} s")
            time.sleep(min(max(spent / 20, POLL_SECONDS), 0.05))
        if status:
            how = f"exited with {status}" if status > 0 else f"was killed by signal {-status}"
            raise NotTaken(f"`{name}` {how}")


@contextlib.contextmanager
def _process_group() -> Iterator[int]:
    """A group whose processes are all killed if the block fails, or if this process dies in it."""
    with subprocess.Popen(_WARDEN, stdin=subprocess.PIPE, process_group=0) as warden:
        try:
            yield warden.pid
        except BaseException:
            os.killpg(warden.pid, signal.SIGKILL)
            raise
        warden.kill()  # alone: what a call that succeeded leaves running is meant to stay


def _why_missing(name: str) -> str:
    try:
        mode = Path(name).stat().st_mode
    except PermissionError:
        return "is in a folder that this user may not open"
    except OSError:
        quoted = "; no shell splits it, so leave out the quotes around its arguments"
        return f"was not found{quoted if ' ' in name else ''}"
    if stat.S_ISDIR(mode):
        return "is a folder, not a program"
    if os.sep not in name:
        return f"is not on PATH; for the file in this folder write ./{name}"
    return "is not executable; use chmod +x, or put its interpreter before it"
