"""Phases, weighted limits and kinds, as each view shows them."""

import csv
import json
from dataclasses import replace

import pytest
from prometheus_client.parser import text_string_to_metric_families

from apportion import InputError, Scenario
from apportion.files.writers import allocation_csv
from apportion.model.result import Allocation, LimitResult, Result
from apportion.protocol.wire.requests import GroupRequest, LimitRequest, TotalRequest
from apportion_orchestrator.recording.reader import read_recording
from apportion_orchestrator.views.dashboard.changes import read_change
from apportion_orchestrator.views.dashboard.metrics import metrics_of
from apportion_orchestrator.views.plots.timeline import plot_recording
from apportion_orchestrator.views.text import format_result
from tests.orchestrator.views.test_home_assistant import PREFIX, Home
from tests.orchestrator.views.test_site_views import garage as nested_garage
from tests.orchestrator.views.test_site_views import squeezed
from tests.simulated import equals
from tests.watched import Watched

ALL = ["L1", "L2", "L3"]


def garage(name="garage"):
    """The van is held by L3 at 10 A, the car by L2 at 14 A, and the bike by the aisle at 8 A."""
    charger = {"min": 6, "max": 16, "can_stop": True, "group": name, "cost": {"kind": "fair"}}
    return Scenario(
        unit="A",
        total_is="ceiling",
        resolution=1,
        grace=2,
        groups=[{"id": name, "max": {"L1": 32, "L2": 24, "L3": 10}}],
        limits=[{"id": "aisle", "max": 4, "of": {"bike": 0.5}}],
        agents=[
            {"id": "van", "phases": ALL, **charger},
            {"id": "car", "phases": ["L2"], **charger},
            {"id": "bike", "phases": ["L1"], "fallback": 6, **charger},
        ],
    )


def robots(**changes):
    def robot(used, bound_by=None, **shares):
        return Allocation(used, None, 0, 30, None).placed(None, bound_by, shares=shares)

    result = Result(
        state="settled",
        revision=2,
        total=None,
        allocated=40,
        cost=120,
        price=None,
        unit=None,
        site=True,
        agents={"a1": robot(25, "aisle", haul=5, scan=40), "a2": robot(15, haul=15)},
        limits={"aisle": LimitResult(25, None, 25, "max", 0.5)},
        totals={"haul": 20, "scan": 40},
        placed={"haul": 20 - 1e-8, "scan": 40},
        prices={"haul": 9, "scan": 2.5},
    )
    return replace(result, **changes)


def showing(*results):
    """The views of a cluster that has had these results, and the lines of its recording."""
    watched = Watched(equals(2, 10))
    lines = list(watched.first)
    for result in results:
        watched.watcher.result = lambda result=result: result
        lines += watched.after(1)
    return watched, lines


def samples(watched):
    families = list(text_string_to_metric_families(metrics_of(watched.snapshot)))
    return {
        (each.name.removeprefix("apportion_"), *list(each.labels.values())[1:]): each.value
        for family in families
        for each in family.samples
    }


def recorded(lines, folder):
    (folder / "day.jsonl").write_text("".join(line.encode() for line in lines))
    return read_recording(folder / "day.jsonl")


def test_each_view_of_a_garage_has_its_phases_and_what_binds_and_no_total(tmp_path):
    watched = Watched(garage())
    result = watched.snapshot.result
    table, screen = format_result(result), "\n".join(watched.screen())
    for text in (table, screen):
        lines = squeezed(text)
        assert "total" not in text and "e+15" not in text
        assert any(line.startswith("garage/L2 24") and "at max" in line for line in lines)
        assert any(line.startswith("van") and "L1+L2+L3 10" in line for line in lines)
        assert any(line.startswith("car") and "garage/L2" in line for line in lines)
        assert any(line.startswith("bike") and "limit aisle" in line for line in lines)
    van = next(csv.DictReader(allocation_csv(result).splitlines()))
    assert (van["phases"], van["bound_by"]) == ("L1+L2+L3", "garage/L3")
    found = samples(watched)
    assert [found["phase_allocated", "garage", phase] for phase in ALL] == [18, 24, 10]
    assert found["limit_max", "aisle"] == 4 and found["agent_bound_by", "bike", "aisle"] == 1
    assert ("target",) not in found and found["agent_bound_by_group", "bike"] == 0

    watched.cluster.send("group/garage/set", '{"max": {"L2": 20}}')
    watched.cluster.agents["bike"].crash()
    lines = watched.first + watched.after(6)
    assert "garage/L2 now takes at most 20 A" in [getattr(line, "text", "") for line in lines]
    parts = watched.page_state.to_dict([], None)["parts"]
    reserves = {row.name: row.reserved for row in parts["groups"]}
    assert reserves == {"garage/L1": 6, "garage/L2": 0, "garage/L3": 0, "limit aisle": 3}
    assert [line[-1] for line in parts["loads"]["lines"]] == [16, 32, 20, 20, 10, 10, 3, 4]
    recording = recorded(lines, tmp_path)
    assert list(recording.groups) == list(reserves)
    assert list(recording.moments[-1].groups) == [16, 32, 20, 20, 10, 10, 3, 4]


def test_each_view_of_robots_has_their_kinds(tmp_path):
    watched, lines = showing(robots())
    table = squeezed(format_result(robots()))
    assert table[:3] == [
        "agent haul scan used min max bound by",
        "a1 5 40 25 0 30 limit aisle",
        "a2 15 - 15 0 30 totals",
    ]
    assert "total haul 20 - 20 met 9.0" in table and "limit aisle 25 - 25 at max 0.5" in table
    assert any(
        line.startswith("a1 5 40 25 limit") for line in squeezed("\n".join(watched.screen()))
    )
    assert watched.page_state.health.level == "good"
    rows = list(csv.DictReader(allocation_csv(robots()).splitlines()))
    assert [row["share_scan"] for row in rows] == ["40", ""]
    found = samples(watched)
    assert (found["agent_kind_share", "a2", "haul"], found["kind_price", "scan"]) == (15, 2.5)
    assert (found["kind_target", "haul"], found["kind_under", "haul"]) == (20, 0)
    state = json.loads([line for line in lines if line.type == "state"][-1].encode())
    assert state["agents"]["a1"]["shares"] == {"haul": 5, "scan": 40}
    assert (state["agents"]["a1"]["bound_by"], state["total"]) == ("aisle", None)
    plot_recording(tmp_path / "day.svg", recorded(lines, tmp_path))
    picture = (tmp_path / "day.svg").read_text()
    assert all(f">{name}<" in picture for name in ("total haul", "total scan", "limit aisle"))


def test_a_recording_is_of_version_2_only_from_where_it_has_no_total(tmp_path):
    _, lines = showing(robots(), robots(revision=3))
    marks = [
        getattr(line, "version", None) or line.total
        for line in lines
        if line.type in ("header", "state")
    ]
    assert marks == [1, 10, 2, None, None]
    first, gap, second, _ = recorded(lines, tmp_path).moments
    assert first.time < gap.time == second.time


def test_short_says_which_kind_and_which_limit_is_why():
    totals = {"haul": 26, "scan": 40}
    short = robots(state="short", revision=3, totals=totals, unmet=["haul"], blocking=["aisle"])
    watched, lines = showing(robots(), replace(short, placed={"haul": 20, "scan": 40}))
    told = " ".join(line.text for line in lines if line.type == "event")
    assert "the total of haul changed from 20 to 26" in told
    health = watched.page_state.health
    assert health.level == "bad"
    views = (
        format_result(watched.snapshot.result),
        " ".join(watched.screen()),
        " ".join(health.details),
    )
    for text in (told, *views):
        assert "kind haul is 6 short of its total" in text.lower()
        assert "no room for more of haul in limit aisle" in text.lower()


def test_a_kind_that_is_over_is_not_said_to_lack_room():
    text = format_result(robots(state="short", totals={"haul": 15, "scan": 40}, unmet=["haul"]))
    assert "kind haul is 5 over its total" in text and "no more" not in text


def test_groups_without_a_total_show_no_far_one():
    watched = Watched(nested_garage(total=None))
    assert "replicator" not in format_result(watched.snapshot.result)
    assert watched.snapshot.curves is None and "total" not in " ".join(watched.screen())


def test_a_limit_that_is_over_and_a_solver_that_gave_up_are_told():
    over = {"aisle": LimitResult(25, None, 20, "max", None)}
    watched, lines = showing(robots(state="negotiating", limits=over), robots(converged=False))
    assert "limit aisle is 5 over its max" in format_result(robots(limits=over))
    assert watched.page_state.health[:2] == ("warning", "The solver did not converge")
    assert [line.kind for line in lines if line.type == "event"].count("unconverged") == 1
    assert "did not converge" in format_result(watched.snapshot.result)
    assert samples(watched)["converged",] == 0


def test_changes_are_read_for_a_phase_a_limit_and_a_kind():
    by_phase = GroupRequest(max={"L2": 20})
    assert read_change(b'{"group": "g", "max": {"L2": 20}}') == ("g", by_phase)
    assert read_change(b'{"limit": "aisle", "max": 8}') == ("aisle", LimitRequest(max=8))
    assert read_change(b'{"kind": "haul", "total": 8}') == ("haul", TotalRequest(total=8))
    for body in (
        b'{"group": "g", "max": {"L4": 20}}',
        b'{"group": "g", "max": {}}',
        b'{"limit": "aisle", "max": {"L1": 2}}',
        b'{"kind": "haul", "max": 8}',
    ):
        with pytest.raises(InputError):
            read_change(body)


def test_home_assistant_shows_and_sets_each_phase_and_limit():
    home = Home(garage("{{ g }}"), controls=True)
    shown = home.after(2)
    assert "Total" not in shown and "Set total" not in shown
    assert (shown["Group {{ g }} L2 allocated"], shown["Limit aisle allocated"]) == ("24.0", "4.0")
    for name, value in (("Group {{ g }} L2 max", 20), ("Limit aisle max", 3)):
        topic, payload = home.assistant.command(name, value)
        home.cluster.send(topic.removeprefix(PREFIX), payload)
    shown = home.after(2)
    assert (shown["car share"], shown["bike share"]) == ("10.0", "6.0")
    assert [shown[f"Group {{{{ g }}}} {phase} max"] for phase in ALL] == ["32.0", "20.0", "10.0"]


def test_home_assistant_shows_and_sets_each_kind():
    work = {"max": 20, "cost": {"kind": "polynomial", "c2": 1}}
    agents = [
        {"id": "r1", "max": 30, "kinds": {"haul": work, "available": work}},
        {"id": "r2", "max": 30, "kinds": {"haul": work}},
    ]
    home = Home(Scenario(totals={"haul": 20, "available": 5}, grace=2, agents=agents), True)
    assert "r2 available share" not in home.after(2)
    topic, payload = home.assistant.command("Set total haul", 12)
    home.cluster.send(topic.removeprefix(PREFIX), payload)
    shown = home.after(2)
    names = "Kind haul total", "Kind haul allocated", "r2 haul share", "r1 available share"
    assert [float(shown[name]) for name in names] == pytest.approx([12, 12, 6, 5])
