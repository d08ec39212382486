"""The meter's state machine alone. `test_feed.py` has it in a cluster."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from apportion.model.feed import Feed
from apportion.model.steps import Steps
from apportion.protocol.machine import Outbox, Received
from apportion.protocol.wire.election import MeterReading
from apportion_orchestrator.control.meter import RAISE_PAUSE_SECONDS, Meter
from tests.simulated import objects_in

FALLBACK = 5


class Driven:
    """Advances the meter only after a message and at its deadlines, as the orchestrator may."""

    def __init__(self, resolution=None, **feed):
        self.out = Outbox()
        self.meter = Meter(Feed(topic="m", **feed), FALLBACK, Steps(resolution), self.out)
        self.changes = 0

    def until(self, time):
        while self.meter.deadline <= time:
            self.changes += self.meter.advance(self.meter.deadline)
        return self.meter.total

    def read(self, time, payload, retained=False):
        self.until(time)
        payload = payload if isinstance(payload, bytes) else str(payload).encode()
        self.meter.receive(Received(self.meter.topic, payload, retained), time)
        self.changes += self.meter.advance(time)
        return self.meter.total

    def learn(self, time, *, latest, total, age=0, in_force=True):
        self.until(time)
        self.meter.learn(MeterReading(latest, age, total), time, time, in_force=in_force)
        self.meter.advance(time)
        return self.meter.total


def test_the_total_is_the_offset_and_the_scaled_reading_without_rounding_errors():
    meter = Driven(key="load.amps", scale=-1, offset=63)
    assert meter.read(1, json.dumps({"load": {"amps": 22.6}})) == 40.4
    assert meter.read(2, json.dumps({"load": {"amps": 70}})) == -7


def test_the_scenarios_total_is_in_force_until_the_first_reading_and_once_it_expires():
    meter = Driven(expires=30)
    assert meter.until(100) == FALLBACK
    assert dict(meter.meter.state(100)) == {"age": None, "stale": True, "trouble": None}
    assert meter.read(100, 40) == 40
    assert meter.until(129.9) == 40
    assert dict(meter.meter.state(129.5)) == {"age": 29.5, "stale": False, "trouble": None}
    assert meter.until(130) == FALLBACK
    assert dict(meter.meter.state(131)) == {"age": 31, "stale": True, "trouble": None}
    assert meter.read(200, 50) == 50


def test_without_expires_a_reading_stands_for_ever():
    meter = Driven()
    meter.read(0, 40)
    assert meter.until(1e9) == 40
    assert not meter.meter.state(1e9).stale


@pytest.mark.parametrize(
    ("payload", "why"),
    [
        (b"unavailable", "is not JSON"),
        (b"null", "no key 'amps'"),
        (b"", "is not JSON"),
        (b'{"amps": null}', "'null' is not a number"),
        (b'{"amps": "unavailable"}', "'unavailable' is not a number"),
        (b'{"amps": true}', "'true' is not a number"),
        (b'{"amps": NaN}', "'NaN' is not a number"),
        (b'{"volts": 230}', "no key 'amps'"),
        (b'{"amps": 1e999}', "beyond"),
        (b'{"amps": 1e15}', "it would give a total of 2e+15"),
        (b"\xff\x00\x1b[2J\xc2\x85", "is not JSON"),
    ],
)
def test_what_is_no_reading_neither_moves_the_total_nor_keeps_it_alive(payload, why):
    meter = Driven(key="amps", scale=2, expires=10)
    meter.read(0, b'{"amps": 20}')
    assert meter.read(9, payload) == 40
    assert why in meter.meter.state(9).trouble
    assert meter.until(10) == FALLBACK
    meter.read(11, b'{"amps": 20}')
    assert meter.meter.state(11).trouble is None


def test_a_total_with_more_steps_than_can_be_counted_is_no_reading():
    assert Driven(resolution=0.001).read(0, 1e9) == FALLBACK


def test_a_retained_message_is_no_reading():
    meter = Driven(expires=10)
    assert meter.read(0, 40, retained=True) == FALLBACK
    assert "retained" in meter.meter.state(0).trouble
    meter.read(1, 30)
    assert meter.read(10, 30, retained=True) == 30
    assert meter.until(11) == FALLBACK


def test_a_cut_binds_at_once_and_a_raise_when_it_has_lasted_however_seldom_the_meter_speaks():
    meter = Driven(raise_after=10)
    meter.read(0, 40)
    assert meter.until(59) == 40
    assert meter.read(60, 20) == 20
    assert meter.read(120, 45) == 20
    assert meter.read(125, 35) == 20
    assert meter.until(129.99) == 20
    assert meter.until(130.11) == 35


@pytest.mark.parametrize("earlier", [None, 4, 40])
def test_one_false_reading_raises_nothing_at_a_start_or_after_a_stale_spell(earlier):
    meter = Driven(expires=30, raise_after=10)
    if earlier is not None:
        meter.read(0, earlier)
    assert meter.read(100, 63) == FALLBACK
    assert [meter.read(time, 20) for time in range(101, 110)] == [FALLBACK] * 9
    assert meter.until(109.99) == FALLBACK
    assert meter.until(110) == meter.until(130) == 20


def test_a_reading_below_the_scenarios_total_binds_at_once_after_a_stale_spell():
    meter = Driven(expires=30, raise_after=10)
    assert meter.read(0, 2) == 2
    assert meter.until(30) == FALLBACK
    assert meter.read(100, 3) == 3


def test_each_stale_spell_begins_the_wait_again():
    meter = Driven(expires=2, raise_after=10)
    assert [meter.read(time, 40) for time in range(0, 30, 3)] == [FALLBACK] * 10
    assert [meter.read(time, 40) for time in range(30, 40)] == [FALLBACK] * 10
    assert meter.read(40, 40) == 40


def test_a_stale_spell_does_not_shorten_the_wait_after_a_low_reading():
    meter = Driven(expires=2, raise_after=10)
    meter.read(0, 3)
    assert meter.until(2) == FALLBACK
    assert [meter.read(time, 40) for time in range(3, 12)] == [3] * 9
    assert meter.read(12.2, 40) == FALLBACK
    assert meter.read(13, 40) == 40


@pytest.mark.parametrize("heard", [False, True])
@pytest.mark.parametrize(
    ("told", "total"),
    [
        ({"total": 20}, 20),
        ({"total": 3}, 3),
        ({"total": 20, "in_force": False}, FALLBACK),
        ({"total": 20, "age": 31}, FALLBACK),
    ],
)
def test_a_new_replica_takes_over_only_what_has_lasted_at_the_one_that_acts(heard, told, total):
    meter = Driven(expires=30, raise_after=10)
    if heard:
        meter.read(99, 63)
    assert meter.learn(100, latest=63, **told) == total
    assert meter.until(108.9) == total


def test_a_first_reading_does_not_last_through_a_break_that_comes_before_it_is_in_force():
    meter = Driven(raise_after=10)
    meter.meter.receive(Received(meter.meter.topic, b"63", False), 0)
    meter.meter.interrupt()
    meter.meter.advance(50)
    assert meter.read(51, 63) == FALLBACK


def test_a_raise_does_not_last_through_a_time_when_we_could_not_listen():
    meter = Driven(raise_after=10)
    meter.read(-20, 20)
    meter.read(1, 40)
    meter.meter.interrupt()
    assert meter.until(50) == 20
    assert meter.read(50, 40) == 20
    assert meter.until(60.11) == 40


@given(st.lists(st.tuples(st.floats(0, 8), st.integers(-5, 50)), min_size=1, max_size=60))
def test_the_total_is_the_lowest_of_what_stood_in_the_last_seconds(steps):
    meter, readings, now = Driven(raise_after=10), [(0.0, FALLBACK)], 0.0

    def lowest(seconds):
        ends = [time for time, _ in readings[1:]] + [float("inf")]
        return min(v for (_, v), end in zip(readings, ends, strict=True) if end > now - seconds)

    for pause, value in steps:
        now += pause
        readings.append((now, value))
        assert lowest(10.11 + RAISE_PAUSE_SECONDS) <= meter.read(now, value) <= lowest(9.999)


def test_a_fast_meter_that_keeps_rising_takes_little_memory_and_moves_the_total_seldom():
    meter = Driven(raise_after=10)
    for tick in range(0, 20_000, 4):
        meter.read(tick / 1000, tick)
    assert 9_400 <= meter.meter.total <= 10_000
    assert meter.changes <= 1 + 10 / RAISE_PAUSE_SECONDS
    assert objects_in([meter.meter]) < 200


def test_a_step_that_was_just_missed_is_taken_when_it_is_cleared_or_has_lasted_for_long():
    def after_a_near_miss(reading):
        meter = Driven(resolution=1, raise_after=10)
        meter.read(-20, 31.5)
        assert meter.read(0, 31.95) == 31
        meter.read(1, reading)
        return meter.until(11.2), meter.until(59.9), meter.until(60)

    assert after_a_near_miss(32.1) == (31, 31, 32)
    assert after_a_near_miss(32.3) == (32, 32, 32)
    assert after_a_near_miss(33.0) == (33, 33, 33)


def test_whole_readings_miss_no_step():
    meter = Driven(resolution=0.1, raise_after=10)
    meter.read(0, 0.3)
    meter.read(1, 0.2)
    meter.read(2, 0.3)
    assert meter.until(12.11) == 0.3
