"""Meters that count the agents, without a cluster. `test_group_meters.py` has them in one."""

import random
from types import SimpleNamespace

import pytest

from apportion import Scenario
from apportion.model.metering import undrawn_warning, without_meters
from apportion.protocol.machine import Outbox, Received
from apportion.protocol.wire import topics
from apportion_orchestrator.control.draws import Draws
from apportion_orchestrator.control.meters import Meters
from apportion_orchestrator.control.monitor import Monitor
from apportion_orchestrator.control.record import AgentRecord, MemberState
from tests.simulated import agent, objects_in

TICK = 0.1
METER = {"topic": "m", "includes_agents": True, "expires": 10}


def scenario(count=4, low=0, feed=False, fuse=63, **meter):
    def device(k):
        return {"topic": f"set/{k}", "expires": 25, "draw": {"topic": f"state/{k}"}}

    agents = [agent(f"a{k}", low, group="main", device=device(k)) for k in range(count)]
    settings = {"groups": [{"id": "main", "max": fuse, "meter": METER | meter}]}
    if feed:
        settings = {"groups": [{"id": "main", "max": 999}]}
        settings |= {"total": 0, "feed": METER | {"scale": -1, "offset": fuse} | meter}
    return Scenario(total_is="ceiling", resolution=1, agents=agents, **settings)


class Site:
    """Has no `raise_after`, so that whatever frees room for a moment shows."""

    def __init__(self, seed=0, late=0.0, noise=0.0, periods=(1, 1), share=10, **settings):
        self.scenario, self.rng = scenario(**settings), random.Random(seed)
        self.late, self.noise, self.periods = late, noise, periods
        self.records = {
            e.id: AgentRecord(e.id, e.id, e, 0, state=MemberState.IN, share=share)
            for e in self.scenario.agents
        }
        self.meters = Meters(self.scenario, Outbox())
        (self.meter,) = self.meters.all.values()
        self.monitor = Monitor(tidy=False)
        self.draws = Draws(self.scenario, self.records, self.monitor)
        self.draws.restart(0)
        self.meters.listen(self.draws)
        self.building, self.true, self.says = 20.5, dict.fromkeys(self.records, share), {}
        self.beats = {name: self.rng.randrange(100) for name in (*self.records, "m")}
        self.tick, self.on_the_way = 0, []
        self.run(3 * max(periods) + 3)

    def step(self, name, share):
        self.records[name].share = self.true[name] = share

    def run(self, seconds):
        """The bounds of that time."""
        bounds = []
        for _ in range(round(seconds / TICK)):
            self.tick += 1
            now = self.tick * TICK
            for name, beat in self.beats.items():
                if (self.tick + beat) % round(self.periods[name != "m"] / TICK) == 0:
                    true = self.true.get(name, self.building + sum(self.true.values()))
                    said = self.says.get(name, true + self.rng.uniform(-self.noise, self.noise))
                    self.on_the_way.append((now + self.rng.uniform(0, self.late), name, said))
            for _, name, said in (each for each in self.on_the_way if each[0] <= now):
                if name == "m":
                    self.meters.receive(Received(topics.outside("m"), b"%a" % said, False), now)
                elif said != "nothing":
                    self.draws.take(name, said, now)
            self.on_the_way = [each for each in self.on_the_way if each[0] > now]
            self.meters.advance(now)
            bounds.append(self.meter.total)
        return bounds


@pytest.mark.parametrize("feed", [False, True])
def test_the_bound_is_what_the_other_load_leaves(feed):
    site = Site(feed=feed)
    assert site.meter.total == 42
    site.building = 30
    assert site.run(3.3)[-1] == 33
    site.building = 10
    assert site.run(3.3)[-1] == 53


@pytest.mark.parametrize("periods", [(1, 1), (0.2, 1), (1, 5), (5, 1)])
@pytest.mark.parametrize("seed", range(3))
def test_cars_that_step_in_consecutive_seconds_move_nothing(seed, periods):
    site = Site(seed, late=0.9, periods=periods, count=8)
    for name in [*site.records] * 4:
        site.step(name, site.rng.choice((0, 6, 16)))
        assert set(site.run(site.rng.choice((0.3, 1, 1, 4)))) == {42}


@pytest.mark.parametrize("odd", [0, 200])
def test_one_odd_reading_moves_nothing(odd):
    site = Site()
    site.says["m"] = odd
    bounds = site.run(1)
    site.says.clear()
    assert set(bounds + site.run(10)) == {42}


@pytest.mark.parametrize("seed", range(5))
def test_a_rise_of_the_other_load_is_cut_for_at_the_second_reading(seed):
    site = Site(seed)
    site.building += 18
    assert site.run(2.1)[-1] == 24


@pytest.mark.parametrize("seed", range(8))
def test_cars_that_keep_stepping_do_not_hide_a_part_of_a_rise(seed):
    site, bounds = Site(seed, late=0.9), []
    site.building += 18
    for name in [*site.records] * 5:
        site.step(name, site.rng.choice((6, 10, 16)))
        bounds.append(site.run(1)[-1])
    assert max(bounds[10:]) <= 24
    assert site.run(8)[-1] == 24


@pytest.mark.parametrize("seed", range(8))
def test_a_rise_while_cars_step_down_is_cut_for_in_full_once_its_reading_is_ripe(seed):
    site = Site(seed, periods=(10, 10), expires=40)
    site.building += 18
    site.monitor.members = dict.fromkeys(site.records, "")  # none of which has confirmed
    report = SimpleNamespace(min=6, max=16, overdrawn=False, wants=True)
    site.monitor.reports.update(dict.fromkeys(site.records, report))
    for name in ("a0", "a1"):
        site.true[name] = 6  # their shares stay until the draws have proved that
    bounds = site.run(45)
    cut = next(k for k, bound in enumerate(bounds) if bound < 42)
    assert max(bounds[cut + round(10 / TICK) :]) == 24


@pytest.mark.parametrize("said", [None, 1000, 12, -50, "nothing"])
def test_a_draw_that_is_missing_stale_or_absurd_frees_nothing(said):
    site = Site()
    site.says["a0"], site.true["a0"] = said, 4
    bounds = site.run(30)
    assert max(bounds) == 42 and bounds[-1] == 38
    site.says.clear()
    assert site.run(8)[-1] == 42


def test_draws_that_a_stalled_connection_has_held_up_free_nothing():
    site = Site()
    site.says["a0"], site.true["a0"] = "nothing", 0
    bounds = site.run(6)
    for _ in range(2):
        site.draws.take("a0", 10, site.tick * TICK)
    assert max(bounds + site.run(10)) == 42


def test_a_silent_device_does_not_delay_a_cut():
    site = Site()
    site.says["a0"] = "nothing"
    site.run(5)
    site.building += 18
    assert site.run(2.1)[-1] == 24


def test_a_share_that_was_lost_long_ago_makes_no_draw_credible():
    site = Site()
    site.step("a0", 0)
    site.run(35)
    site.says["a0"] = 10
    assert set(site.run(10)) == {42}


@pytest.mark.parametrize("feed", [False, True])
@pytest.mark.parametrize("said", [None, 1000, 5, "nothing"])
def test_a_battery_that_feeds_in_unheard_frees_nothing(said, feed):
    site = Site(low=-16, share=-10, feed=feed)
    assert site.meter.total == 42
    site.says["a0"] = said
    assert set(site.run(40)) == {42}


def test_noise_of_many_draws_errs_on_the_safe_side_and_takes_no_room_in_memory():
    site = Site(noise=0.2, count=50, fuse=600, raise_after=5)
    site.run(10)
    site.building += 18
    site.run(5)
    assert min(bounds := site.run(130)) >= 555 and max(bounds) <= 561
    before = objects_in([site.meters])
    site.run(20)
    assert objects_in([site.meters]) < 1.5 * before


def test_a_source_behind_the_fuse_gives_no_more_than_the_fuse():
    site = Site()
    site.building = -15
    assert site.run(5)[-1] == 63
    assert site.meter.other == -15


def test_an_agent_without_a_draw_is_warned_of_and_a_one_off_has_the_whole_fuse():
    assert undrawn_warning(scenario()) is None
    groups = [{"id": "main", "max": 20, "meter": METER | {"keys": ["a", "b", "c"]}}]
    agents = [agent("in", group="main", phases=["L1"]), agent("out", phases=["L2"])]
    bare = Scenario(total=9, groups=groups, agents=agents)
    assert "no `device.draw` for 'in'." in undrawn_warning(bare)
    assert not without_meters(bare).meters and without_meters(bare).rows == bare.rows
