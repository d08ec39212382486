"""Starts a broker, the nodes and the orchestrator, watches over them, and leaves nothing behind."""

import asyncio
import contextlib
import signal
import tempfile
from collections.abc import AsyncIterator, Callable, Iterator
from dataclasses import replace
from pathlib import Path
from types import FrameType
from typing import Self

from apportion.model.errors import ClusterError
from apportion.model.result import Result
from apportion.model.scenario import Scenario
from apportion.model.wording import some
from apportion.protocol.presence import new_incarnation
from apportion.runtime.driver import Driver, now
from apportion.runtime.endpoint import Endpoint
from apportion.runtime.mqtt import BrokerError
from apportion_broker import Broker
from apportion_orchestrator.client.trading import RestWatch
from apportion_orchestrator.control.orchestrator import Orchestrator
from apportion_orchestrator.local.processes import TERMINAL_SIGNALS, NodeProcesses, cores
from apportion_orchestrator.local.sweep import name_taken, sweep

POLL_SECONDS = 0.05
BROKER_EXIT_SECONDS = 0.5
GRACE_SECONDS_PER_AGENT_ON_A_CORE = 0.5
LONGEST_GRACE_SECONDS = 120.0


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
        self._scenario, self._replicator = scenario, scenario.replicator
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
            for number in (*TERMINAL_SIGNALS, signal.SIGTERM):
                if number == signal.SIGHUP and signal.getsignal(number) == signal.SIG_IGN:
                    continue  # under nohup
                cleanup.callback(signal.signal, number, signal.signal(number, self._on_signal))
            scratch = None
            if self._broker is not None:
                scratch = cleanup.enter_context(_scratch_folder())
                cleanup.enter_context(self._broker)
                self.endpoint = Endpoint(self._broker.host, self._broker.port)
            else:
                asyncio.run(self._make_room())
                cleanup.callback(self._sweep_up)
            cleanup.callback(self._nodes.stop, gently=self._broker is None)
            self._nodes.start(self._names, self._processes, self.endpoint, self.name, scratch)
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
            keep_trying=False,
        )
        self._task = asyncio.create_task(driver.run())
        try:
            yield
        finally:
            driver.halt()
            await asyncio.gather(self._task, return_exceptions=True)

    async def settle(self, timeout: float, progress: Callable[[str], None]) -> Result:
        """Wait until every agent has confirmed its share, or raise ClusterError and say why not.

        Trades that cannot end in a negotiation are followed until they rest, or the time is up.
        """
        began, watch = now(), RestWatch(self._scenario, self.orchestrator.monitor, timeout)
        while not self._finished and not watch.has_come_to_rest(now()):
            await self.check()
            if now() - began > timeout:
                if watch.trading:
                    break
                raise ClusterError(self._why_late(timeout))
            progress(f"{now() - began:.0f} s, {self._progress()}")
            self._news.clear()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._news.wait(), POLL_SECONDS)
        result = self.orchestrator.monitor.result()
        assert result is not None
        return replace(result, kept_out=self.orchestrator.membership.kept_out)

    async def keep_up(self, tell: Callable[[str], None]) -> None:
        """Go on until the user ends the run. A node that ends is now a loss like any other."""
        with contextlib.suppress(Interrupted):
            while True:
                await self.check(on_ending=tell)
                await asyncio.sleep(POLL_SECONDS)

    async def _make_room(self) -> None:
        """Clear what earlier runs left. That can take seconds, which the user may cut short."""
        sweeping = asyncio.create_task(sweep(self.endpoint, self.name, unless_running=True))
        while not sweeping.done():
            self._check_signal()
            await asyncio.wait([sweeping], timeout=POLL_SECONDS)
        sweeping.result()

    async def check(self, on_ending: Callable[[str], None] | None = None) -> None:
        """Raise ClusterError if the user, the broker, the orchestrator or a node ended the run."""
        endings = self._nodes.reap()
        self._check_signal()  # before the nodes, which a signal to the whole group ends too
        if self._broker is not None:
            self._broker.check()
        if self._task is not None and self._task.done():
            error = self._task.exception()
            if type(error) is ClusterError:  # the orchestrator stops itself only for a twin
                raise name_taken(self.endpoint, self.name)
            if self._broker is not None and isinstance(error, BrokerError):
                deadline = now() + BROKER_EXIT_SECONDS
                while now() < deadline:  # a dying broker drops its clients before it has a status
                    await asyncio.sleep(POLL_SECONDS)
                    self._broker.check()
                raise ClusterError(f"the broker ({self._broker.kind}) does not serve: {error}")
            self._task.result()
        for ending in endings:
            if on_ending is None:
                raise ClusterError(f"{ending}; the run was stopped")
            on_ending(ending)

    def _check_signal(self) -> None:
        if self._signal is not None:
            cause = "Ctrl-C" if self._signal == signal.SIGINT else signal.Signals(self._signal).name
            raise Interrupted(f"interrupted by {cause}; all processes were stopped")

    @property
    def _finished(self) -> bool:
        status = self.orchestrator.status
        return status is not None and status.state in ("settled", "short") and not status.missing

    @property
    def _absent(self) -> list[str]:
        status = self.orchestrator.status
        return [*status.missing, *status.silent] if status else self._names

    def _progress(self) -> str:
        count, confirmed = len(self._names), self.orchestrator.monitor.confirmed
        if absent := self._absent:
            names = some(absent, 3)
            return f"{count - len(absent)} of {count} nodes are up; waiting for {names}"
        if self.orchestrator.monitor.state == "trading":
            return "trading"
        return f"negotiating: {confirmed} of {count} agents have confirmed their shares"

    def _why_late(self, timeout: float) -> str:
        text = f"not settled after {timeout:g} s (--timeout); {self._progress()}"
        replicator = self._replicator
        slow = replicator.step != "auto" and replicator.rounds and not replicator.drives_shares
        if slow and not self._absent:
            text += (
                f". A fixed step takes all {self._replicator.rounds:,} rounds of the replicator: "
                "give it more time, fewer rounds or `step: auto`"
            )
        return text

    def _on_event(self) -> None:
        self._owns_topics = self.orchestrator.presence.live
        if self._owns_topics:  # no sooner, or the nodes might oust those of the name's owner
            self._nodes.release()
        if self._finished:
            self._news.set()

    def _on_signal(self, number: int, _: FrameType | None) -> None:
        self._signal = number

    def _sweep_up(self) -> None:
        """If a twin won the cluster's name, the topics are its own."""
        with contextlib.suppress(ClusterError):
            asyncio.run(sweep(self.endpoint, self.name, unless_running=not self._owns_topics))


def with_longer_grace(scenario: Scenario) -> Scenario:
    """Nodes that queue for a core are slow, not lost. A crash shows in its process instead."""
    crowd = len(scenario.agents) / cores()
    grace = min(crowd * GRACE_SECONDS_PER_AGENT_ON_A_CORE, LONGEST_GRACE_SECONDS)
    return scenario.model_copy(update={"grace": max(scenario.grace, grace)})


@contextlib.contextmanager
def _scratch_folder() -> Iterator[Path]:
    """One folder for all temporary files made meanwhile, so that others know what to remove."""
    try:
        folder = tempfile.TemporaryDirectory(prefix="apportion-", ignore_cleanup_errors=True)
    except OSError as error:
        raise ClusterError(f"cannot make a temporary folder: {error}") from None
    with folder as name:
        usual, tempfile.tempdir = tempfile.tempdir, name
        try:
            yield Path(name)
        finally:
            tempfile.tempdir = usual
