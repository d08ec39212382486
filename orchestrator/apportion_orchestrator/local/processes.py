"""The node processes of a local cluster. They are forked, and cannot outlive their parent."""

import asyncio
import contextlib
import gc
import logging
import os
import select
import shutil
import signal
import sys
import time
import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from apportion.model.errors import ClusterError
from apportion.model.wording import some
from apportion.protocol.wire import control
from apportion.protocol.wire.codec import prepare
from apportion.runtime.endpoint import Endpoint
from apportion_node.api.drivers import node_driver, run_all

PROCESS_BYTES = 30 * 2**20
PROCESSES_PER_CORE = 64
EXIT_SECONDS = 3.0
TERMINAL_SIGNALS = (signal.SIGINT, signal.SIGQUIT, signal.SIGHUP)


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def processes_that_fit() -> int:
    """So many node processes take at most half of the memory, and leave the cores responsive."""
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with contextlib.suppress(OSError, ValueError):  # a container may allow less
        memory = min(memory, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return max(min(memory // 2 // PROCESS_BYTES, PROCESSES_PER_CORE * cores()), 1)


class NodeProcesses:
    """Start them before any event loop or thread exists. They connect once they are released.

    The parent speaks to them by closing pipes: the gate to release them, the lifeline to end them.
    Its death, however sudden, closes both.
    """

    def __init__(self) -> None:
        self._children: dict[int, Sequence[str]] = {}
        self._gate, self._lifeline = contextlib.ExitStack(), contextlib.ExitStack()

    def start(
        self,
        names: Sequence[str],
        count: int,
        endpoint: Endpoint,
        cluster: str,
        scratch: Path | None,
    ) -> None:
        """`scratch` is a folder that they remove if the parent dies before it can."""
        prepare(control.Beat, control.Plan, control.Seat, control.Report, control.Trace)
        gc.freeze()  # so that the children keep sharing the parent's pages
        sys.stdout.flush()
        sys.stderr.flush()
        gate, lifeline = _pipe(self._gate), _pipe(self._lifeline)
        try:
            for number in range(count):
                group = names[number::count]
                if (pid := os.fork()) == 0:
                    self._close_pipes()
                    _be_child(group, endpoint, cluster, gate, lifeline, scratch)
                self._children[pid] = group
        except OSError as error:
            advice = "pack the agents with --processes"
            raise ClusterError(
                f"cannot start {count} processes: {error.strerror}; {advice}"
            ) from None
        finally:
            os.close(gate)
            os.close(lifeline)

    def release(self) -> None:
        self._gate.close()

    def reap(self) -> list[str]:
        """What became of the processes that have ended since the last call."""
        endings = []
        for pid, names in list(self._children.items()):
            found, status = os.waitpid(pid, os.WNOHANG)
            if found:
                del self._children[pid]
                code = os.waitstatus_to_exitcode(status)
                how = f"was killed by signal {-code}" if code < 0 else f"exited with status {code}"
                endings.append(f"the node of {some(names, 1)} (process {pid}) {how}")
        return endings

    def stop(self, *, gently: bool) -> None:
        """`gently` lets the nodes disconnect, so that the broker publishes no wills."""
        if gently:
            self._close_pipes()
            deadline = time.monotonic() + EXIT_SECONDS
            while self._children and time.monotonic() < deadline:
                time.sleep(0.005)
                self.reap()
        for pid in self._children:
            os.kill(pid, signal.SIGKILL)
        while self._children:
            os.waitpid(self._children.popitem()[0], 0)
        self._close_pipes()

    def _close_pipes(self) -> None:
        self._lifeline.close()  # first, so that a node that was never released does not connect
        self._gate.close()


def _pipe(owner: contextlib.ExitStack) -> int:
    """A descriptor that becomes readable when `owner` is closed."""
    far_end, near_end = os.pipe()
    owner.callback(os.close, near_end)
    return far_end


def _is_closed(pipe: int) -> bool:
    return bool(select.select([pipe], [], [], 0)[0])


def _be_child(
    names: Sequence[str],
    endpoint: Endpoint,
    cluster: str,
    gate: int,
    lifeline: int,
    scratch: Path | None,
) -> NoReturn:
    async def serve() -> None:
        drivers = [
            node_driver(name, endpoint, cluster, remember=False, crowd=len(names)) for name in names
        ]

        def halt() -> None:
            loop.remove_reader(lifeline)
            for driver in drivers:
                driver.halt()

        loop = asyncio.get_running_loop()
        loop.add_reader(lifeline, halt)
        await run_all(drivers)

    status = 1
    try:
        for number in TERMINAL_SIGNALS:  # they are the parent's business
            signal.signal(number, signal.SIG_IGN)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        with contextlib.suppress(OSError):
            Path("/proc/self/comm").write_text(f"node {names[0]}")
        logging.getLogger("apportion").setLevel(logging.ERROR)
        os.read(gate, 1)
        if not _is_closed(lifeline):
            asyncio.run(serve())
        if scratch is not None and _is_closed(lifeline):
            shutil.rmtree(scratch, ignore_errors=True)
        status = 0
    except ClusterError as error:
        print(f"apportion: {error}", file=sys.stderr)
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(status)
