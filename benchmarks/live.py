"""Times a real cluster from a new total to `settled`, as an MQTT client sees it."""

import asyncio
import contextlib
import json
import os
import statistics
import time
from collections.abc import AsyncIterator, Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from apportion import Scenario
from apportion.model.result import Result
from apportion.protocol.machine import Publish
from apportion.protocol.wire import topics
from apportion.runtime.mqtt import Connection
from apportion_orchestrator.local.cluster import LocalCluster
from benchmarks.instances import require_exact

TIMEOUT_SECONDS = 300


@dataclass(frozen=True)
class Timing:
    seconds: float  # the median
    cpu_seconds: float  # of all parts meanwhile, also a median
    first: Result
    last: Result
    undisturbed: bool  # no revision but those that were asked for: nobody was taken for lost


@contextlib.contextmanager
def broker_kind(kind: str) -> Iterator[None]:
    os.environ["APPORTION_BROKER_KIND"] = kind
    try:
        yield
    finally:
        del os.environ["APPORTION_BROKER_KIND"]


def cpu_seconds(pid: int) -> float:
    tasks = Path(f"/proc/{pid}/task").iterdir()
    return sum(int((task / "schedstat").read_text().split()[0]) for task in tasks) / 1e9


def family_cpu_seconds(pid: int) -> float:
    """Of a process and all below it: here the orchestrator, the broker and the nodes."""
    lists = Path(f"/proc/{pid}/task").glob("*/children")
    children = [int(child) for file in lists for child in file.read_text().split()]
    return cpu_seconds(pid) + sum(map(family_cpu_seconds, children))


class Operator:
    def __init__(self, connection: Connection) -> None:
        self._connection, self._messages = connection, connection.messages()

    async def set_total(self, total: float, kind: str | None = None) -> float:
        topic, began = f"total/{kind}/set" if kind else "total/set", time.perf_counter()
        self._connection.publish(Publish(topic, repr(total).encode()))
        async with asyncio.timeout(TIMEOUT_SECONDS):
            while True:
                status = json.loads((await anext(self._messages)).payload)
                in_force = status.get("totals", {}).get(kind) if kind else status["total"]
                if (status["state"], in_force) == ("settled", total):
                    return time.perf_counter() - began


@contextlib.asynccontextmanager
async def operated(local: LocalCluster) -> AsyncIterator[tuple[Operator, Result]]:
    async with local.orchestrated():
        first = await local.settle(TIMEOUT_SECONDS, lambda _: None)
        connection = Connection(local.endpoint, local.name, "benchmark")
        await connection.open(["status"])
        try:
            yield Operator(connection), first
        finally:
            await connection.close()


def totals(scenario: Scenario, count: int, kind: str | None = None) -> list[float]:
    total = scenario.totals[kind] if kind else scenario.total
    return [total * (0.97 if k % 2 == 0 else 1.0) for k in range(count)]


def time_changes(
    scenario: Scenario,
    processes: int | None = None,
    repeats: int = 11,
    require: Callable[[Scenario, Result], None] = require_exact,
) -> Timing:
    """Past 100 agents, a change overlaps the telemetry of the last one.

    Of several kinds, the first one's total changes.
    """
    kind = next(iter(scenario.totals or ()), None)

    async def measure() -> Timing:
        async with operated(local) as (operator, first):
            seconds, cpu = [], []
            for total in totals(scenario, repeats, kind):
                await asyncio.sleep(min(0.15 + len(scenario.agents) / 100, 1.15))
                before = family_cpu_seconds(os.getpid())
                seconds.append(await operator.set_total(total, kind))
                cpu.append(family_cpu_seconds(os.getpid()) - before)
            last = local.orchestrator.monitor.result()
        medians = statistics.median(seconds), statistics.median(cpu)
        return Timing(*medians, first, last, last.revision == repeats + 1)

    count = processes or len(scenario.agents)
    with LocalCluster(scenario, None, "benchmark", count) as local:
        timing = asyncio.run(measure())
    require(scenario, timing.first)
    require(scenario, timing.last)
    return timing


def time_cold(
    scenario: Scenario,
    processes: int,
    repeats: int,
    require: Callable[[Scenario, Result], None] = require_exact,
) -> Timing:
    """From the first plan to `settled`, each time in a new cluster."""

    async def watch(connection: Connection) -> tuple[float, float]:
        began = None
        async for message in connection.messages():
            now = time.perf_counter(), family_cpu_seconds(os.getpid())
            if message.topic == topics.PLAN:
                began = began or now
            elif began and json.loads(message.payload)["state"] == "settled":
                return now[0] - began[0], now[1] - began[1]
        raise RuntimeError("the broker has gone")

    async def measure(local: LocalCluster) -> tuple[float, float, Result]:
        connection = Connection(local.endpoint, local.name, "stopwatch")
        await connection.open([topics.PLAN, topics.STATUS])
        watching = asyncio.create_task(watch(connection))
        try:
            async with operated(local) as (_, first):
                return *await asyncio.wait_for(watching, TIMEOUT_SECONDS), first
        finally:
            await connection.close()

    runs = []
    for _ in range(repeats):
        with LocalCluster(scenario, None, "benchmark", processes) as local:
            runs.append(asyncio.run(measure(local)))
        require(scenario, runs[-1][-1])
    seconds, cpu, results = zip(*runs, strict=True)
    medians = statistics.median(seconds), statistics.median(cpu)
    return Timing(*medians, results[0], results[-1], all(r.revision == 1 for r in results))
