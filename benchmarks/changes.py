"""How fast a cluster answers a change, beside the first release and beside a central controller."""

import asyncio
import statistics
import sys
import tempfile
import time
from collections.abc import Awaitable, Callable, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

from apportion import Agent, Polynomial, Scenario
from apportion_broker import Broker
from apportion_orchestrator.local.cluster import with_longer_grace
from apportion_orchestrator.simulator.cluster import Cluster
from benchmarks.central import time_central
from benchmarks.figures import Figure, duration
from benchmarks.instances import random_scenario
from benchmarks.launched import Course, Launched
from benchmarks.live import totals
from tests.releases import RELEASES, installed

OURS = (sys.executable, "-m", "apportion_orchestrator")
REPEATS = 7
PAUSE_SECONDS = 0.15

_T = TypeVar("_T")


class Times(NamedTuple):
    """Medians, in seconds."""

    last_share: float
    settled: float
    agent: float
    join: float
    leave: float


def on_a_cluster(
    command: Sequence[str], scenario: Scenario, act: Callable[[Launched], Awaitable[_T]]
) -> _T:
    async def run() -> _T:
        async with Launched(command, scenario, broker, Path(folder)).running() as cluster:
            return await act(cluster)

    with Broker("mosquitto") as broker, tempfile.TemporaryDirectory() as folder:
        return asyncio.run(run())


async def new_totals(cluster: Launched, repeats: int, pause: float) -> list[Course]:
    courses = []
    for total in totals(cluster.scenario, repeats):
        await asyncio.sleep(pause)
        courses.append(await cluster.set_total(total))
    return courses


async def all_changes(cluster: Launched, repeats: int, pause: float) -> Times:
    courses = await new_totals(cluster, repeats, pause)
    *others, last = cluster.scenario.agents  # a leaf, with the longest path to the root
    limits, joins, leaves = [], [], []
    for repeat in range(repeats):
        await asyncio.sleep(pause)
        last = last.model_copy(update={"max": last.min + 10 + repeat})
        cluster.publish(f"agent/{last.id}/set", f'{{"max": {last.max}}}')
        limits.append((await cluster.follow()).settled)
        cluster.scenario = cluster.scenario.model_copy(update={"agents": (*others, last)})
        cluster.require_exact(cluster.scenario)
    guest = Agent(id="guest", max=300, cost=Polynomial(c2=0.01))
    file = cluster.write(
        "guest.json", guest.model_dump_json(exclude={"fallback"}, exclude_none=True)
    )
    cluster.subscribe("agent/guest/presence")
    for _ in range(min(repeats, 3)):
        await asyncio.sleep(pause)
        node = cluster.start("node", "--agent", file)
        joins.append((await cluster.follow(begins=lambda m: b'"online"' in m.payload)).settled)
        await asyncio.sleep(pause)
        node.terminate()
        leaves.append((await cluster.follow(begins=lambda m: b'"left"' in m.payload)).settled)
    columns = ([c.last_share for c in courses], [c.settled for c in courses], limits, joins, leaves)
    return Times(*map(statistics.median, columns))


async def link_messages(cluster: Launched) -> tuple[list[str], list[str]]:
    """The steps that follow a new total, and those that follow a leaf's new limit."""
    cluster.subscribe("link/+/+")
    course = await cluster.set_total(cluster.scenario.total * 0.98)
    last = cluster.scenario.agents[-1]
    cluster.publish(f"agent/{last.id}/set", f'{{"max": {last.min + 1}}}')
    return course.steps, (await cluster.follow()).steps


def hops_to_the_last_share(scenario: Scenario) -> tuple[int, int]:
    """In virtual time, where a message takes a millisecond; and the tree's radius."""
    cluster = Cluster(scenario.model_copy(update={"grace": 60.0}))
    cluster.start(one_off=True)
    cluster.settle(60)
    began = cluster.clock.now
    cluster.send("total/set", repr(scenario.total * 0.97))
    cluster.clock.run(0.1)
    last = max(host.moves[-1][0] for host in cluster.agents.values())
    delay = cluster.broker.network.delay
    to_the_root = 1.5 * delay  # the request from the broker, and the plan
    return round((last - began - to_the_root) / delay), cluster.orchestrator.monitor.plan.radius


def faster(what: str, ours: float, theirs: float, target: int) -> Figure:
    measured = f"{duration(ours)} against {duration(theirs)}: {theirs / ours:.1f}×"
    return Figure(what, measured, "", f"≥ {target}×", theirs / ours >= target)


def compare(count: int, released_repeats: int) -> list[Figure]:
    scenario, name = random_scenario(count), f"{count:,} agents"

    async def ours(cluster: Launched) -> tuple[Times, list[str], list[str]]:
        times = await all_changes(cluster, REPEATS, PAUSE_SECONDS)
        await asyncio.sleep(PAUSE_SECONDS)
        return times, *await link_messages(cluster)

    new, for_total, for_agent = on_a_cluster(OURS, scenario, ours)
    # The first release follows every change with telemetry, which is left time to pass.
    with tempfile.TemporaryDirectory() as folder:
        old = on_a_cluster(
            installed(next(iter(RELEASES)), Path(folder)).command,
            scenario,
            lambda cluster: all_changes(cluster, released_repeats, 0.3 + count / 100),
        )
    central = time_central(count, REPEATS)
    slower = new.last_share / central
    hops, radius = hops_to_the_last_share(scenario)
    cuts, tables = for_total.count("cut"), for_agent.count("table")
    return [
        faster(f"{name}: a new total to the last share", new.last_share, old.last_share, 10),
        Figure(
            f"{name}: the same, beside a central controller",
            f"{duration(new.last_share)} against {duration(central)}: {slower:.2f}×",
            "",
            "≤ 2×",
            slower <= 2,
        ),
        faster(f"{name}: a new total to `settled`", new.settled, old.settled, 6),
        Figure(
            f"{name}: link messages that a share waits for, and all",
            f"{cuts:,} and {len(for_total):,}",
            "",
            f"{count - 1:,} and {2 * (count - 1):,}",
            (cuts, len(for_total)) == (count - 1, 2 * (count - 1)),
        ),
        Figure(f"{name}: hops to the last share", f"{hops}", "", f"{radius}", hops <= radius),
        faster(f"{name}: a leaf's new max, with {tables} tables sent", new.agent, old.agent, 4),
        faster(f"{name}: a join", new.join, old.join, 3),
        faster(f"{name}: a clean leave", new.leave, old.leave, 3),
    ]


def against_the_last_release(count: int = 300, trials: int = 5) -> list[Figure]:
    """In turns, since a machine's speed drifts. Trials of one version differ by up to 5%."""
    scenario = random_scenario(count)

    async def settled(cluster: Launched) -> float:
        return statistics.median(course.settled for course in await new_totals(cluster, 24, 0.05))

    with tempfile.TemporaryDirectory() as folder:
        commands = (OURS, installed(list(RELEASES)[-1], Path(folder)).command)
        pairs = [[on_a_cluster(c, scenario, settled) for c in commands] for _ in range(trials)]
    ours, theirs = map(statistics.median, zip(*pairs, strict=True))
    what = f"{count} agents: a new total to `settled`, beside the last release"
    measured = f"{duration(ours)} against {duration(theirs)}: {ours / theirs:.2f}× its time"
    return [Figure(what, measured, "", "no slower, within that spread", ours <= 1.05 * theirs)]


async def stream(cluster: Launched) -> Figure:
    """Ten totals a second for a minute. A backlog would show as a late answer to the last."""
    base, began = cluster.scenario.total, time.perf_counter()
    values = [base * (0.95 + 0.05 * (k * 7 % 10) / 10) + k * 1e-3 for k in range(600)]
    first = cluster.status["revision"]
    following = asyncio.create_task(cluster.follow(lambda status: status["total"] == values[-1]))
    for k, total in enumerate(values):
        await asyncio.sleep(began + k / 10 - time.perf_counter())
        cluster.publish("total/set", repr(total))
    sent = time.perf_counter()
    await following
    late = time.perf_counter() - sent
    cluster.require_exact(cluster.scenario)
    revisions = cluster.status["revision"] - first
    measured = f"{revisions} revisions; the last total is settled {duration(late)} after it is sent"
    return Figure("100 agents: 600 totals in a minute", measured, "", "no backlog", late < 0.3)


def measure_stream() -> list[Figure]:
    return [on_a_cluster(OURS, random_scenario(100), stream)]


def crowd(counts: tuple[int, int] = (1000, 5000)) -> list[Figure]:
    async def act(cluster: Launched) -> tuple[float, int]:
        courses = await new_totals(cluster, 3, 1.0)
        return statistics.median(course.settled for course in courses), len(cluster.lost)

    (small, _), (large, lost) = (
        on_a_cluster(OURS, with_longer_grace(random_scenario(count)), act) for count in counts
    )
    measured = f"{duration(large)} against {duration(small)}: {large / small:.1f}×, {lost} lost"
    met = large <= 6 * small and not lost
    what = f"{counts[1]:,} agents against {counts[0]:,}: a new total to `settled`"
    return [Figure(what, measured, "", "≤ 6×, none lost", met)]
