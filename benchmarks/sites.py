"""A site from configuration alone, judged by the currents of a simulated garage."""

import asyncio
import json
import random
import statistics
import subprocess
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import pairwise
from pathlib import Path

from apportion.model.phases import PHASES
from apportion.model.scenario import Scenario
from apportion.protocol.wire import topics
from apportion.runtime.driver import Driver
from apportion.runtime.endpoint import Endpoint
from apportion.runtime.mqtt import Connection
from apportion_broker import Broker
from apportion_orchestrator.local.processes import cores
from apportion_orchestrator.simulator.garage import Garage, Score, start_traffic
from benchmarks.figures import Figure, duration
from benchmarks.live import broker_kind, cpu_seconds
from tests.garages import Played, busy, random_wiring, site
from tests.live import APPORTION
from tests.simulated import settled

HOUR, DAY = 3600, 86_400
SEEDS = range(10)
PROMPT_SECONDS = 2.0
ONE_PHASE = {"phases": ["L1"]}
CROWDED = {
    "5 cars on one phase": ([ONE_PHASE] * 5, 16),
    "6 cars, two on each phase": ([{"phases": [phase]} for phase in PHASES * 2], 10),
    "6 cars, of which 2 take three phases": (
        [{"phases": PHASES}] * 2 + [{"phases": [phase]} for phase in (*PHASES, "L1")],
        16,
    ),
}


def one_day(seed: int) -> Score:
    played = busy(seed, 4 + seed % 3, 3 * HOUR, period=10, noise=0.3, late=2)
    played.run(DAY)
    return played.garage.tally()


def measure_days(count: int) -> list[Figure]:
    with ProcessPoolExecutor(cores()) as pool:
        scores = list(pool.map(one_day, range(count)))
    return judged(f"{count} garages for a day", scores, 0.95)


def judged(what: str, scores: list[Score], least: float) -> list[Figure]:
    delivered = [score.delivered for score in scores]
    mean, over = statistics.mean(delivered), [s.overload for s in scores if s.overload]
    measured = f"{mean:.1%} in the mean, and {min(delivered):.1%} at least"
    overload = f"{sum(over):.1f} s, in {len(over)} of them" if over else "none"
    return [
        Figure(f"{what}: delivered", measured, "", f"≥ {least:.0%}", mean >= least),
        Figure("overload, but after the building's load rose", overload, "", "none", not over),
        Figure("the longest after it rose", duration(max(score.reaction for score in scores))),
        Figure("stops in a garage", f"{statistics.mean(score.stops for score in scores):.1f}"),
    ]


def parked(seed: int, fuse: float, cars: int) -> Played:
    """Six chargers on one phase, long after so many cars came. They take 2 to 5 s to obey."""
    played = Played(site([ONE_PHASE] * 6, fuse), seed=seed)
    for k, (key, charger) in enumerate(played.garage.chargers.items()):
        charger.lag = played.garage.rng.uniform(2, 5)
        played.garage.park(key, 16 * (k < cars))
    return played


def plug_in(seed: int, fuse: float) -> float:
    """From the plug, or from the last car's lowering if that is later, to the command."""
    played = parked(seed, fuse, 3)
    played.run(120 + played.garage.rng.random())
    garage, changes = played.garage, []
    garage.on_change = lambda: changes.append(garage.clock.now)
    garage.park("c4", 16)
    played.run(120, until=lambda: played.limits[3] >= min(16, fuse / 4))
    return garage.clock.now - changes[-1]


def plug_in_meanwhile(seed: int) -> float:
    """From the plug to the command, on a free phase, while cars on another make room."""
    played = Played(site([ONE_PHASE] * 3 + [{"phases": ["L2"]}], 40), seed=seed)
    garage = played.garage
    for charger in garage.chargers.values():
        charger.lag = garage.rng.uniform(2, 5)
    garage.park("c1", 16)
    garage.park("c2", 16)
    played.run(60)
    garage.park("c3", 16)
    played.run(60, until=lambda: played.limits[0] < 16)
    garage.park("c4", 16)
    return played.run(60, until=lambda: played.limits[3] > 0)


def restart(seed: int, how: str) -> tuple[float, int]:
    """The time until all is settled again, and the stops. The reload gives one car more weight."""
    played = parked(seed, 48, 4)
    if how == "start":
        return played.run(300, until=lambda: all(played.limits[:4])), played.garage.score.stops
    played.run(120 + played.garage.rng.random())
    if how == "reload":
        played.reload(
            site([{**ONE_PHASE, "cost": {"kind": "fair", "weight": 2}}, *[ONE_PHASE] * 5], 48)
        )
        seconds = played.run(300, until=lambda: played.limits[0] == 16)
    else:
        played.orchestrator.crash()
        played.run(1)
        played.start_orchestrator()
        seconds = played.run(300, until=lambda: played.is_settled)
    played.run(120)
    return seconds, played.garage.score.stops


def measure_waits() -> Iterator[Figure]:
    for what, wait in (
        ("with room", partial(plug_in, fuse=64)),
        ("after the others have lowered", partial(plug_in, fuse=48)),
        ("with room, while others lower for another", plug_in_meanwhile),
    ):
        longest = max(map(wait, SEEDS))
        met = longest <= PROMPT_SECONDS
        yield Figure(f"a new car is told its share, {what}", duration(longest), "", "≤ 2 s", met)
    for how, what in (
        ("start", "a start, until all cars have a share"),
        ("restart", "an orchestrator's crash and restart, until `settled`"),
        ("reload", "a reload, until others have lowered and one has risen"),
    ):
        seconds, stops = zip(*(restart(seed, how) for seed in SEEDS), strict=True)
        measured = f"{duration(max(seconds))}, {sum(stops)} stops"
        met = max(seconds) < 20 and not any(stops)
        yield Figure(what, measured, "", "no wait for a `grace` of 40 s, no stop", met)


def measure_turns() -> Iterator[Figure]:
    for what, (wiring, fuse) in CROWDED.items():
        played = Played(site(wiring, fuse, period=10, defaults={"rotate": 900}), period=10)
        for key in played.garage.chargers:
            played.garage.park(key, 16)
        played.run(DAY)
        score = played.garage.tally()
        on_l1 = [score.energy[key] for key in played.garage.rows["main/L1"].weights]
        spread, rivals = (1 - min(had) / max(had) for had in (score.energy.values(), on_l1))
        measured = f"{spread:.1%} apart, {rivals:.1%} on L1; {score.delivered:.1%} delivered"
        met = spread < 0.1 and not score.overload
        yield Figure(f"`rotate: 900`, {what}: a day's energy", measured, "", "< 10% apart", met)


def swings(deadband: float, changes: int) -> tuple[int, float]:
    """Two agents share 10 at a price near 1. Their swings, and the largest `gap` over the cost."""
    agents = [{"id": name, "max": 20, "cost": {"kind": "polynomial", "c1": 1}} for name in "ab"]
    cluster = settled(
        Scenario.model_validate({"total": 10, "agents": agents, "deadband": deadband})
    )
    rng, shares, gap = random.Random(0), [], 0.0
    for _ in range(changes):
        cost = {"kind": "polynomial", "c1": 1 + rng.uniform(-0.01, 0.01)}
        cluster.send("agent/a/set", json.dumps({"cost": cost}))
        cluster.clock.run(1)
        shares.append(cluster.shares["a"])
        result = cluster.result()
        gap = max(gap, (result.gap or 0.0) / result.cost)
    return sum(abs(after - before) > 5 for before, after in pairwise(shares)), gap


def measure_deadband(changes: int = 100) -> list[Figure]:
    (without, _), (left, gap) = swings(0, changes), swings(0.05, changes)
    what = f"`deadband: 0.05`, {changes} prices within 1% of a tie: swings"
    measured = f"{left} against {without}; `gap` at most {gap:.1%}"
    return [Figure(what, measured, "", "none", left == 0 < without)]


def measure_crowd(count: int = 100, seconds: float = 60) -> list[Figure]:
    scenario = site(random_wiring(random.Random(0), count), 6 * count, sub=2 * count)
    garage = Garage(scenario, noise=0.3)
    start_traffic(garage, 3 * HOUR)
    for key, charger in garage.chargers.items():
        garage.park(key, charger.wanted or 16)

    async def delays(endpoint: Endpoint) -> list[float]:
        """From a reading of the last charger to its node's word of it."""
        state, draw = topics.outside(f"garage/c{count}/state"), f"agent/c{count}/draw"
        await (connection := Connection(endpoint, "default", "stopwatch")).open([state, draw])
        times: dict[str, list[float]] = {state: [], draw: []}
        async for message in connection.messages():
            if not message.retained and (message.topic == state or times[state]):
                times[message.topic].append(time.perf_counter())
            if len(times[draw]) == seconds:
                break
        await connection.close()
        return [told - read for read, told in zip(*times.values(), strict=False)]

    async def play(endpoint: Endpoint, pids: list[int]) -> tuple[list[float], list[float]]:
        driver = Driver(garage, endpoint, "default", label="garage")
        playing = asyncio.create_task(driver.run())
        await asyncio.sleep(45)  # until the cars have shown what they take
        if sum(charger.draw > 0 for charger in garage.chargers.values()) < count / 2:
            raise RuntimeError("the cars are not charging")
        began, before = time.perf_counter(), list(map(cpu_seconds, pids))
        late = await asyncio.wait_for(delays(endpoint), 2 * seconds)
        took, after = time.perf_counter() - began, map(cpu_seconds, pids)
        driver.leave()
        await playing
        return [(b - a) / took for a, b in zip(before, after, strict=True)], late

    with tempfile.TemporaryDirectory() as folder, broker_kind("mosquitto"), Broker() as broker:
        (file := Path(folder, "site.json")).write_text(scenario.model_dump_json(exclude_unset=True))
        parts = [
            subprocess.Popen(
                [*APPORTION, *words, "--broker", broker.url], stderr=subprocess.DEVNULL
            )
            for words in (["node", *garage.chargers], ["orchestrate", file])
        ]
        try:
            pids = [*(part.pid for part in parts), broker.pid]
            loads, late = asyncio.run(play(Endpoint(broker.host, broker.port), pids))
        finally:
            for part in parts:
                part.kill()
                part.wait()
    measured = "{:.1%}: nodes {:.1%}, orchestrator {:.1%}, broker {:.1%}".format(sum(loads), *loads)
    delay = f"{duration(statistics.median(late))}, and {duration(max(late))} at most"
    return [
        Figure(
            f"{count} chargers on Mosquitto: of one core", measured, "", "< 25%", sum(loads) < 0.25
        ),
        Figure("a reading waits for its node", delay, "", "no backlog: < 1 s", max(late) < 1),
    ]
