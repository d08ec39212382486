"""Fleets that move: trades, one-way links, and cuts that must go round a fault."""

import asyncio
import contextlib
import json
import math
import os
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from pathlib import Path

from apportion import Scenario, solve
from apportion.protocol.machine import Publish, Received
from apportion.runtime.endpoint import Endpoint
from apportion.runtime.mqtt import Connection
from apportion_broker import Broker
from apportion_orchestrator.local.cluster import with_longer_grace
from apportion_orchestrator.simulator.cluster import Cluster
from apportion_orchestrator.simulator.study import Study
from benchmarks.figures import Figure, duration
from benchmarks.instances import random_scenario, with_rounds
from benchmarks.live import TIMEOUT_SECONDS, cpu_seconds
from tests.wandering import Wanderers

ROOT = Path(__file__).parent.parent
CUT = 0.85
TURN_SECONDS, QUIET_SECONDS, REST_SECONDS = 0.2, 3.0, 60.0
TOPICS = ("status", "plan", "roster", "agent/+/share")


def sums_held(study: Study) -> Iterator[float]:
    """What all devices hold together after each move of any, from the start of trading."""
    hosts = study.cluster.agents.items()
    moves = [(when, name, share) for name, host in hosts for when, share in host.moves]
    held = {}
    for when, name, share in sorted(moves, key=lambda move: move[0]):
        held[name] = share
        if when > study.began:
            yield math.fsum(held.values())


def measure_swarm(seeds: int = 20, seconds: int = 120) -> list[Figure]:
    excess, least, most, connected = [], [], [], []
    for seed in range(seeds):
        swarm = Wanderers(20, 0.15, seed)
        study = Study(swarm.scenario, seconds, swarm.hears, loss=0.2, seed=seed)
        excess.append(swarm.excess(study.run().shares[-1]))
        parts = [held / swarm.scenario.total for held in sums_held(study)]
        least.append(min(parts))
        most.append(max(parts))
        connected += swarm.connected
    median, worst, low, over = statistics.median(excess), max(excess), min(least), max(most) - 1
    below = sum(part < 0.99 for part in least)
    lows = f"{low:.2%} (median {statistics.median(least):.2%}; {below} seeds below)"
    return [
        Figure("20 robots: time connected", f"{statistics.mean(connected):.1%}"),
        Figure("cost above the least, median", f"{median:.1e}", "", "≤ 1e-3", median <= 1e-3),
        Figure("cost above the least, worst", f"{worst:.1e}", "", "≤ 1e-2", worst <= 1e-2),
        Figure("least part of the total held", lows, "", "≥ 99%", low >= 0.99),
        Figure("most held", f"1 {over:+.0e} of the total", "", "1, to rounding", over <= 1e-12),
    ]


class Fleet:
    """A cluster on Mosquitto, seen through its topics and the orchestrator's log."""

    def __init__(self, scenario: Scenario, broker: Broker, folder: Path) -> None:
        self.scenario, self.broker, self._folder = scenario, broker, folder
        self.status, self.roster, self.shares = {"state": None}, {}, {}
        self.seen: Counter[str] = Counter()  # by topic
        self.lowering_plans, self.link_at = 0, 0.0
        self.nodes: list[subprocess.Popen] = []
        self.orchestrator: subprocess.Popen | None = None
        self._connection = Connection(Endpoint(broker.host, broker.port), "default", "benchmark")
        self._news = asyncio.Event()

    @classmethod
    @contextlib.asynccontextmanager
    async def running(
        cls, scenario: Scenario, topics: Sequence[str] = TOPICS, *, alone: str | None = None
    ) -> AsyncIterator["Fleet"]:
        """The agent `alone` has a process of its own, and the others share two."""
        names = [agent.id for agent in scenario.agents if agent.id != alone]
        groups = [*([[alone]] if alone else []), names[::2], names[1::2]]
        with Broker("mosquitto") as broker, tempfile.TemporaryDirectory() as folder:
            fleet = cls(scenario, broker, Path(folder))
            await fleet._connection.open(topics)
            reading = asyncio.create_task(fleet._connection.deliver(fleet._take))
            try:
                fleet._launch(groups)
                yield fleet
            finally:
                reading.cancel()
                fleet._connection.abort()
                for process in filter(None, [*fleet.nodes, fleet.orchestrator]):
                    process.kill()
                    process.wait()

    @property
    def log(self) -> str:
        return (self._folder / "log").read_text()

    @property
    def link_messages(self) -> int:
        return sum(count for topic, count in self.seen.items() if topic.startswith("link/"))

    def order(self, **order: object) -> None:
        for process in self.nodes:
            print(json.dumps(order), file=process.stdin, flush=True)

    def set_total(self, total: float) -> None:
        self._connection.publish(Publish("total/set", repr(total).encode()))

    async def until(self, condition: Callable[[], bool]) -> float:
        """How long that took."""
        began = time.perf_counter()
        async with asyncio.timeout(TIMEOUT_SECONDS):
            while not condition():
                self._news.clear()
                await self._news.wait()
        return time.perf_counter() - began

    async def settled(self, total: float) -> float:
        """How long it took until all agents had the exact optimum."""

        def is_settled() -> bool:
            status = self.status
            return (
                status["state"] == "settled" and status["total"] == total and not status["missing"]
            )

        seconds = await self.until(is_settled)
        best = solve(self.scenario, total=total).agents
        await self.until(
            lambda: all(abs(self.shares.get(n, -1) - best[n].share) <= 1e-6 for n in best)
        )
        return seconds

    def _launch(self, groups: list[list[str]]) -> None:
        file, url = self._folder / "scenario.json", self.broker.url
        document = self.scenario.model_dump(mode="json", exclude_unset=True)
        agents = [agent.model_dump(exclude_none=True) for agent in self.scenario.agents]
        file.write_text(json.dumps({**document, "agents": agents}))
        for names in groups:
            command = [sys.executable, "-m", "benchmarks.robots", url, *names]
            pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.DEVNULL}
            self.nodes.append(subprocess.Popen(command, cwd=ROOT, text=True, **pipes))
        command = [sys.executable, "-m", "apportion_orchestrator", "orchestrate", file]
        with (self._folder / "log").open("w") as log:
            self.orchestrator = subprocess.Popen([*command, "--broker", url], stderr=log)

    def _take(self, message: Received) -> None:
        topic, payload = message.topic, message.payload
        self.seen[topic] += 1
        if topic.startswith("link/"):
            self.link_at = time.perf_counter()
        elif topic.endswith("/share") and payload:
            self.shares[topic.split("/")[1]] = float(payload)
        elif topic == "status":
            self.status = json.loads(payload)
        elif topic == "roster":
            self.roster = json.loads(payload)
        elif topic == "plan":
            self.lowering_plans += json.loads(payload).get("only_lowers", False)
        self._news.set()


async def moving(count: int, seconds: int) -> list[Figure]:
    swarm = Wanderers(count, 1 / math.sqrt(count), 0)
    names, total = [agent.id for agent in swarm.agents], swarm.scenario.total
    async with Fleet.running(swarm.scenario, ["#"]) as fleet:

        def used() -> list[float]:
            nodes = sum(cpu_seconds(process.pid) for process in fleet.nodes)
            others = map(cpu_seconds, (fleet.orchestrator.pid, fleet.broker.pid))
            return [time.perf_counter(), fleet.link_messages, fleet.seen.total(), nodes, *others]

        def rates(before: list[float]) -> list[float]:
            took, *amounts = (now - then for now, then in zip(used(), before, strict=True))
            return [amount / took for amount in amounts]

        def excess() -> str:
            return f"{swarm.excess([fleet.shares[name] for name in names]):.1e}"

        await fleet.until(lambda: len(fleet.shares) == count and all(fleet.shares.values()))
        before, first, heard = used(), excess(), {}
        for turn in range(round(seconds / TURN_SECONDS)):
            last, heard = heard, swarm.hears(turn * TURN_SECONDS)
            fleet.order(hears={n: heard[n] for n in names if heard[n] != last.get(n)})
            await asyncio.sleep(before[0] + (turn + 1) * TURN_SECONDS - time.perf_counter())
        links, messages, nodes, orchestrator, broker = rates(before)
        figures = [
            Figure(
                f"{count} moving robots: messages a second, for each",
                f"{links / count:.1f} on links, {messages / count:.1f} in all",
            ),
            Figure("epochs begun meanwhile", f"{fleet.seen['plan'] // 2}"),
            Figure(
                "use of a core",
                f"{nodes / count:.2%} for each robot; the orchestrator {orchestrator:.0%}, "
                f"the broker {broker:.0%}",
            ),
            Figure(
                f"cost above the least, at first and after {seconds} s",
                f"{first}, {excess()}; time connected {statistics.mean(swarm.connected):.0%}",
            ),
        ]

        stopped = time.perf_counter()
        while (now := time.perf_counter()) < stopped + REST_SECONDS:
            if now > fleet.link_at + QUIET_SECONDS:
                break
            await asyncio.sleep(TURN_SECONDS)
        before = used()
        await asyncio.sleep(QUIET_SECONDS)
        links = rates(before)[0]
        ending = f"the last after {duration(max(fleet.link_at - stopped, 0))}"
        if links:
            ending = f"still {links / count:.2f} a second for each after {REST_SECONDS:g} s"
        figures.append(Figure("they stop where they are: link messages", ending))

        fleet.order(hears={n: [names[k - 1], names[k + 1 - count]] for k, n in enumerate(names)})
        took = await fleet.until(lambda: fleet.status["state"] != "settled")
        took += await fleet.settled(total)
        await asyncio.sleep(1)
        before = used()
        await asyncio.sleep(QUIET_SECONDS)
        links, _, nodes, *_ = rates(before)
        quiet = f"{links:g} link messages a second; {nodes / count:.2%} of a core for each robot"
        return [
            *figures,
            Figure("they form a ring: time to `settled`", duration(took), "", "exact", True),
            Figure("at rest at the optimum", quiet, "", "no link messages", not links),
        ]


def measure_moving(count: int = 100, seconds: int = 20) -> list[Figure]:
    return asyncio.run(moving(count, seconds))


def first_link(scenario: Scenario) -> tuple[str, str]:
    """The root, and a child of it. A live cluster plans the same tree as a simulated one."""
    cluster = Cluster(scenario)
    cluster.start(one_off=True)
    cluster.clock.run(60, until=lambda: all(host.machine.seat for host in cluster.agents.values()))
    seats = {name: host.machine.seat for name, host in cluster.agents.items()}
    return next((name, seat.children[0]) for name, seat in seats.items() if seat.parent is None)


async def cut_past(fault: str, count: int) -> tuple[float, float, bool]:
    """The times until the cut is in force and until the optimum, and whether the fault is named."""
    scenario = random_scenario(count).model_copy(update={"grace": 60.0})
    total, (root, child) = CUT * scenario.total, first_link(scenario)
    async with Fleet.running(scenario, alone=root) as fleet:
        await fleet.settled(scenario.total)
        await asyncio.sleep(0.3 + count / 100)  # for the telemetry to pass
        if fleet.roster["members"][fleet.roster["root"]] != root:
            raise RuntimeError(f"{root} is not the root")
        if fault == "a frozen root":
            fleet.nodes[0].send_signal(signal.SIGSTOP)
        else:
            fleet.order(dead=[f"link/{root}/{child}", f"link/{child}/{root}"])
            await asyncio.sleep(TURN_SECONDS)
        fleet.set_total(total)
        took = await fleet.until(lambda: math.fsum(fleet.shares.values()) <= total * (1 + 1e-9))
        if fault == "a frozen root":
            return took, math.nan, fleet.status["silent"] == [root]
        exact = took + await fleet.settled(total)
        named = {name for link in fleet.status["dead_links"] for name in link}
        return took, exact, named == {root, child}


def measure_cuts(count: int = 100, repeats: int = 3) -> Iterator[Figure]:
    for fault in ("a frozen root", "a dead link"):
        runs = [asyncio.run(cut_past(fault, count)) for _ in range(repeats)]
        took, exact, named = zip(*runs, strict=True)
        measured = (
            f"{duration(min(took))} to {duration(max(took))}; named in {sum(named)} of {repeats}"
        )
        met = max(took) <= 3 and all(named)
        yield Figure(f"{count} agents: a cut with {fault}", measured, "", "≤ 3 s, named", met)
    measured = f"{duration(min(exact))} to {duration(max(exact))}"
    yield Figure("the optimum, round the dead link", measured, "", "exact", True)


async def one_way(count: int, rounds: int | None) -> tuple[str, str, int]:
    """What the first negotiation and a new total took, and the messages that were off the ring."""
    agents, total = (plain := random_scenario(count)).agents, plain.total
    scenario = Scenario(total=total, agents=agents, topology={"directed": True, "shape": "ring"})
    scenario = scenario if rounds is None else with_rounds(scenario, rounds)
    async with Fleet.running(scenario, [*TOPICS, "link/+/+"]) as fleet:
        await fleet.until(lambda: len(fleet.roster.get("members", ())) == count)
        cold = f"{duration(await fleet.settled(total))}, {fleet.link_messages:,} messages"
        await asyncio.sleep(0.3 + count / 100)
        before = fleet.link_messages
        fleet.set_total(CUT * total)
        took = await fleet.settled(CUT * total)
        warm = f"{duration(took)}, {fleet.link_messages - before:,} messages"
    ring = {f"link/a{k}/a{(k + 1) % count}" for k in range(count)}
    astray = sum(n for t, n in fleet.seen.items() if t.startswith("link/") and t not in ring)
    return cold, warm, astray


def measure_one_way(count: int = 100) -> list[Figure]:
    cold, warm, astray = zip(*(asyncio.run(one_way(count, r)) for r in (None, 0)), strict=True)
    return [
        Figure(f"a one-way ring of {count}: the first negotiation", *cold, "exact", True),
        Figure("a new total", *warm, "exact", True),
        Figure("messages against a link, or on none", *map(str, astray), "0", not any(astray)),
    ]


async def crowded(count: int) -> list[Figure]:
    scenario = with_longer_grace(random_scenario(count))
    async with Fleet.running(scenario) as fleet:
        cold = await fleet.settled(scenario.total)
        fleet.set_total(CUT * scenario.total)
        cut = await fleet.settled(CUT * scenario.total)
        silent, dead = map(fleet.log.count, ("does not answer", "is dead"))
    load = f"load average {os.getloadavg()[0]:.1f}"
    blamed = f"{silent} agents, {dead} links; {fleet.lowering_plans} plans that only lower"
    return [
        Figure(
            f"{count:,} agents: a cold start, and a cut",
            f"{duration(cold)}, {duration(cut)}; {load}",
        ),
        Figure("suspected meanwhile", blamed, "", "no such plan", not fleet.lowering_plans),
    ]


def measure_crowd(count: int = 5000) -> list[Figure]:
    return asyncio.run(crowded(count))
