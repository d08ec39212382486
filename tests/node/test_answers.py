"""Devices that say what they want and take, in virtual time. The devices judge the sum."""

import json
import math
from functools import partial
from itertools import pairwise

import pytest

from apportion import Fair, Scenario
from apportion.model.device import Wants
from apportion.protocol.machine import Leave, Publish, Sensed
from apportion.protocol.wire import abilities
from apportion.protocol.wire.topics import RELOAD, outside
from tests.simulated import Observed, agent


class Device:
    """Confirms a limit at once, follows it after `lag` within `low` and `high`, and reports."""

    def __init__(self, site, name):
        self.limit = self.level = 0.0
        self.low, self.high, self.lag, self.plugged = -math.inf, math.inf, 3.0, True
        self.mute, self.lies, self.commands = False, {}, []
        self._site, self._name = site, name
        site.broker.taps.append(self._hear)
        site.clock.after(0.5, self._report)

    @property
    def draw(self):
        return min(max(self.level, self.low), self.high) if self.plugged else 0.0

    def told(self, since=0.0):
        return [share for at, share in self.commands if at >= since]

    def say(self, retain=False, **state):
        payload = json.dumps(state).encode()
        self._site.broker.publish(Publish(outside(f"{self._name}/is"), payload, retain=retain))

    def _report(self):
        if not self.mute:
            self.say(**{"limit": self.limit, "amps": self.draw, "on": self.plugged, **self.lies})
        self._site.clock.after(1, self._report)

    def _hear(self, message, _):
        if message.topic == outside(f"{self._name}/set") and float(message.payload) != self.limit:
            self.limit = float(message.payload)
            self.commands.append((self._site.clock.now, self.limit))
            self._site.clock.after(self.lag, partial(self._move, self.limit))

    def _move(self, level):
        self.level = level
        self._site.peak = max(self._site.peak, self._site.drawn)


class Site(Observed):
    def __init__(self, *agents, total=20, **settings):
        super().__init__(Scenario(total=total, agents=agents, **{"grace": 30, **settings}))
        # The checker cannot see these devices.
        self.checker.check_limits = self.checker.on_report = lambda *_: None
        self.checker._raise = lambda ledger, agent, load, _: ledger.set(agent.key, load)
        self.peak, self.a, self.b = -math.inf, Device(self, "a"), Device(self, "b")

    @property
    def drawn(self):
        return self.a.draw + self.b.draw

    def begin(self, seconds=60):
        self.start(one_off=False)
        return self.run(seconds)

    def run(self, seconds):
        self.clock.run(seconds)
        return self.a.limit, self.b.limit

    def report(self, name):
        return self.sent(f"agent/{name}/report")[-1]

    def draws(self, name):
        return [m.payload for m in self.messages if m.topic == f"agent/{name}/draw"]


def answering(name, low=6, high=20, expires=None, without=(), **more):
    keys = {"actual": "limit", "draw": "amps", "wants": "on"}
    device = {k: {"topic": f"{name}/is", "key": v} for k, v in keys.items() if k not in without}
    device |= {"topic": f"{name}/set", "expires": expires}
    return agent(name, low, high, device=device, **more)


def garage(**more):
    cars = (answering(name, can_stop=True, **more) for name in "ab")
    return Site(*cars, total_is="ceiling", resolution=1)


def test_a_car_gets_its_share_at_once_or_as_soon_as_the_other_has_come_down():
    site = garage()
    site.a.plugged = site.b.plugged = False
    assert site.begin() == (0, 0)
    assert (site.report("a")["wants"], site.report("a")["why"]) == (False, "unwanted")
    site.a.plugged = True
    assert site.run(1) == (20, 0)
    site.run(20)
    site.b.plugged = True
    assert site.run(3.5) == (10, 0)
    assert site.run(1.5) == (10, 10)
    site.a.plugged = False
    assert site.run(2) == (0, 20)
    site.run(5)
    assert site.peak == 20


def test_lists_in_a_device_reach_its_node():
    wants = {"topic": "a/is", "key": ["on"], "values": ["Charging"]}
    site = Site(agent("a", 6, 20, can_stop=True, device={"topic": "a/set", "wants": wants}))
    site.a.plugged = "Charging"
    assert site.begin() == (20, 0)
    site.a.plugged = "Available"
    assert site.run(2) == (0, 0)


def test_a_low_draw_just_after_a_raise_proves_nothing_but_not_for_long():
    site = garage()
    site.a.lag, site.b.lag, site.a.plugged, site.b.plugged = 8, 0, False, False
    site.begin()
    site.a.plugged = True
    site.run(1)
    site.b.plugged = True
    assert site.run(11) == (10, 10)
    assert site.peak == 20


@pytest.mark.parametrize(("low", "high", "idle"), [(6, 20, 6), (-9, 9, 0), (-9, -2, -2)])
def test_one_that_cannot_stop_goes_to_its_limit_nearest_0(low, high, idle):
    site = Site(answering("a", low, high, without=["draw"]), agent("b", -30, 30), total=14)
    site.a.plugged = False
    assert site.begin()[0] == idle
    assert site.shares["b"] == 14 - idle


def test_a_retained_plug_state_counts_and_an_unreadable_one_changes_nothing():
    site = garage(without=["actual", "draw"])
    site.a.mute = site.b.mute = True
    site.a.say(retain=True, on="ON")
    assert site.begin() == (20, 0)
    site.a.say(on="unavailable")
    assert site.run(5) == (20, 0)
    assert site.said("a/is has no `wants`")


def test_readings_that_change_nothing_cause_only_the_draw_to_be_passed_on():
    site = garage()
    site.a.high = 7
    site.begin()
    site.messages.clear()
    site.run(30)
    busy = [m.topic for m in site.messages if m.topic.startswith(("link/", "agent/a/"))]
    assert set(busy) == {"agent/a/draw", "agent/a/beat"}
    assert busy.count("agent/a/beat") < 10
    assert site.draws("a") == [b"7.0"] * 30
    for amps in range(20):
        site.a.say(amps=6 + amps / 100)
    site.messages.clear()
    site.run(0.4)
    assert site.draws("a") == [b"6.0", b"6.19"]


def test_the_offer_follows_the_draw_down_and_up_without_swinging():
    site = garage()
    site.a.high = 7
    assert site.begin(300) == (8, 12)
    assert site.a.told() == [10, 8]
    assert (site.report("a")["why"], site.report("a")["max"]) == ("draw", 20)
    site.a.high = 0
    assert site.run(60) == (6, 14)
    site.a.high, site.b.plugged = 20, False
    assert site.run(15) == (20, 0)
    assert site.peak == 20


@pytest.mark.parametrize("amps", [None, "unknown", -1, 65535])
def test_a_missing_or_absurd_draw_frees_no_room(amps):
    site = garage()
    site.begin()
    site.a.lies, site.a.plugged = {"amps": amps}, False
    assert site.run(60) == (0, 10)
    assert site.result().stuck == ["a"]
    site.a.lies = {}
    assert site.run(2) == (0, 20)


def test_a_draw_above_the_share_is_overdrawn():
    site = garage()
    site.begin()
    site.a.low = 13
    assert site.run(6) == (10, 7)
    assert site.report("a")["overdrawn"]
    site.a.low = 0
    assert site.run(20) == (10, 10)


@pytest.mark.parametrize("cost", [{"kind": "polynomial"}, {"kind": "quadratic", "a": 1, "b": 1}])
def test_the_others_make_up_for_an_inverter_until_the_sun_is_back(cost):
    solar = {**dict(answering("a", 0, 35)), "cost": cost}
    site = Site(solar, answering("b", 0, 100, c2=50), total=60)
    site.a.high = 10
    assert site.begin(200) == (10.7, 49.3)
    assert len(site.a.told()) == 2
    site.a.high = 35
    assert site.run(30) == (35, 25)
    assert site.peak <= 60


def test_a_full_battery_counts_at_0_and_gets_its_share_back():
    site = Site(answering("a", -25, 25), answering("b", -100, 100), total=25)
    assert site.begin() == (12.5, 12.5)
    site.a.low = 0
    site.send("total/set", "-50")
    assert site.run(60) == (-0.5, -50)
    report = site.report("a")
    assert (report["share"], report["why"], report["stuck"]) == (0, "draw", False)
    assert site.result().state == "settled"
    site.a.low, site.peak = -25, -math.inf
    assert site.run(30) == (-25, -25)
    assert site.peak == -50


def test_a_silent_device_keeps_its_room_and_gets_no_more():
    site = garage(expires=5)
    site.begin()
    site.a.mute = True
    site.run(6)
    assert (site.report("a")["why"], site.draws("a")[-1]) == ("silent", b"")
    site.send("total/set", "17")
    assert site.run(10) == (10, 7)
    site.b.plugged = False
    assert site.run(60) == (10, 0)
    site.a.mute = False
    assert site.run(2) == (17, 0)
    assert "why" not in site.report("a")


@pytest.mark.parametrize("limit", ["total", "group/g"])
@pytest.mark.parametrize(
    ("can_stop", "phases", "cost"),
    [
        (False, None, {"kind": "polynomial", "c2": 1}),
        (True, None, {"kind": "polynomial", "c2": 1}),
        (True, ["L1"], {"kind": "fair"}),
        (False, ["L1"], {"kind": "polynomial", "c2": 1}),
    ],
)
def test_silent_devices_are_told_a_cut_that_nobody_else_can_make(limit, can_stop, phases, cost):
    more = {"can_stop": can_stop, "phases": phases, "group": "g", "cost": cost}
    cars = ({**dict(answering(name, 2, expires=5)), **more} for name in "ab")
    site = Site(*cars, total_is="ceiling", groups=[{"id": "g", "max": 20}])
    assert site.begin() == pytest.approx((10, 10))
    site.a.mute = site.b.mute = True
    site.run(6)
    site.send(f"{limit}/set", "12")
    assert site.run(1) == ((0, 0) if can_stop else (2, 2))
    assert site.report("a")["share"] == pytest.approx(10)


def test_a_device_that_is_silent_from_the_start_holds_nobody_up():
    site = garage(expires=5)
    site.a.mute = True
    assert site.begin(8) == (0, 20)


def test_the_draw_is_cleared_when_the_node_leaves():
    site = garage()
    site.begin()
    site.agents["a"].post(Leave())
    site.run(5)
    assert site.draws("a")[-2:] == [b"10.0", b""]


@pytest.mark.parametrize(
    ("ramp", "pause", "told"), [(5.5, 1, [6, 11, 16, 20]), (0.25, 4, list(range(6, 21)))]
)
def test_a_ramp_slows_only_rises_and_is_neither_stuck_nor_taken_for_a_low_draw(ramp, pause, told):
    site = garage(ramp=ramp)
    site.b.plugged = False
    site.begin(2)
    assert [site.report("a")[key] for key in ("done", "share", "why")] == [True, 20, "ramp"]
    site.run(80)
    assert site.a.told() == told
    assert all(b - a >= pause for (a, _), (b, _) in pairwise(site.a.commands))
    assert "why" not in site.report("a")
    site.send("total/set", "7")
    assert site.run(0.1) == (7, 0)


def test_a_program_has_a_ramp_and_gives_readings_too():
    site = Site(agent("a", ramp=4), agent("b"))
    site.begin()
    assert site.moves("a") == [0, 4, 8, 10]
    site.agents["a"].post(Sensed(draw=10))
    site.agents["a"].post(Sensed(wants=False))
    site.run(5)
    assert site.shares == {"a": 0, "b": 10}
    site.agents["a"].post(Sensed(draw=0))
    site.run(1)
    assert site.shares == {"a": 0, "b": 16}


def test_nobody_rises_before_each_device_has_given_a_draw():
    site = garage(without=["actual", "wants"])
    site.a.mute, site.a.low = True, 14
    assert site.begin(8) == (0, 0)
    site.a.mute = False
    assert site.run(2) == (0, 6)


def test_a_placeholder_brings_its_ramp_and_least_times_to_the_node():
    site = Site({"id": "a", "ramp": 4, "min_on": 5}, agent("b"))
    site.add("a", agent("a", 2, can_stop=True))
    site.begin()
    assert site.moves("a") == [0, 4, 8, 10]
    assert site.agents["a"].machine.parameters.agent.min_on == 5


def test_an_older_node_is_told_only_what_it_can_read():
    entry, older = answering("a", expires=5, ramp=1), set(abilities.ALL) - {abilities.ANSWERS}
    keys = "`device.draw`, `device.wants`, `device.expires`, `ramp`"
    assert abilities.too_old_for(entry, older) == f"its node is too old for {keys}; upgrade it"
    assert abilities.readable(entry, older) == answering("a", without=["draw", "wants"])


@pytest.mark.parametrize(
    ("more", "complaint"),
    [
        ({"expires": 5}, "expires: needs a reading"),
        ({"draw": {"topic": "b/set"}}, "draw.topic: is the topic of the commands"),
        ({"wants": {"topic": "a/set"}}, "wants.topic: 'a/set' has the commands of 'a'"),
        ({"draw": {"topic": "a/is", "key": ["amps"]}}, "draw.topic: 'a' has the same reading"),
    ],
)
def test_readings_that_cannot_work_are_refused(more, complaint):
    second = {**dict(agent("b")), "device": {"topic": "b/set", **more}}
    with pytest.raises(ValueError, match=complaint):
        Scenario(total=1, agents=[answering("a"), second])


@pytest.mark.parametrize(
    ("payload", "values", "wants"),
    [
        *((word, None, True) for word in (b"true", b"1", b'"On"', b"YES")),
        *((word, None, False) for word in (b"false", b"0", b"off")),
        (b"charging", ["Charging", 3], True),
        (b"3", ["Charging", 3], True),
        (b"Available", ["Charging", 3], False),
    ],
)
def test_what_counts_as_wanting(payload, values, wants):
    assert Wants(topic="t", values=values).read(payload) is wants


def test_the_share_of_a_removed_agent_is_free_only_once_its_draw_has_fallen():
    site = garage()
    site.a.lag, site.b.lag = 4, 0
    assert site.begin() == (10, 10)
    site.edit(site.scenario.model_copy(update={"agents": site.scenario.agents[1:]}))
    site.send(RELOAD, "{}")
    assert site.run(12) == (0, 20)
    assert site.peak == 20


def test_a_node_that_restarts_under_a_max_of_0_still_believes_its_draw():
    site = Site(answering("a", low=0), answering("b", low=0))
    site.begin()
    site.send("agent/a/set", '{"max": 0}')
    site.run(10)
    site.restart(site.agents["a"])
    site.run(60)
    revision = site.result().revision
    assert (site.run(30), site.result().revision) == ((0, 20), revision)
    site.a.low = 4
    assert site.run(10) == (0, 16)


def test_a_device_with_no_range_at_all_starts_no_negotiations():
    site = Site(answering("a", low=0, high=0), answering("b", low=0))
    site.begin()
    revision = site.result().revision
    assert (site.run(30), site.result().revision) == ((0, 20), revision)


def test_a_car_that_will_not_go_lower_is_asked_again_only_now_and_then():
    """Both could run at 6. With the one at 8 only that can, and its share then hides the excess."""
    cars = (answering(name, high=9, can_stop=True) for name in "ab")
    site = Site(*cars, total=12, total_is="ceiling", resolution=1)
    assert site.begin() == (6, 6)
    site.a.low = 8
    assert site.run(60) == (9, 0)
    began = site.clock.now
    assert site.run(180) == (9, 0)
    assert 0 < site.a.told(began).count(6) <= 2
    site.a.low = 0
    assert site.run(100) == (6, 6)


@pytest.mark.parametrize(("phase", "told"), [("L2", 20), ("L1", 0)])
def test_a_car_waits_for_others_to_come_down_only_where_they_are_in_its_way(phase, told):
    fair = {"cost": Fair(), "can_stop": True, "group": "main"}
    cars = [
        answering(name).model_copy(update={**fair, "phases": (on,)})
        for name, on in (("a", "L1"), ("b", phase))
    ]
    site = Site(*cars, total=None, total_is="ceiling", groups=[{"id": "main", "max": 20}])
    site.a.lag, site.b.plugged = 8, False
    assert site.begin() == (20, 0)
    site.send("agent/a/set", '{"max": 10}')
    site.run(1)
    site.b.plugged = True
    assert site.run(1.1) == (10, told)
    assert site.run(10) == (10, told or 10)
