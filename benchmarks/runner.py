"""Runs each part of the benchmark in a process of its own, so that none can hold up the rest."""

import contextlib
import json
import os
import signal
import sys
import tempfile
import time
import traceback
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import astuple
from pathlib import Path
from typing import NamedTuple, NoReturn

from benchmarks.figures import Figure

POLL_SECONDS = 0.2


class Part(NamedTuple):
    """It is ended after `seconds`. Parts that are not `timed` may run side by side."""

    name: str
    measure: Callable[[], Iterable[Figure]]
    seconds: float
    timed: bool = True


class Run:
    """A part's process, and all that it starts."""

    def __init__(self, part: Part) -> None:
        self.part, self.figures = part, None
        self._folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        self._rows = Path(self._folder.name, "rows")
        self._rows.touch()
        self._began = time.monotonic()
        sys.stdout.flush()
        self._pid = os.fork()
        if self._pid == 0:
            self._measure()
        os.setpgid(self._pid, self._pid)

    def poll(self) -> None:
        """Set `figures` once it is over. Those from before a failure count."""
        took = time.monotonic() - self._began
        ended = os.waitid(os.P_PID, self._pid, os.WEXITED | os.WNOHANG | os.WNOWAIT)
        if ended is None and took < self.part.seconds:
            return
        figures = [Figure(*json.loads(line)) for line in self._rows.read_text().split("\n")[:-1]]
        self.stop()
        if ended is None:
            figures.append(self._miss(f"not done after {self.part.seconds:g} s"))
        elif ended.si_status:
            figures.append(self._miss(f"its process ended with status {ended.si_status}"))
        self.figures = figures
        print(f"{self.part.name}: {took:.0f} s", file=sys.stderr)

    def stop(self) -> None:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self._pid, signal.SIGKILL)
        os.waitpid(self._pid, 0)
        self._folder.cleanup()

    def _miss(self, why: str) -> Figure:
        return Figure(self.part.name, why, "", "runs to its end", False)

    def _measure(self) -> NoReturn:
        def keep(figure: Figure) -> None:
            with self._rows.open("a") as rows:
                print(json.dumps(astuple(figure), default=bool), file=rows)  # numpy's booleans

        status = 1
        try:
            os.setpgid(0, 0)
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            os.environ["TMPDIR"] = tempfile.tempdir = self._folder.name
            try:
                for figure in self.part.measure():
                    keep(figure)
            except Exception as error:
                traceback.print_exc()
                why = " ".join(f"{type(error).__name__}: {error}".replace("|", "/").split())
                keep(self._miss(f"failed with {why[:200]}"))
            status = 0
        finally:
            os._exit(status)


def run_parts(parts: Sequence[Part], cores: int) -> Iterator[list[Figure]]:
    """Each part's figures, in their order. Timed parts run last, each alone on the machine."""
    waiting = sorted(range(len(parts)), key=lambda k: parts[k].timed)  # so that no core idles
    runs: dict[int, Run] = {}

    def running() -> list[Run]:
        return [run for run in runs.values() if run.figures is None]

    try:
        for k in range(len(parts)):
            while k not in runs or runs[k].figures is None:
                busy = [run.part for run in running()]
                if waiting and (not busy or _fit([*busy, parts[waiting[0]]], cores)):
                    place = waiting.pop(0)
                    runs[place] = Run(parts[place])
                else:
                    time.sleep(POLL_SECONDS)
                    for run in running():
                        run.poll()
            yield runs[k].figures
    finally:
        for run in running():
            run.stop()


def _fit(parts: Sequence[Part], cores: int) -> bool:
    return len(parts) <= cores and not any(part.timed for part in parts)
