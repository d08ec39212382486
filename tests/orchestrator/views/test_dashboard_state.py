"""What the dashboard works out: its verdict, the graph's layout, and bounded series."""

import json
import math
from dataclasses import replace
from itertools import combinations

import pytest

from apportion.model.result import Allocation, FeedResult, Result
from apportion.model.topology import shape_links
from apportion.protocol import machine as m
from apportion.protocol.wire.codec import Stamp
from apportion.protocol.wire.control import Roster, Status
from apportion_orchestrator.client.curves import Curves
from apportion_orchestrator.client.snapshot import Snapshot
from apportion_orchestrator.client.watcher import Watcher
from apportion_orchestrator.views.dashboard import series
from apportion_orchestrator.views.dashboard.drawing import MAX_DRAWN_LINKS, GraphDrawing
from apportion_orchestrator.views.dashboard.health import SLOW_SECONDS, health_of
from apportion_orchestrator.views.dashboard.page_state import MAX_LOG_ENTRIES, PageState
from apportion_orchestrator.views.dashboard.placement import place

FIGURES = {
    "revision": 1,
    "total": 5.0,
    "allocated": 5.0,
    "cost": 25.0,
    "price": 10.0,
    "missing": [],
}
SETTLED = Result(
    state="settled", unit="kW", agents={"a": Allocation(5.0, None, 0.0, 9.0, 10.0)}, **FIGURES
)


@pytest.mark.parametrize(
    ("changes", "level", "headline"),
    [
        ({}, "good", "All is well"),
        ({"state": "negotiating"}, "busy", "Negotiating"),
        ({"state": "waiting"}, "busy", "Waiting for the agents"),
        ({"state": "waiting", "silent": ["a"]}, "warning", "1 agent is silent"),
        ({"missing": ["b", "c"]}, "warning", "2 agents are missing"),
        ({"stuck": ["a"]}, "warning", "1 device is stuck"),
        ({"kept_out": {"b": "it is too old"}, "missing": ["b"]}, "warning", "1 agent is kept out"),
        ({"orchestrator": "down"}, "warning", "The orchestrator is down"),
        ({"feed": FeedResult(age=3, stale=False)}, "good", "All is well"),
        ({"feed": FeedResult(age=40, stale=True), "stuck": ["a"]}, "warning", "The meter is stale"),
        ({"warnings": ["it diverges"]}, "warning", "Settled, with a warning"),
        ({"state": "short", "shortfall": 2, "missing": ["b"]}, "bad", "2 kW short of the total"),
        ({"state": "short", "shortfall": -2}, "bad", "2 kW over the total"),
    ],
)
def test_the_worst_news_makes_the_headline(changes, level, headline):
    assert health_of(replace(SETTLED, **changes), (0, 1), 0.0)[:2] == (level, headline)


@pytest.mark.parametrize(
    ("age", "orchestrator", "told"),
    [
        (None, "up", "No reading yet, so the scenario's own total of 5 kW is in force."),
        (40, "up", "No reading for 40 s, so the scenario's own total of 5 kW is in force."),
        (None, "down", "Nobody reads the meter. The last total was 5 kW."),
    ],
)
def test_a_stale_meter_is_told_with_the_total_in_force(age, orchestrator, told):
    result = replace(SETTLED, feed=FeedResult(age=age, stale=True), orchestrator=orchestrator)
    (detail,) = health_of(result, (1, 1), 0.0).details
    assert detail.endswith(told)


def test_a_negotiation_that_does_not_end_is_a_warning():
    stuck = replace(SETTLED, state="negotiating")
    assert health_of(stuck, (0, 1), 2 * SLOW_SECONDS).level == "warning"


def connected():
    watcher = Watcher("x")
    watcher.handle(m.Connected(), 0.0)
    return watcher, PageState(Snapshot(watcher, "default"), "x", "mqtt://broker")


def hear_status(watcher, page_state, now, total, **more):
    fields = FIGURES | {"total": total, "silent": [], "shortfall": 0, "dropped": 0, **more}
    watcher.handle(m.Received("status", Status(state="waiting", **fields).encode(), False), now)
    page_state.snapshot.look(now)
    page_state.refresh(now)


def test_a_connection_that_brings_nothing_is_stale():
    watcher, page_state = connected()
    hear_status(watcher, page_state, 5.0, total=1)
    assert page_state.health.level != "stale"
    watcher.handle(m.Tick(), 60.0)
    page_state.snapshot.look(60.0)
    page_state.refresh(60.0)
    assert page_state.health.headline == "This data is stale"
    assert page_state.to_dict([], None)["fresh_at"] == 5.0


def test_the_log_keeps_the_newest_entries_and_trouble_before_routine():
    watcher, page_state = connected()
    hear_status(watcher, page_state, 4.0, total=4, missing=["b"])
    for total in range(5, 1001):
        hear_status(watcher, page_state, float(total), total)
    log = page_state.to_dict([], None)["parts"]["log"]
    assert len(log) == MAX_LOG_ENTRIES
    assert "missing: b" in [text for *_, text in log[:2]]
    assert log[-1][2] == "the total changed from 999 to 1000"


@pytest.mark.parametrize("shape", ["auto", "ring", "path", "star", "grid"])
@pytest.mark.parametrize("count", [2, 6, 30, 1000])
def test_agents_are_drawn_apart_and_near_their_neighbours(shape, count):
    links = shape_links(shape, count)
    points = place(count, links)
    assert max(abs(value) for point in points for value in point) == 1
    assert min(math.dist(*pair) for pair in combinations(points, 2)) > 1 / count
    if count >= 30 and shape != "star":
        assert sum(math.dist(points[i], points[j]) for i, j in links) / len(links) < 0.5


def roster(members, links, missing="", repairs=()):
    return Roster(
        layout=Stamp(1, "x"),
        members=list(members),
        missing=dict.fromkeys(missing, 0.0),
        links=[*links, *repairs],
        repairs=list(repairs),
        root=0,
    )


def drawing(*rosters):
    drawn = GraphDrawing()
    for each in rosters:
        drawn.take(each)
    found = drawn.to_dict()
    names = found["names"]
    links = {
        kind: {names[i] + names[j] for i, j in found[kind]}
        for kind in ("links", "repairs", "severed")
    }
    return dict(zip(names, found["places"], strict=True)), links


WHOLE = roster("abcd", shape_links("path", 4))
WITHOUT_B = roster("acd", [(1, 2)], missing="b", repairs=[(0, 1)])


def test_a_lost_agent_keeps_its_place_and_its_links():
    places, links = drawing(WHOLE, WITHOUT_B)
    assert places == drawing(WHOLE)[0]
    assert links == {"links": {"cd"}, "repairs": {"ac"}, "severed": {"ab", "bc"}}
    assert drawing(WHOLE, WITHOUT_B, WHOLE) == drawing(WHOLE)


def test_one_that_was_lost_before_we_came_is_set_below_the_graph_until_it_returns():
    places, _ = drawing(WITHOUT_B)
    assert places["b"][1] < min(places[name][1] for name in "acd")
    assert drawing(WITHOUT_B, WHOLE) == drawing(WHOLE)


def test_an_empty_or_damaged_roster_is_drawn():
    assert drawing(roster("", [], missing="ab"))[0].keys() == {"a", "b"}
    assert drawing(roster("abcde", [(0, 9), (1, 1)]))[0].keys() == set("abcde")


def test_a_dense_graph_is_thinned():
    drawn = GraphDrawing()
    drawn.take(roster(map(str, range(200)), shape_links("complete", 200)))
    found = drawn.to_dict()
    assert len(found["links"]) <= MAX_DRAWN_LINKS < found["link_count"]


def test_the_curves_of_a_crowd_stay_small_and_hide_no_outlier():
    names, rounds = [f"n{k}" for k in range(1000)], list(range(1000))
    courses = [[k / 7 if name != "n1" else 1e6 for k in rounds] for name in names]
    finals = [1.0] * len(names)
    curves = Curves(1, names, rounds, courses, courses, courses[0], finals, finals, 2.0)
    found = series.negotiation(curves, "n2")
    assert len(json.dumps(found)) < 200_000
    assert "n2" in found["names"]
    assert "n1" not in found["names"]
    assert set(found["shares"]["high"][:-1]) == {1e6}
    assert (found["rounds"][0], found["rounds"][-1], found["cost"][-1]) == (0, 999, 2.0)
