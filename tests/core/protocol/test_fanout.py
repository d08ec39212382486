"""What a machine is shown of three servers, and what each server is given."""

import math

import pytest

from apportion.protocol import machine as m
from apportion.protocol.copies import marked, unmarked
from apportion.protocol.fanout import RECOVERY_SECONDS, Fanout
from apportion.protocol.wire.topics import outside

ALL = (0, 1, 2)
METER, SHARE = outside("meter"), "agent/a/share"


def word(number):
    return b'{"v":1,"n":%d}' % number


def theirs(number, place=0, **how):
    return marked(word(number), number, b"somebody", place, **how)


class Part:
    """A machine that does as it is told, and its servers, which answer pings unless `frozen`."""

    will, deadline = None, math.inf

    def __init__(self, *places, **retained):
        self.now, self.frozen, self.events, self.dropped = 0.0, set(), [], []
        self.sent = {place: [] for place in ALL}
        self._effects, self._fanout = [], Fanout(self, "abc", "thispart", 1e9, 0.0)
        for place in places:
            self.connect(place, *retained.get(f"at{place}", ()))

    def handle(self, event, now):
        self.events.append(event)
        effects, self._effects = self._effects, []
        return effects

    def post(self, event, place=None, first=()):
        routed = self._fanout.handle(event, self.now, place)
        for message in first:
            self.post(message, place)
        for to, effect in routed:
            if isinstance(effect, m.Publish):
                self.sent[to].append(effect)
            elif isinstance(effect, m.Reconnect):
                self.dropped.append(to)
        for to, effect in routed:
            if isinstance(effect, m.PingServer) and to not in self.frozen:
                self.post(m.Pong(), to)

    def connect(self, place, *retained):
        self.frozen.discard(place)
        self.sent[place].clear()
        self.post(m.Connected(), place, [m.Received(*each, retained=True) for each in retained])

    def do(self, *effects):
        self._effects = effects
        self.post(m.Tick())

    def wait(self, seconds):
        for _ in range(round(10 * seconds)):
            self.now += 0.1
            self.post(m.Tick())

    def hear(self, place, topic, *payloads):
        for payload in payloads:
            self.post(m.Received(topic, payload), place)

    def got(self, topic):
        taken = (e for e in self.events if isinstance(e, m.Received) and not e.behind)
        return [event.payload for event in taken if event.topic == topic]

    def given(self, topic):
        return [[unmarked(p.payload) for p in self.sent[k] if p.topic == topic] for k in ALL]


@pytest.mark.parametrize(
    ("topic", "payloads", "news"),
    [
        ("plan", [theirs(1), theirs(2), theirs(3)], [word(1), word(2), word(3)]),
        (SHARE, [b"1", b"2", b"1"], [b"1", b"2", b"1"]),
        (METER, [b"5", b"5", b"6"], [b"5", b"5", b"6"]),
    ],
)
def test_each_message_counts_once(topic, payloads, news):
    part = Part(*ALL)
    part.hear(0, topic, payloads[0])
    for place in (1, 0, 2):
        part.hear(place, topic, *payloads[place == 0 :])
    assert part.got(topic) == news


def test_of_what_is_retained_only_the_latest_is_shown():
    old = [("agent/a/report", theirs(1)), (SHARE, b"1"), ("agent/a/set", b"old")]
    new = [("agent/a/report", theirs(2)), (SHARE, b"2"), ("agent/a/set", b"new")]
    part = Part(*ALL, at0=old, at1=new, at2=old)
    assert [part.got(topic) for topic, _ in old] == [[word(2)], [b"2"], []]


def test_a_frozen_server_is_given_up_and_nothing_piles_up_for_it():
    part = Part(*ALL)
    part.frozen.add(1)
    for number in range(100):
        part.do(m.Publish("status", word(number), 1, retain=True))
        part.wait(0.1)
    assert part.dropped == [1]
    assert [len(each) for each in part.given("status")] == [100, pytest.approx(11, abs=10), 100]
    assert m.Disconnected() not in part.events
    part.connect(1)
    part.wait(1)
    assert part.given("status")[1] == [word(99)]


def test_the_only_server_is_kept_however_slow_it_is():
    part = Part(0)
    part.frozen.add(0)
    part.wait(10)
    assert part.dropped == []


def test_nothing_old_counts_that_a_server_brings_when_it_is_back():
    part = Part(0, 2)
    part.wait(1)
    part.hear(0, "plan", theirs(5))
    part.connect(1, ("plan", theirs(4)), (SHARE, b"9"), ("agent/a/set", b"old"))
    part.hear(1, METER, b"old")
    part.hear(1, "total/set", b"old")
    part.wait(1)
    part.hear(1, METER, b"new")
    topics = ("plan", SHARE, "agent/a/set", "total/set", METER)
    assert [part.got(topic) for topic in topics] == [[word(5)], [], [], [], [b"new"]]


def test_a_frozen_server_gets_no_command_and_its_readings_prove_nothing():
    part = Part(*ALL)
    part.wait(0.1)
    part.frozen.add(1)
    part.do(m.Publish(outside("limit"), b"16", 1, perishable=True))
    part.hear(1, METER, b"0")
    assert (part.given(outside("limit")), part.got(METER)) == ([[b"16"], [], [b"16"]], [])
    part.wait(3)
    part.connect(1)
    part.wait(1)
    assert part.given(outside("limit"))[1] == []
    assert [e for e in part.events if isinstance(e, m.Servers)][-1].gained


def test_a_part_that_was_frozen_looks_at_its_lease_before_it_lets_a_command_go():
    part = Part(*ALL)
    part.frozen, part.deadline = set(ALL), 5.0
    part.do(m.Publish(outside("limit"), b"16", 1, perishable=True))
    part.now, part._effects = 9.0, [m.Reconnect()]
    part.post(m.Pong(), 0)
    assert part.given(outside("limit")) == [[], [], []]


def test_nor_does_it_take_what_has_waited_in_its_connections():
    part = Part(*ALL)
    part.deadline = 1.0
    part.do()
    part.now, part.deadline = 9.0, math.inf
    for topic in (METER, "agent/a/draw", "total/set", SHARE):
        part.hear(0, topic, b"1")
    part.wait(1)
    for topic in (METER, "agent/a/draw", "total/set", SHARE):
        part.hear(0, topic, b"2")
        assert part.got(topic) == [b"1"] * (topic == SHARE) + [b"2"]


def test_a_will_counts_once_every_server_has_brought_one():
    part = Part(*ALL)
    for place in ALL:
        assert part.got("presence") == []
        part.hear(place, "presence", theirs(1, place, will=True))
    assert part.got("presence") == [word(1)]


def test_what_is_disowned_is_not_said_again():
    part = Part(0, 1)
    part.wait(1)
    part.do(m.Publish("plan", word(1), 1, retain=True), m.Disown())
    part.connect(2)
    part.wait(1)
    assert part.given("plan") == [[word(1)], [word(1)], []]


def test_a_clustered_broker_gets_a_number_once_and_stores_nothing_while_it_recovers():
    part = Part(*ALL)
    part.do(m.Publish("agent/a/beat", word(1)))
    part.hear(1, "agent/a/beat", part.sent[0][0].payload)
    part.do(m.Publish(SHARE, b"1", 1, retain=True))
    assert part.given(SHARE) == [[b"1"], [], []]
    part.post(m.Disconnected(), 0)
    part.do(m.Publish(SHARE, b"2", 1, retain=True, token=7))
    assert m.Delivered(7) in part.events
    part.wait(RECOVERY_SECONDS + 1)
    shares = [(each.payload, each.retain) for each in part.sent[1] if each.topic == SHARE]
    assert shares == [(b"1", False), (b"2", False), (b"2", True)]
