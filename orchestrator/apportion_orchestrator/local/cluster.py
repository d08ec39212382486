"""Starts a broker, the nodes and the orchestrator, watches over them, and leaves nothing behind."""

import asyncio
import contextlib
import signal
from collections.abc import AsyncIterator, Callable
from types import FrameType
from typing import Self

from apportion.driver import Driver, now
from apportion.endpoint import Endpoint
from apportion.errors import ClusterError
from apportion.presence import new_incarnation
from apportion.result import ClusterResult
from apportion.scenario import Scenario
from apportion_broker import Broker
from apportion_orchestrator.local.processes import NodeProcesses
from apportion_orchestrator.local.sweep import sweep
from apportion_orchestrator.orchestrator import Orchestrator

POLL_SECONDS = 0.05


class Interrupted(ClusterError):
    """The user stopped the run."""


class LocalCluster:
    """Enter it outside any event loop. Then, inside one, enter `orchestrated`."""

    def __init__(
        self, scenario: Scenario, endpoint: Endpoint | None, cluster: str, processes: int
    ) -> None:
        """Without an `endpoint`, the cluster gets a broker of its own."""
        self.orchestrator = Orchestrator(scenario, new_incarnation(), one_off=True)
        self.endpoint = endpoint or Endpoint()
        self.name = cluster
        self._names = [entry.id for entry in scenario.agents]
        self._processes = processes
        self._broker = Broker() if endpoint is None else None
        self._nodes = NodeProcesses()
        self._signal: int | None = None
        self._cleanup = contextlib.ExitStack()
        self._news = asyncio.Event()
        self._task: asyncio.Task[None] | None = None
        self._owns_topics = False

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as cleanup:
            for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
                cleanup.callback(signal.signal, number, signal.signal(number, self._on_signal))
            if self._broker is not None:
                cleanup.enter_context(self._broker)
                self.endpoint = Endpoint(self._broker.host, self._broker.port)
            else:
                asyncio.run(sweep(self.endpoint, self.name, unless_running=True))
                cleanup.callback(self._sweep_up)
            cleanup.callback(self._nodes.stop, gently=self._broker is None)
            self._nodes.start(self._names, self._processes, self.endpoint, self.name)
            self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    @contextlib.asynccontextmanager
    async def orchestrated(self) -> AsyncIterator[None]:
        driver = Driver(
            self.orchestrator,
            self.endpoint,
            self.name,
            label="orchestrator",
            observe=self._on_event,
            persistent=False,
        )
        self._task = asyncio.create_task(driver.run())
        try:
            yield
        finally:
            driver.halt()
            await asyncio.gather(self._task, return_exceptions=True)

    async def settle(self, timeout: float, progress: Callable[[str], None]) -> ClusterResult:
        """Wait until every agent has confirmed its share, or raise ClusterError and say why not."""
        deadline = now() + timeout
        while not self._finished:
            self.check()
            if endings := self._nodes.reap():
                raise ClusterError(endings[0])
            progress(self._progress())
            if now() > deadline:
                raise ClusterError(
                    f"not settled after {timeout:g} s (--timeout): {self._progress()}"
                )
            self._news.clear()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._news.wait(), POLL_SECONDS)
        result = self.orchestrator.monitor.result()
        assert result is not None
        return result

    def check(self) -> None:
        """Raise ClusterError if the user, the broker or the orchestrator has ended the run."""
        if self._signal is not None:
            cause = "Ctrl-C" if self._signal == signal.SIGINT else signal.Signals(self._signal).name
            raise Interrupted(f"interrupted by {cause}; all processes were stopped")
        if self._broker is not None:
            self._broker.check()
        if self._task is not None and self._task.done():
            self._task.result()

    @property
    def _finished(self) -> bool:
        status = self.orchestrator.status
        return status is not None and status.state in ("settled", "short") and not status.missing

    def _progress(self) -> str:
        status, monitor = self.orchestrator.status, self.orchestrator.monitor
        count = len(self._names)
        absent = [*status.missing, *status.silent] if status else self._names
        if absent:
            names = ", ".join(absent[:3]) + (", ..." if len(absent) > 3 else "")
            return f"{count - len(absent)} of {count} nodes are up; waiting for {names}"
        return f"negotiating: {monitor.confirmed} of {count} agents have confirmed their shares"

    def _on_event(self) -> None:
        self._owns_topics = self.orchestrator.presence.live
        if self._finished:
            self._news.set()

    def _on_signal(self, number: int, _: FrameType | None) -> None:
        self._signal = number

    def _sweep_up(self) -> None:
        """If a twin won the cluster's name, the topics are its own."""
        with contextlib.suppress(ClusterError):
            asyncio.run(sweep(self.endpoint, self.name, unless_running=not self._owns_topics))
