"""What every view says of a site, on simulated clusters."""

import json
from dataclasses import replace

import pytest

from apportion import Group, Scenario, solve
from apportion.model.errors import InputError
from apportion.protocol.wire.requests import GroupRequest
from apportion_orchestrator.recording.reader import read_recording
from apportion_orchestrator.views.dashboard.changes import read_change
from apportion_orchestrator.views.dashboard.health import health_of
from apportion_orchestrator.views.dashboard.metrics import metrics_of
from apportion_orchestrator.views.text import format_result
from tests.simulated import agent, equals
from tests.sites import chargers
from tests.watched import Watched


def garage(total=60, **more):
    groups = [Group(id="row", max=16, group="garage"), Group(id="garage", max=30)]
    agents = [*chargers(3, group="row"), *chargers(1, 4, group="garage"), *chargers(1, 5)]
    settings = {"unit": "A", "total_is": "ceiling", "grace": 2, **more}
    return Scenario(total=total, groups=groups, agents=agents, **settings)


def unstoppable(total=24, **more):
    agents = [agent("a", low=6, group="row"), agent("b", low=6, group="row"), agent("c")]
    groups = [Group(id="row", max=16)]
    return Scenario(total=total, unit="A", grace=2, groups=groups, agents=agents, **more)


def squeezed(text):
    return [" ".join(line.split()) for line in text.splitlines()]


def in_words(watched):
    """What `status`, `watch`, the log and the page's banner say."""
    health = watched.page_state.health
    return [
        format_result(watched.snapshot.result),
        "\n".join(watched.screen(120, 40)[:8]),
        watched.snapshot.log[-1][1].text,
        " ".join([health.headline, *health.details]),
    ]


def test_the_text_says_what_binds_each_share_and_nests_the_groups():
    text = format_result(solve(garage()))
    assert squeezed(text)[:6] == [
        "agent group share (A) min max bound by marginal cost",
        "c1 row 8 6 16 group row 8",
        "c2 row 8 6 16 group row 8",
        "c3 row 0 6 16 off, group row -",
        "c4 garage 14 6 16 group garage 14",
        "c5 - 16 6 16 at max 16",
    ]
    assert text.splitlines()[8:10] == [
        "garage             30    -   30  at max",
        "  row              16    -   16  at max",
    ]
    assert "spare 14 A (fine: the total is a ceiling)" in squeezed(text)


def test_the_total_binds_where_nothing_else_does():
    scenario = Scenario(total=20.5, resolution=1, agents=chargers(3))
    lines = squeezed(format_result(solve(scenario)))
    assert lines[1] == "c1 7 6 16 total 7"
    assert "spare 0.5 (fine: it is less than one step)" in lines


def test_room_under_a_ceiling_is_fine_in_every_view():
    watched = Watched(garage())
    for text in in_words(watched):
        assert "14 A" in text and "spare" in text and "short" not in text.lower()
        assert "total is met" not in text
    assert watched.page_state.health.level == "good"
    parts = watched.page_state.to_dict([], None)["parts"]
    assert [row[:8] for row in parts["groups"]] == [
        ("garage", 0, "at max", 30, None, 30, 0, 0),
        ("row", 1, "at max", 16, None, 16, 0, 0),
    ]
    assert [(row.condition, row.binding) for row in parts["agents"][2:]] == [
        ("off", "off, group row"),
        ("held", "group garage"),
        ("max", "at max"),
    ]
    metrics = metrics_of(watched.snapshot).replace('cluster="default"', "")
    for line in ("spare{} 14", 'group_max{,group="row"} 16', 'agent_off{,agent="c3"} 1', "gap{} "):
        assert f"apportion_{line}" in metrics


@pytest.mark.parametrize("more", [{}, {"total": 40, "total_is": "ceiling"}])
def test_a_group_above_its_max_is_over_in_every_view(more):
    watched = Watched(unstoppable(**more))
    watched.cluster.send("group/row/set", "10")
    lines = watched.after(1)
    for text in in_words(watched):
        assert "roup row is 2 A over its max" in text and "can_stop" in text
        assert "short" not in text.lower() and "the total" not in text.replace("the total is a", "")
    state = [line for line in lines if line.type == "state"][-1]
    assert (state.state, state.over, state.groups["row"].over) == ("short", False, True)
    assert "group row now takes at most 10 A" in [x.text for x in lines if x.type == "event"]
    assert 'group_over{cluster="default",group="row"} 1' in metrics_of(watched.snapshot)


def test_a_plain_cluster_above_its_total_is_over_in_every_view():
    watched = Watched(equals(3, 24, low=6))
    watched.cluster.send("total/set", "10")
    watched.after(1)
    for text in in_words(watched):
        assert "over the total" in text and "can_stop" in text
    assert watched.screen()[1] == "OVER, revision 2: 8 over the total"
    assert watched.page_state.to_dict([], None)["summary"]["word"] == "over"
    assert 'apportion_over{cluster="default"} 1' in metrics_of(watched.snapshot)


def test_stopping_is_not_advised_where_a_group_min_is_the_cause():
    groups = [Group(id="row", min=12, max=32)]
    watched = Watched(Scenario(total=14, groups=groups, agents=chargers(2, group="row", max=8)))
    watched.cluster.send("total/set", "5")
    watched.after(1)
    for text in in_words(watched):
        assert "row is 12 under its min" in text and "can_stop" not in text


def test_nobody_is_said_to_be_at_a_max_that_a_group_keeps_it_from():
    watched = Watched(unstoppable())
    watched.cluster.send("total/set", "40")
    watched.after(1)
    assert watched.page_state.health.headline == "8 A short of the total"
    assert "at its max" not in " ".join(watched.page_state.health.details)


@pytest.mark.parametrize(("gap", "words"), [(1.501, "at most 1.51 above"), (None, "may be above")])
def test_a_cost_that_is_not_proven_is_not_called_the_least(gap, words):
    watched = Watched(equals(2, 12))
    result = watched.snapshot.result = replace(watched.snapshot.result, gap=gap)
    details = " ".join(health_of(result, (2, 2), 0).details)
    for text in (format_result(result), " ".join(watched.screen()), details):
        assert words in text and "at the least cost" not in text


def test_the_log_names_those_who_stop_and_start():
    watched = Watched(garage())
    watched.cluster.send("group/row/set", "10")
    assert "switched off c2" in watched.told(1)
    watched.cluster.send("group/row/set", "18")
    assert "switched on c2, c3" in watched.told(1)


def test_many_groups_fit_any_window_and_one_that_is_over_comes_first():
    watched = Watched(garage())
    result = watched.snapshot.result
    groups = {f"g{k}": replace(result.groups["garage"], allocated=k, limit=None) for k in range(31)}
    groups["last"] = replace(result.groups["garage"], allocated=31)
    watched.snapshot.result = replace(result, state="short", groups=groups)
    screen = watched.screen()
    assert screen[screen.index("") + 2].split()[:3] == ["last", "31", "over"]
    assert any(text.endswith("of 32 groups: 31 with room, 1 over") for text in screen)
    for columns in (1, 20, 40, 200):
        for lines in (1, 5, 8, 12, 24, 80):
            screen = watched.screen(columns, lines)
            assert len(screen) == lines and max(map(len, screen)) <= columns


def test_a_recording_keeps_groups_and_what_binds(tmp_path):
    watched, path = Watched(garage()), tmp_path / "site.jsonl"
    path.write_text("".join(line.encode() for line in watched.first))
    state = json.loads(watched.first[1].encode())
    assert state["agents"]["c3"] == {
        "share": 0,
        "limit": "off",
        "min": 6,
        "max": 16,
        "group": "row",
        "bound_by": "row",
    }
    assert list(state["agents"]["c5"]) == ["share", "limit", "min", "max"]
    recording = read_recording(path)
    assert recording.groups == {"row": 0, "garage": 1}
    assert list(recording.moments[0].groups) == [16, 16, 30, 30]


@pytest.mark.slow
def test_the_plot_of_a_recording_shows_a_group_that_was_over(tmp_path):
    from apportion_orchestrator.views.plots.timeline import plot_recording

    watched, path = Watched(unstoppable()), tmp_path / "site.jsonl"
    lines = watched.first
    for topic, value in (("group/row", 10), ("total", 9), ("total", 24), ("group/row", 20)):
        watched.cluster.send(f"{topic}/set", str(value))
        lines += watched.after(2)
    path.write_text("".join(line.encode() for line in lines))
    plot_recording(tmp_path / "site.svg", read_recording(path))
    drawing = (tmp_path / "site.svg").read_text()
    assert all(f">{text}<" in drawing for text in ("Groups", "row, was over", "over"))


@pytest.mark.slow
def test_a_plot_counts_the_groups_and_shares_that_tie_with_those_it_names(tmp_path):
    from apportion_orchestrator.views.plots.timeline import plot_recording

    groups = [Group(id=f"g{k}", max=10 if k < 7 else 50) for k in range(8)]
    agents = [agent(f"a{k}", group=f"g{k // 2}") for k in range(16)]
    watched, path = Watched(Scenario(total=90, groups=groups, agents=agents)), tmp_path / "a.jsonl"
    path.write_text("".join(line.encode() for line in watched.first))
    plot_recording(tmp_path / "a.svg", read_recording(path))
    drawing = (tmp_path / "a.svg").read_text()
    assert "Drawn: 5 of 8 groups. Of the others, 2 reached it.<" in drawing
    assert drawing.count(">a0 and 13 more<") == drawing.count(">a14 and 1 more<") == 2


def test_the_page_may_post_a_group():
    assert read_change(b'{"group": "row", "max": 9}') == ("row", GroupRequest(max=9))
    for body in (b'{"group": "row"}', b'{"group": "row", "agent": "a", "max": 1}'):
        with pytest.raises(InputError, match="min"):
            read_change(body)
