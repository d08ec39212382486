"""Devices that hold more than they were told, or may: the others leave room for just that."""

import json
from datetime import datetime

import pytest

from apportion import Agent, Exponential, Quadratic, Scenario, solve
from apportion.protocol.machine import Leave, Publish
from apportion.protocol.wire.topics import outside
from apportion_node.device.readback import Readback
from apportion_orchestrator.client.conditions import conditions
from tests.node.test_mqtt_device import GRACE, Site, running, scenario, wired
from tests.simulated import agent


def overdraw(site, level):
    site.a.deaf, site.a.level = True, level
    site.a.report()


def test_a_charger_that_takes_0_for_no_limit_counts_at_what_it_reports():
    site = Site(scenario(total=16))
    site.a.deaf, site.a.level = True, 16
    site.a.report(every=0.5)
    site.start()
    result = site.after(2 * GRACE)
    assert (result.stuck, result.overdrawn, result.allocated) == (["a"], ["a"], 16)
    assert (result.agents["a"].share, site.pair, site.b.told()[-1]) == (16, (16, 0), 0)


def test_one_that_is_still_lowering_at_a_start_is_not_called_overdrawn():
    site = Site(scenario())
    site.a.lag, site.a.level = 1, 16
    site.a.report(every=0.1)
    site.start()
    site.after(2.5)
    assert (site.pair, site.peak, site.said("more than its share")) == ((10, 10), 20, [])


@pytest.mark.parametrize("level", [15, 30], ids=["within its max", "past it"])
def test_the_others_make_room_for_an_overdrawn_device_until_it_obeys(level):
    site = running(wired("a"), agent("b", high=40, device=wired("b").device), total=20)
    overdraw(site, level)
    result = site.after(0.1)
    assert (result.overdrawn, result.stuck, site.b.level) == (["a"], [], max(20 - level, 0))
    assert site.orchestrator.status.overdrawn == ["a"]
    assert [each.who for each in conditions(result) if each.kind == "overdrawn"] == [["a"]]
    assert site.after(5 * GRACE).agents["a"].share == level
    assert set(site.a.told()) == {0, 10}
    site.a.deaf = False
    assert site.after(1.1 * GRACE).overdrawn == []
    assert (site.pair, site.peak) == ((10, 10), 20)


def test_a_reading_within_the_tolerance_is_not_overdrawn():
    site = running(wired("a", tolerance=0.5), wired("b"))
    overdraw(site, 10.5)
    assert (site.after(GRACE).overdrawn, site.b.level) == ([], 10)


def test_an_overdrawn_device_is_still_given_a_share_above_what_it_takes():
    site = running()
    overdraw(site, 11)
    site.after(1)
    site.a.deaf = False
    site.send("total/set", "36")
    assert (site.after(0.1).overdrawn, site.pair) == ([], (18, 18))


@pytest.mark.parametrize("cost", [Exponential(a=40), Quadratic(a=1, b=2)])
def test_counting_it_higher_does_not_move_a_cost_that_depends_on_the_limits(cost):
    a = Agent(id="a", min=2, max=20, cost=cost, device=wired("a").device)
    site = running(a, wired("b"), total=8)
    overdraw(site, site.a.level + 0.5)
    site.after(0.1)
    site.a.deaf = False
    site.send("total/set", "16")
    site.after(0.1)
    best = solve(site.scenario, total=16).agents["a"].share
    assert site.a.told()[-1] == pytest.approx(best)
    assert [s for s in site.sent("agent/a/share") if s > best + 1e-6] == []


def test_the_others_do_not_follow_a_device_that_wavers():
    site = running()
    for step in range(40):
        overdraw(site, 10 if step % 2 else 15)
        site.clock.run(0.5)
    assert set(site.b.told(2 * GRACE)) == {5}


def test_what_it_takes_stays_reserved_when_its_node_leaves():
    site = running()
    overdraw(site, 15)
    site.after(0.1)
    site.agents["a"].post(Leave())
    assert (site.after(3 * GRACE).reserved, site.b.level) == ({"a": 15}, 5)


def in_doubt():
    """Both were told 6.5 and then 6, and neither has reported the 6.5."""
    agents = [agent(name, high=32, device=wired(name).device) for name in "ab"]
    site = Site(Scenario(total=12, grace=40, agents=agents))
    site.start()
    site.after(50)
    site.a.draw = site.b.draw = 6
    for total in ("13", "12"):
        site.send("total/set", total)
        site.clock.run(0.2)
    return site


def test_a_doubt_about_1_a_holds_back_no_raise_beyond_it():
    site = in_doubt()
    site.send("total/set", "48")
    assert site.after(1.5).allocated == 48
    assert site.pair == (24, 24)


def test_a_doubt_holds_back_its_own_size_and_the_state_says_that_it_is_not_over():
    site = in_doubt()
    site.b.draw = 32
    site.b.say(6.5)
    site.b.say(6)
    site.limit("a", 6)
    site.send("total/set", "30")
    site.clock.run(2)
    assert (site.pair, site.orchestrator.status.state) == ((6, 23.5), "negotiating")
    site.after(40)
    assert (site.pair, site.said("does not follow")) == ((6, 24), [])


def late_moves(site):
    """Device a is told 10, 4, 16 and 4 again, and carries each out much later."""
    site.limit("a", 4, then=1)
    site.a.lag = 3
    site.a.report(every=0.1)
    site.limit("a", 10, then=0.2)
    site.limit("a", 4, then=1.3)
    site.limit("b", 4)
    site.limit("a", 16, then=0.2)
    site.limit("b", 20)
    site.limit("a", 4, then=3 * GRACE)
    assert (site.a.told()[-1], 16 in site.a.told(), site.pair) == (4, True, (4, 16))
    return site.peak


def test_an_earlier_rise_and_fall_does_not_prove_a_later_one(monkeypatch):
    assert late_moves(running()) == 20
    raised = Readback.raised
    monkeypatch.setattr(Readback, "raised", lambda self, share, at, **_: raised(self, share, at))
    assert late_moves(running()) > 20


def commands(site, *topics):
    names = {outside(topic): topic for topic in topics}
    return [(names[m.topic], m.payload.decode()) for m in site.messages if m.topic in names]


def test_a_device_with_no_limit_of_0_is_switched_and_never_starts_at_an_old_limit():
    switch = {"off": {"topic": "a-run", "payload": "0"}, "on": {"topic": "a-run", "payload": "1"}}
    site = running(wired("a", actual=None, **switch), wired("b"))
    for high in (0, 6, 0, 8):
        site.limit("a", high, then=0.1)
    off, on = ("a-run", "0"), ("a-run", "1")
    assert commands(site, "a", "a-run") == [
        *(off, ("a", "10"), on, ("a", "10")),
        *(off, ("a", "6"), on, ("a", "6")),
        *(off, ("a", "8"), on, ("a", "8")),
    ]


def test_a_limit_that_the_device_has_missed_is_not_relied_on_when_it_starts():
    switch = {"off": {"topic": "a-run", "payload": "0"}, "on": {"topic": "a-run", "payload": "1"}}
    site = running(wired("a", **switch), wired("b"))
    site.a.report()  # it has no answer to `off`
    site.after(2 * GRACE)
    assert site.pair == (10, 10)
    site.a.deaf = True
    site.limit("a", 6, then=0.1)
    site.limit("a", 0, then=0.1)
    site.a.deaf = False
    site.a.say(0)  # it is off, and its limit is still 10
    site.after(0.1)
    site.messages.clear()
    site.limit("a", 8, then=0.1)
    assert commands(site, "a", "a-run") == [("a", "8"), ("a-run", "1"), ("a", "8")]


def test_off_is_repeated_for_a_watchdog():
    site = running(wired("a", actual=None, repeat=1, off={"topic": "a-run", "payload": "0 $count"}))
    site.limit("a", 0, then=0.1)
    sent = len(commands(site, "a", "a-run"))
    site.clock.run(3)
    assert commands(site, "a", "a-run")[sent:] == [("a-run", f"0 {sent + k}") for k in (1, 2, 3)]


@pytest.mark.parametrize("runs", [False, True])
def test_on_is_repeated_until_a_reading_shows_that_the_device_runs(runs):
    on = {"topic": "a-run", "payload": "on $count"}
    site = running(wired("a", repeat=1, on=on), wired("b"))
    site.a.draw = 10 if runs else 0
    site.a.report()
    site.messages.clear()
    site.clock.run(3)
    counts = [int(payload.removeprefix("on ")) for _, payload in commands(site, "a-run")]
    assert [count - counts[0] for count in counts] == ([] if runs else [0, 2, 4])


def test_each_command_has_the_next_count_and_its_time():
    template = '{"n": $count, "at": "$time", "amps": $share}'
    site = running(wired("a", topic="json", actual=None, repeat=1, template=template))
    sent = [json.loads(payload) for _, payload in commands(site, "json")]
    times = [datetime.fromisoformat(each["at"]).timestamp() for each in sent]
    assert [each["n"] for each in sent] == list(range(1, 10))
    assert times[1:] == pytest.approx(list(range(8)), abs=0.1)


def test_a_reading_in_other_units_confirms_only_what_it_shows():
    site = running(wired("a", actual={"topic": "kw", "scale": 1000}), agent("b", high=20))
    assert site.orchestrator.status.stuck == ["a"]
    site.broker.publish(Publish(outside("kw"), b"0.011"))
    assert site.after(0.1).agents["a"].share == pytest.approx(11)
