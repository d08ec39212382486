"""An agent's `device`, in virtual time. The devices themselves judge the sum."""

import math
import random
from functools import partial

import pytest

from apportion import Scenario
from apportion.protocol.machine import Leave, Publish
from apportion.protocol.wire.topics import outside
from apportion_node.device.readback import Readback
from apportion_orchestrator.simulator.broker import Network
from tests.simulated import Observed, agent

GRACE = 4


class Charger:
    """Carries out each command after `lag`, in order, and answers it. It may also report often."""

    def __init__(self, site, name):
        self.level, self.lag, self.draw, self.commands = 0.0, 0.0, math.inf, []
        self.deaf = self.mute = False
        self._site, self._name, self._busy_until = site, name, 0.0
        site.broker.taps.append(self._hear)

    def say(self, payload, retain=False):
        if self._site.broker.up:
            topic = outside(f"{self._name}-is")
            self._site.broker.publish(Publish(topic, str(payload).encode(), retain=retain))

    def report(self, every=None):
        if not self.mute:
            self.say(min(self.level, self.draw))
        if every:
            self._site.clock.after(every, partial(self.report, every))

    def told(self, since=0.0):
        return [share for at, share in self.commands if at >= since]

    def _hear(self, message, _):
        if message.topic == outside(self._name):
            assert not message.retain
            clock, share = self._site.clock, float(message.payload)
            self.commands.append((clock.now, share))
            if not self.deaf:
                self._busy_until = max(self._busy_until + 1e-9, clock.now + self.lag)
                clock.at(self._busy_until, partial(self._move, share))

    def _move(self, share):
        rises, self.level = share > self.level, share
        if rises:
            self._site.peak = max(self._site.peak, sum(self._site.levels.values()))
        self.report()


class Site(Observed):
    """Agents a and b, each with a charger. `peak` is the highest sum that a raise has led to."""

    def __init__(self, scenario, seed=0, network=None, servers=1):
        super().__init__(scenario, seed, network, servers)
        # The checker takes a call for done when the host answers, and cannot see these devices.
        self.checker.check_limits = self.checker.on_report = lambda *_: None
        self.checker._raise = lambda ledger, agent, load, _: ledger.set(agent.key, load)
        self.peak = -math.inf
        self.chargers = {name: Charger(self, name) for name in ("a", "b", "spare")}
        self.a, self.b = self.chargers["a"], self.chargers["b"]

    @property
    def levels(self):
        return {name: charger.level for name, charger in self.chargers.items()}

    @property
    def pair(self):
        return self.a.level, self.b.level

    def limit(self, name, high, then=0.0):
        self.send(f"agent/{name}/set", f'{{"max": {high}}}')
        self.clock.run(then)


def wired(name, topic=None, low=0, fallback=0, tolerance=0, **more):
    topic = topic or name
    device = {"topic": topic, "actual": {"topic": f"{topic}-is", "tolerance": tolerance}, **more}
    return agent(name, low, 20, fallback=fallback, device=device)


def scenario(*agents, total=20, **settings):
    return Scenario(total=total, grace=GRACE, agents=agents or [wired("a"), wired("b")], **settings)


def running(*agents, **settings):
    site = Site(scenario(*agents, **settings))
    site.start()
    site.after(2 * GRACE)
    return site


def test_others_rise_only_once_a_slow_device_has_lowered():
    site = running()
    site.a.lag = 1.5
    site.a.report(every=0.1)
    site.limit("a", 4, then=1.4)
    assert (site.a.told()[-1], site.pair) == (4, (10, 10))
    site.after(0.2)
    assert (site.pair, site.peak) == ((4, 16), 20)
    assert (site.a.told(), site.b.told()) == ([0, 10, 4], [0, 10, 16])


def test_without_actual_nobody_waits_and_the_log_says_so():
    site = running(wired("a", actual=None), wired("b"))
    site.a.lag = 1.5
    site.limit("a", 4, then=2)
    assert (site.pair, site.peak) == ((4, 16), 26)
    assert site.said("the device on a has no `actual`")


@pytest.mark.parametrize(
    ("answer", "complaint"),
    [
        (None, "no new reading has come on a-is"),
        ("unavailable", "a-is has no reading: 'unavailable' is not a number"),
        (4.6, "a-is reads 4.6, and the tolerance is 0.5"),
    ],
)
def test_a_device_that_proves_nothing_is_stuck_until_it_does(answer, complaint):
    site = running(wired("a", tolerance=0.5), wired("b"))
    site.a.deaf = True
    site.limit("a", 4, then=0.1)
    if answer is not None:
        site.a.say(answer)
    site.after(2 * GRACE)
    assert (site.orchestrator.status.stuck, site.pair) == (["a"], (10, 10))
    assert site.said(f"a: the device was told 4, but {complaint}")
    site.a.say(4.5)
    site.after(0.1)
    assert (site.orchestrator.status.stuck, site.b.level) == ([], 16)


def test_a_command_that_the_device_missed_comes_again():
    site = running()
    site.a.deaf = True
    site.limit("a", 4, then=0.1)
    site.a.deaf = False
    site.after(GRACE / 2)
    assert (site.pair, site.said("does not follow")) == ((4, 16), [])


def test_a_retained_reading_proves_nothing_after_a_restart():
    site = running()
    site.clock.run(GRACE)
    site.a.say(0, retain=True)
    site.a.deaf = True
    site.restart(site.agents["a"])
    site.after(3 * GRACE)
    assert (site.orchestrator.status.stuck, site.pair) == (["a"], (10, 10))


def test_a_reading_that_was_on_its_way_proves_nothing():
    site = running()
    site.broker.network.delay = 0.2  # so 0.1 from the node to the broker
    site.a.deaf = True
    site.limit("a", 4, then=0.15)
    assert site.a.told()[-1] == 10
    site.a.say(3)  # reaches the node after it has sent the command, but the broker before
    site.clock.run(GRACE / 2)
    assert (site.a.told()[2], site.b.level) == (4, 10)


def rise_and_cut(site):
    """Device a is told to rise, and then to come back while it still reads low."""
    site.limit("a", 4, then=1)
    site.a.lag = 1.5
    site.a.report(every=0.1)
    site.limit("a", 10, then=0.5)
    site.limit("a", 4, then=2 * GRACE)
    assert site.pair == (4, 16)
    return site.peak


def test_a_low_reading_proves_nothing_while_a_raise_may_be_pending():
    assert rise_and_cut(running()) == 20


def test_the_chargers_notice_a_node_that_believes_such_a_reading(monkeypatch):
    monkeypatch.setattr(Readback, "raised", lambda *_, **__: None)
    assert rise_and_cut(running()) == 26


def test_nor_does_one_after_a_raise_by_the_last_process():
    site = running()
    site.limit("a", 4, then=1)
    site.a.lag = 3.5
    site.a.report(every=0.1)
    site.limit("a", 10, then=0.1)
    site.restart(site.agents["a"])
    site.clock.run(2)
    site.limit("a", 4, then=4 * GRACE)
    assert (site.pair, site.peak) == ((4, 16), 20)


def test_a_device_that_never_draws_its_raise_is_not_stuck():
    site = running()
    site.a.draw = 0
    site.limit("b", 4, then=0.1)
    site.limit("b", 20)
    site.after(GRACE + 0.1)
    assert (site.pair, site.said("does not follow")) == ((10, 10), [])


def test_a_reading_from_before_a_raise_was_due_proves_no_lowering():
    site = running()
    site.limit("a", 4, then=2 * GRACE)
    site.a.lag = 0.95 * GRACE
    site.limit("a", 10, then=GRACE / 2)
    site.limit("a", 6, then=0.1)
    site.a.report()  # it is still at 4
    site.a.mute = True  # and reports next when it is past both commands
    site.clock.run(0.6 * GRACE)
    assert site.pair == (10, 10)


def test_a_cut_overtakes_a_move_and_a_stream_of_them_sticks_nobody():
    site = running()
    site.a.lag = 1
    for step in range(1, 100):
        site.limit("a", 10 - step / 10, then=0.1)
        assert site.a.told()[-1] == pytest.approx(10 - step / 10)
    assert site.b.level > 17
    site.after(3)
    assert (site.peak, site.said("does not follow")) == (pytest.approx(20), [])


def test_a_negative_share_is_confirmed_from_below():
    site = running(wired("a", low=-10), wired("b"), total=10)
    site.a.lag = 1
    site.limit("a", -5, then=0.9)
    assert site.pair == (5, 5)
    site.after(0.2)
    assert (site.pair, site.peak) == ((-5, 15), 10)


def test_a_device_that_rises_by_itself_is_told_again():
    site = running()
    site.a.level = 16
    site.a.report()
    site.after(0.1)
    assert site.a.level == 10
    site.after(GRACE / 2)
    assert site.pair == (10, 10)


@pytest.mark.parametrize("fallback", [2, 12])
@pytest.mark.parametrize("answers", [True, False])
def test_repeats_carry_no_share_beyond_its_lease(fallback, answers):
    site = running(wired("a", fallback=fallback, repeat=0.5), wired("b"), lease="orchestrator")
    assert site.a.told(site.clock.now - 2) == [10] * 4
    site.a.mute = not answers
    site.limit("a", 8, then=0.1)
    site.orchestrator_host.crash()
    site.clock.run(GRACE)
    lapsed = site.clock.now
    site.clock.run(5)
    assert set(site.a.told(lapsed)) == {fallback}
    assert len(site.a.told(lapsed)) >= 8


@pytest.mark.parametrize(("policy", "first"), [("redistribute", 0), ("hold", 10)])
@pytest.mark.parametrize("trouble", ["broker", "frozen"])
def test_what_a_device_is_told_first_after_a_long_silence(policy, first, trouble):
    site = running(wired("a", repeat=0.5), wired("b"), on_loss=policy)
    site.broker.stop() if trouble == "broker" else site.agents["a"].freeze()
    site.clock.run(0.01)
    silent = site.clock.now
    site.clock.run(3 * GRACE)
    assert site.a.told(silent) == []
    site.broker.start(site.broker.retained) if trouble == "broker" else site.agents["a"].thaw()
    site.after(3 * GRACE)
    assert (site.a.told(silent)[0], site.pair) == (first, (10, 10))


def test_a_node_that_leaves_waits_for_its_fallback():
    site = running(wired("a", fallback=2), wired("b"))
    site.a.lag = 1
    site.agents["a"].post(Leave())
    site.after(1.2)
    assert (site.pair, site.peak) == ((2, 18), 20)


@pytest.mark.parametrize(
    ("agents", "levels"),
    [
        ([wired("a", topic="spare"), wired("b")], {"a": 0, "b": 10, "spare": 10}),
        ([wired("b")], {"a": 0, "b": 20, "spare": 0}),
    ],
    ids=["moved", "removed"],
)
def test_a_device_that_an_edit_takes_away_falls_back_first(agents, levels):
    site = running(wired("a", repeat=1), wired("b"))
    site.a.lag = 1
    site.edit(scenario(*agents))
    site.restart(site.orchestrator_host)
    site.after(2 * GRACE)
    assert (site.levels, site.peak) == (levels, 20)
    assert site.a.told(site.clock.now - GRACE) == []


def test_a_wrong_topic_can_be_mended_while_the_node_runs():
    site = running(wired("a", topic="typo"), wired("b"))
    assert (site.orchestrator.status.stuck, site.pair) == (["a"], (0, 20))
    site.edit(scenario())
    site.restart(site.orchestrator_host)
    site.after(3 * GRACE)
    assert (site.pair, site.peak) == ((10, 10), 20)


def test_a_node_with_its_own_file_has_its_own_device_or_else_the_scenarios():
    site = Site(scenario({"id": "a", "device": wired("a").device}))
    site.add("a", agent("a"))
    site.add("guest", wired("guest", topic="b"))
    site.start()
    site.after(2 * GRACE)
    assert site.pair == (10, 10)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_no_order_of_changes_and_restarts_passes_the_total(seed):
    rng = random.Random(seed)
    agents = [wired(name, repeat=rng.choice([None, 0.7])) for name in ("a", "b", "spare")]
    site = Site(scenario(*agents), seed, Network(delay=0.02, jitter=0.05))
    for charger in site.chargers.values():
        charger.lag = rng.choice([0, 0.3, 2])
        charger.report(every=rng.choice([None, 0.05, 1]))
    site.start()
    for _ in range(40):
        name = rng.choice(list(site.chargers))
        if rng.random() < 0.1:
            site.restart(site.agents[name], disk=False)
            site.clock.run(2)
        site.limit(name, rng.choice([0, 3, 20]), then=rng.choice([0.05, 0.4, 3]))
    site.clock.run(3 * GRACE)
    for name in site.chargers:
        site.limit(name, 20)
    site.after(3 * GRACE)
    assert list(site.levels.values()) == pytest.approx([20 / 3] * 3)
    assert site.peak == pytest.approx(20)
