"""What the dashboard keeps of the past: bounded, and yet with every overshoot and gap."""

import json
import math
import random

import pytest

from apportion_orchestrator.views.dashboard import timeline
from apportion_orchestrator.views.dashboard.history import MAX_NAMED, History
from apportion_orchestrator.views.dashboard.timeline import RANGES, Timeline
from apportion_orchestrator.views.dashboard.trend import SLOTS, UNKNOWN, Level, Trend
from tests.simulated import equals
from tests.watched import Watched

HOUR, DAY, WEEK = RANGES[1:]


def level(allocated, total):
    return Level(allocated, total, max(allocated - total, 0), 0)


def shown(history, span=HOUR, selected=None, sought=""):
    return history.to_dict(span, selected, sought, float)


def busy_trend(seconds, pause, events=()):
    """Shares that wander below a total that wanders too, and `events` of (time, level, seconds)."""
    rng, changes = random.Random(1), {}
    for time in range(0, seconds + 1, pause):
        total = rng.uniform(20, 60)
        changes[time] = level(total - rng.choice((0, 5)), total)
    for time, during, lasting in events:
        changes |= {time: during, time + lasting: level(10, 10)}
    trend = Trend()
    for time in sorted(changes):
        trend.take(time, changes[time])
    return trend


def test_a_week_shows_an_overshoot_and_a_gap_of_a_moment_and_invents_none():
    events = [(3 * DAY + 7, level(30.5, 30), 0.25), (5 * DAY + 7, UNKNOWN, 0.5)]
    trend = busy_trend(8 * DAY, 400, events)
    week = trend.to_dict(WEEK, float)
    points = list(zip(week["times"], week["allocated"], week["total"], week["excess"], strict=True))
    assert len(points) <= 4 * (SLOTS + 2)
    ((over_at, by),) = [(time, excess) for time, *_, excess in points if excess]
    (blind_at,) = [time for time, _, total, _ in points if total is None]
    assert by == 0.5 and abs(over_at - 3 * DAY) < WEEK / SLOTS > abs(blind_at - 5 * DAY)
    assert all(allocated <= total for _, allocated, total, excess in points if excess == 0)
    assert week["seconds"] == {"over": 0.25, "blind": 0.5}

    day = trend.to_dict(DAY, float)
    assert day["start"] == 7 * DAY
    assert (set(day["excess"]), day["seconds"]) == ({0}, {"over": 0, "blind": 0})


def test_an_overshoot_that_began_before_the_range_counts_from_its_start():
    trend = Trend()
    for time, allocated in ((0, 5), (100, 12), (800, 5), (1000, 5)):
        trend.take(time, level(allocated, 10))
    found = trend.to_dict(300, float)
    assert (found["start"], found["times"], found["excess"]) == (700, [100, 800], [2, 0])
    assert found["seconds"]["over"] == 100


def test_a_young_dashboard_shows_a_long_range_as_sharply_as_a_short_one():
    trend = busy_trend(200, 2)
    assert trend.to_dict(WEEK, float) == trend.to_dict(300, float)
    assert trend.to_dict(WEEK, float)["times"] == list(range(0, 201, 2))


def test_history_keeps_changes_and_gaps():
    past = History()
    past.take(10, {"a": 1})
    past.take(20, {"a": 1})
    past.lose_sight(30)
    past.lose_sight(40)
    past.take(50, {"a": 2, "b": 3})
    found = shown(past)
    assert found["times"] == [10, 30, 50]
    assert found["lines"] == [[1, None, 2], [None, None, 3]]
    assert (found["low"], found["high"]) == ([1, None, 2], [1, None, 3])


def test_no_share_is_drawn_before_there_was_one():
    past = History()
    for time, share in ((0, math.nan), (0.5, 5), (1, 7)):
        past.take(time, {"a": share})
    assert shown(past)["lines"] == [[None, 5, 7, 7]]


def test_a_long_range_keeps_each_agents_short_dip_and_peak():
    past = History()
    for time, a, b in ((0, 5, 5), (DAY, 5, 6), (DAY + 1, 0, 9), (DAY + 2, 5, 5), (3 * DAY, 5, 5)):
        past.take(time, {"a": a, "b": b})
    assert shown(past, WEEK)["lines"] == [[5, 0, 5, 5], [5, 9, 5, 5]]


def test_any_agent_of_a_crowd_can_be_found():
    past = History()
    past.take(0, {f"Bay-{k}": k for k in range(1000)})
    assert len(shown(past)["names"]) == MAX_NAMED >= 60
    found = shown(past, selected="Bay-500", sought="bay-99")
    assert found["names"] == ["Bay-99", *(f"Bay-99{k}" for k in range(10)), "Bay-500"]
    assert (found["lines"][-1], found["low"], found["high"]) == ([500], [0], [999])


def test_a_cluster_without_agents_has_an_empty_history():
    past = History()
    past.take(0, {})
    assert json.dumps(shown(past), allow_nan=False) and shown(past)["low"] == [None]


@pytest.mark.parametrize(("count", "most"), [(1, 4 * 12), (50, 4 * 4)])
def test_memory_is_bounded_whoever_comes_and_goes(monkeypatch, count, most):
    monkeypatch.setattr(timeline, "MAX_COLUMNS", 200)
    past = Timeline(10)
    for time in range(0, 3 * WEEK, 5000):
        past.take(time, {f"guest {time} {k}": 1.0 for k in range(count)})
    slots = [slot for kept in past._slots.values() for slot in kept]
    assert len(slots) <= most and {len(slot.places) for slot in slots} == {count}


def test_a_sleep_is_a_gap_and_a_clock_that_is_set_back_loses_nothing():
    watched = Watched(equals(2, 12))

    def look(time):
        watched.snapshot.look(time)
        watched.page_state.refresh(watched.cluster.clock.now)
        return watched.page_state.to_dict([], None)["parts"]["trend"]

    woke = watched.snapshot.time + 100
    after_sleep = look(woke)
    assert after_sleep["total"] == [12, None, 12]
    assert math.isclose(after_sleep["seconds"]["blind"], 100, abs_tol=1)
    set_back = look(woke - 50)
    assert set_back["total"] == [12, None, 12]
    assert set_back["times"] == pytest.approx(
        [time - 50 for time in after_sleep["times"]], abs=0.01
    )


def test_a_page_is_sent_the_past_again_only_when_it_or_the_choice_changes():
    watched = Watched(equals(2, 12))
    held = watched.page_state.to_dict([], None)["tags"]
    watched.after(1)
    assert not watched.page_state.to_dict(held, None)["parts"]
    assert watched.page_state.to_dict(held, None, DAY)["parts"].keys() == {"trend", "history"}
    assert watched.page_state.to_dict(held, None, sought="a2")["parts"]["history"]["names"] == [
        "a2"
    ]
