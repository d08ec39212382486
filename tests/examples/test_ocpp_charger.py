"""examples/ocpp-charger, against its simulated charge points. The cars judge the sum."""

import asyncio
import contextlib
import itertools
import re
import runpy
import sys
import threading
from importlib.util import find_spec
from types import SimpleNamespace

import pytest
import yaml

from tests.conftest import need
from tests.live import PATIENCE_S, LiveCluster, wait_for
from tests.releases import ROOT

EXAMPLE = ROOT / "examples" / "ocpp-charger"
DAY = 86_400


@pytest.fixture(scope="module")
def example():
    """The names of both programs."""
    need(find_spec("ocpp") and find_spec("websockets"), "ocpp, or websockets,")
    programs = [runpy.run_path(str(EXAMPLE / name)) for name in ("charger.py", "simulated.py")]
    return SimpleNamespace(**programs[0] | programs[1])


async def until(condition):
    async with asyncio.timeout(PATIENCE_S):
        while not condition():
            await asyncio.sleep(0.01)


@contextlib.asynccontextmanager
async def connected(example, wallbox):
    """Yields a central system in no cluster, a car that is not plugged in, and its readings."""
    charger, car = example.Charger("van", 120, 0), example.Car(wallbox, wants=0, lag=0)
    readings, note_draw = [], charger.note_draw
    charger.note_draw = lambda amps: (readings.append(amps), note_draw(amps))
    async with example.serve(charger.serve, "127.0.0.1", 0, subprotocols=["ocpp1.6"]) as server:
        url = f"ws://127.0.0.1:{server.sockets[0].getsockname()[1]}/van"
        running = asyncio.create_task(example.simulate(url, car, every=0.02))
        try:
            await until(lambda: wallbox.writes and readings)
            yield charger, car, readings
        finally:
            running.cancel()
            await asyncio.wait([running])


@pytest.mark.parametrize(
    "quirk",
    [{"ahead": -600}, {"ahead": -9000 * DAY}, {"ahead": 3 * DAY}, {"leftover": 16}],
    ids=["behind", "decades behind", "ahead", "leftover"],
)
def test_two_cars_on_shares_of_12_draw_24_until_their_profiles_run_out(example, quirk):
    async def draw():
        wallbox = example.Wallbox(**quirk)
        async with connected(example, wallbox) as (charger, car, _):
            await charger.take(12)
            assert wallbox.limit > 0
            car.wants = 16
            await until(lambda: car.draw)
        wallbox.ahead += 120
        return car.draw, wallbox.limit

    async def both():
        return await asyncio.gather(draw(), draw())

    draws, later = zip(*asyncio.run(both()), strict=True)
    assert sum(draws) == 24
    assert later == (0, 0)


def test_old_profiles_of_every_kind_are_cleared_and_the_limit_is_never_lifted(example):
    limits = []

    class Watched(example.Wallbox):
        def __setattr__(self, name, value):
            super().__setattr__(name, value)
            if name == "profiles":
                limits.append(self.limit)

    wallbox = Watched()
    purposes = ("ChargePointMaxProfile", "TxDefaultProfile", "TxProfile")
    for number, place in enumerate(itertools.product(purposes, range(4)), 10):
        wallbox.profiles[place] = example.StoredProfile(number, [(0, 8)])
    limits.clear()

    async def run():
        async with connected(example, wallbox) as (charger, *_):
            await charger.take(12)

    asyncio.run(run())
    assert list(wallbox.profiles) == [("ChargePointMaxProfile", 0)]
    assert max(limits) == wallbox.limit == 12


@pytest.mark.parametrize(
    ("share", "step", "writes"),
    [(12, 31, 5), (0, 31, 0), (12, -31, 10)],
    ids=["charging", "idle", "its clock is set back"],
)
def test_a_profile_is_renewed_only_when_it_must_be(example, share, step, writes):
    """Time passes on the charger's clock, in ten steps."""
    wallbox = example.Wallbox()

    async def run():
        async with connected(example, wallbox) as (charger, _, readings):
            await charger.take(share)
            before = wallbox.writes
            for _ in range(10):
                wallbox.ahead += step
                readings.clear()
                await until(lambda: len(readings) >= 2)  # the first may have been under way
                assert wallbox.limit == share
                assert await charger.update_profile()
            return wallbox.writes - before

    assert asyncio.run(run()) == writes


@contextlib.contextmanager
def cars_at(example, urls, wallboxes):
    """Yields the cars, and every sum of their draws."""
    sums, cars, done = [], [], threading.Event()

    class Car(example.Car):
        def __setattr__(self, name, value):
            super().__setattr__(name, value)
            if name == "draw":
                sums.append(sum(car.draw for car in cars))

    async def run():
        points = [example.simulate(*pair, every=0.2) for pair in zip(urls, cars, strict=True)]
        tasks = [
            *map(asyncio.create_task, points),
            asyncio.create_task(asyncio.to_thread(done.wait)),
        ]
        for task in (await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED))[0]:
            task.result()

    cars += [Car(wallbox, wants=0, lag=0.5) for wallbox in wallboxes]
    thread = threading.Thread(target=asyncio.run, args=[run()])
    thread.start()
    try:
        yield cars, sums
    finally:
        done.set()
        thread.join()


@pytest.mark.slow
def test_shares_become_profiles_and_follow_the_cars(example, mosquitto, tmp_path):
    def start(name):
        flags = ("--port", 0, "--watchdog", 5, "--lag", 0.8)
        return cluster.spawn(name, sys.executable, EXAMPLE / "charger.py", name, *flags)

    def draw(*amps):
        wait_for(
            lambda: (van.draw, taxi.draw) == amps, lambda: f"{amps}, not {van.draw, taxi.draw}"
        )

    with LiveCluster(mosquitto, tmp_path) as cluster:
        chargers = [start("van"), start("taxi")]
        cluster.orchestrate({**yaml.safe_load((EXAMPLE / "site.yaml").read_text()), "grace": 8})
        urls = [wait_for(lambda p=part: re.search(r"ws://\S+", p.log))[0] for part in chargers]
        wallboxes = [example.Wallbox(ahead=-600), example.Wallbox(leftover=16)]
        with cars_at(example, urls, wallboxes) as ((van, taxi), sums):
            cluster.settles(van=0, taxi=0)
            wait_for(lambda: not any(wallbox.limit for wallbox in wallboxes), "the first profiles")
            van.wants = 16
            draw(16, 0)
            taxi.wants = 16  # it starts only once the van, which is slow, has come down
            draw(12, 12)
            van.wants = 7
            draw(7, 16)
            cluster.settles(van=8, taxi=16)
            van.wants = 16
            draw(12, 12)
            chargers[0].kill()  # its profile runs out before the taxi is given the room
            draw(0, 16)
            assert chargers[1].stop() == 0
            draw(0, 0)
        assert max(sums) == 24
