"""A watcher that joins a settled cluster through a broker that is odd about retained messages."""

import pytest

from apportion.protocol import machine as m
from apportion_orchestrator.client.watcher import TICK_SECONDS, Watcher
from apportion_orchestrator.simulator.hosts import Host
from tests.simulated import equals, settled

BEAT = "orchestrator/beat"


class Late:
    """A watcher, and by hand the broker that it talks to."""

    def __init__(self):
        cluster = settled(equals(3, 30))
        cluster.after(1)  # for the last traces
        self.stored = dict(cluster.broker.retained)
        self.beat = next(sent.payload for sent in cluster.messages[::-1] if sent.topic == BEAT)
        self.watcher, self.now, self.asked = Watcher("x", traces=True), 0.0, []
        self.handle(m.Connected())

    def handle(self, event):
        effects = self.watcher.handle(event, self.now)
        self.asked += [effect.topic for effect in effects if isinstance(effect, m.Subscribe)]

    def send(self, topics):
        for topic in topics:
            self.handle(m.Received(topic, self.stored[topic], retained=True))

    def send_all_but(self, prefix):
        self.send(topic for topic in self.stored if not topic.startswith(prefix))

    def wait(self, seconds):
        for _ in range(round(seconds / TICK_SECONDS)):
            self.now += TICK_SECONDS
            self.handle(m.Received(BEAT, self.beat))
            self.handle(m.Tick())


@pytest.fixture
def late():
    return Late()


def test_a_broker_that_sends_everything_is_asked_nothing(late):
    late.send(late.stored)
    late.wait(0.1)
    assert late.watcher.informed
    late.wait(2)
    assert late.asked == []


@pytest.mark.parametrize(("withheld", "count"), [("agent/", 12), ("agent/a2/", 4)])
def test_what_is_withheld_is_asked_for_once_and_waited_for(late, withheld, count):
    late.send_all_but(withheld)
    for _ in range(8):
        late.wait(0.1)
        assert not late.watcher.informed
    assert len(late.asked) == count
    late.send(late.asked)
    assert late.watcher.informed
    assert late.watcher.result().state == "settled"
    assert late.watcher.curves is not None
    late.send(["roster"])
    late.wait(2)
    assert len(late.asked) == count


def test_what_never_comes_is_not_waited_for_long(late):
    late.send_all_but("agent/")
    late.wait(1.6)
    assert late.watcher.informed
    assert late.watcher.result().state == "negotiating"


def test_a_new_connection_asks_again(late):
    for _ in range(2):
        late.handle(m.Connected())
        late.send_all_but("agent/")
        late.wait(0.5)
    assert late.asked[:12] == late.asked[12:] != []


def test_a_retained_message_does_not_replace_a_live_one_that_overtook_it(late):
    topic = "agent/a1/presence"
    late.handle(m.Received(topic, late.stored[topic].replace(b'"online"', b'"offline"')))
    late.send(late.stored)
    late.wait(0.1)
    assert late.watcher.monitor.silent == ["a1"]


def test_a_live_status_does_not_end_the_wait_for_the_retained_plan(late):
    late.handle(m.Received("status", late.stored["status"]))
    late.wait(0.5)
    assert not late.watcher.informed
    late.send(late.stored)
    assert late.watcher.informed


def test_the_last_orchestrators_status_is_not_taken_for_that_of_one_that_has_just_started():
    cluster = settled(equals(2, 25))
    watcher = Watcher("observer")
    Host("observer", cluster.clock, cluster.broker, cluster.rng).boot(watcher)
    cluster.orchestrator_host.post(m.Leave())
    cluster.clock.run(0.5)
    cluster.edit(equals(2, 6))
    cluster.orchestrator_host.start()
    assert cluster.clock.run(1, until=lambda: watcher.orchestrator_up)
    assert watcher.status.total == 25
    assert watcher.result().state != "settled"
