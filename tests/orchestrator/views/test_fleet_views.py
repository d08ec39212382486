"""What the views say of trades, dead links, costs that fail, and agents that are out of reach."""

import pytest

from apportion.model.costs import Custom
from apportion.protocol.machine import Change
from apportion_orchestrator.cli import main
from apportion_orchestrator.recording.reader import read_recording
from apportion_orchestrator.views.dashboard.metrics import metrics_of
from apportion_orchestrator.views.home_assistant.entities import values_of
from apportion_orchestrator.views.text import format_result
from tests.fleets import Fleet, robots
from tests.watched import Watched, stalled_ring, watched_swarm

PAIRS = [("r1",), ("r0",), ("r3",), ("r2",)]
OTHER_PAIRS = [("r2",), ("r3",), ("r0",), ("r1",)]
STAR = [("r1", "r2", "r3"), ("r0",), ("r0",), ("r0",)]
TRADES = {"drives_shares": True}


def move(watched, hears, seconds=1):
    for number, heard in enumerate(hears):
        watched.cluster.hear(f"r{number}", *heard)
    return watched.after(seconds)


def events(lines):
    return [line.kind for line in lines if line.type == "event"]


def text_of(watched):
    return " ".join(format_result(watched.snapshot.result).split())


def part(watched, name):
    return watched.page_state.to_dict([], None)["parts"][name]


def row_of(watched, name):
    return next(row for row in part(watched, "agents") if row.name == name)


def metrics(watched):
    lines = metrics_of(watched.snapshot).replace('cluster="default"', "").splitlines()
    pairs = (line.rpartition(" ") for line in lines if not line.startswith("#"))
    return {
        name.removeprefix("apportion_").replace("{,", "{").removesuffix("{}"): float(value)
        for name, _, value in pairs
    }


def in_home_assistant(watched):
    fleet = watched.cluster
    values = values_of(fleet.orchestrator, fleet.scenario, controls=False)
    return {entity.name: value for entity, value in values.items()}


def saved(lines, folder):
    path = folder / "fleet.jsonl"
    path.write_text("".join(line.encode() for line in lines))
    return path


def test_trading_is_healthy_and_has_no_cost():
    watched = watched_swarm(PAIRS, replicator=TRADES)
    watched.after(15)
    assert watched.page_state.health[:2] == ("good", "All is well")
    assert row_of(watched, "r0").why == "its trades"
    assert watched.screen()[1].startswith("TRADING")
    assert "cost not known while the shares move by trades" in text_of(watched)
    found = metrics(watched)
    assert (found['state{state="trading"}'], found["links"]) == (1, 2)
    assert not found.keys() & {"cost", "price", "settle_seconds"}
    shown = in_home_assistant(watched)
    assert shown["State"] == "trading"
    assert shown["r0 share"] == pytest.approx(watched.cluster.shares["r0"])


def test_trades_links_and_epochs_make_no_events_and_are_recorded(tmp_path):
    watched = watched_swarm(PAIRS, replicator=TRADES)
    lines, revision = watched.first, watched.snapshot.result.revision
    for hears in (OTHER_PAIRS, PAIRS, OTHER_PAIRS):
        watched.cluster.restart(watched.cluster.agents["r0"], pause=0.01)
        lines += watched.after(1) + move(watched, hears)
    assert watched.snapshot.result.revision > revision
    assert events(lines) == ["trading"]
    assert {line.state for line in lines if line.type == "state"} == {"trading"}
    assert [line for line in lines if line.type == "links"][-1].links == [(0, 2), (1, 3)]
    recording = read_recording(saved(lines, tmp_path))
    held = [agent.share for agent in watched.snapshot.result.agents.values()]
    assert list(recording.moments[-1].shares) == held
    assert events(move(watched, STAR, 15)) == ["settled"]
    assert events(move(watched, PAIRS) + watched.after(1)) == ["trading"]


def test_a_total_that_trades_cannot_meet_is_short_without_a_cost():
    watched = watched_swarm(PAIRS, total=1000, replicator=TRADES)
    assert watched.page_state.health.level == "bad"
    assert "shortfall" in text_of(watched)
    assert not metrics(watched).keys() & {"cost", "settle_seconds"}


def test_dead_links_and_an_unreachable_agent_are_named_until_they_work(tmp_path):
    watched = stalled_ring()
    assert {"dead_link", "unreachable"} <= {*events(watched.first)}
    assert not {"loss", "join"} & {*events(watched.first)}
    dead = watched.snapshot.result.dead_links
    assert "unreachable r3: no path" in text_of(watched)
    assert all(f"{b} does not hear {a}" in text_of(watched) for a, b in dead)
    assert any(text.startswith("r3") and "UNREACHABLE" in text for text in watched.screen())
    assert row_of(watched, "r3")[1:3] == ("unreachable", 0)
    graph = part(watched, "graph")
    assert (len(graph["dead"]), graph["severed"], graph["moving"]) == (len(dead), [], False)
    found = metrics(watched)
    assert (found["dead_links"], found['agent_unreachable{agent="r3"}']) == (len(dead), 1)
    assert (found["members"], found["missing_agents"]) == (4, 0)
    assert in_home_assistant(watched)["r3 share"] is None

    path, picture = saved(watched.first, tmp_path), tmp_path / "fleet.svg"
    assert main(["plot", str(path), "--out", str(picture)]) == 0
    assert "r3, unreachable" in picture.read_text()

    watched.cluster.blocked.clear()
    assert {*events(watched.after(15))} == {"reachable", "live_link", "settled"}
    assert watched.page_state.health.level == "good"
    assert not part(watched, "graph")["moving"]


def test_a_suspect_is_silent_with_its_reserve_and_is_lost_only_when_given_up():
    fleet = Fleet(robots(5), 200, grace=20).begin()
    watched, held = Watched(cluster=fleet), fleet.shares["r1"]
    fleet.agents["r1"].freeze()
    fleet.send("total/set", "100")
    assert events(watched.after(4)) == ["total", "silent"]
    assert f"silent r1 ({held:.8g} reserved)" in text_of(watched)
    assert any(text.startswith("r1") and "SILENT" in text for text in watched.screen())
    assert row_of(watched, "r1")[1:3] == ("silent", held)
    assert "r1" in part(watched, "graph")["names"]
    assert metrics(watched)['agent_share{agent="r1"}'] == held
    assert events(watched.after(30)) == ["loss", "settled"]


def test_a_cost_that_raises_is_named_once_with_its_error():
    def slope(share):
        if broken:
            raise ValueError("no map")
        return 2 * share

    broken, fleet = False, Fleet(robots(3), 100).begin()
    fleet.agents["r2"].post(Change({"cost": Custom(cost=lambda w: w * w, derivative=slope)}))
    watched, broken = Watched(cluster=fleet), True
    fleet.send("total/set", "90")
    lines = watched.after(5)
    assert events(lines).count("cost_error") == 1
    assert "no map" in [line for line in lines if line.type == "state"][-1].cost_errors["r2"]
    assert "cost error r2, held fixed and left out of the cost" in text_of(watched)
    assert "no map" in row_of(watched, "r2").why
    assert metrics(watched)['agent_cost_error{agent="r2"}'] == 1
    broken = False
    assert "cost_mended" in events(watched.after(20))


def test_once_reported_links_have_changed_no_agent_moves_again():
    def places():
        graph = part(watched, "graph")
        return dict(zip(graph["names"], graph["places"], strict=True))

    watched = watched_swarm(STAR)
    move(watched, [("r3",), ("r0",), ("r1",), ("r2",)])
    assert part(watched, "graph")["one_way"] == [(0, 1), (1, 2), (2, 3), (3, 0)]
    first = places()
    for hears in (STAR, PAIRS, OTHER_PAIRS, STAR):
        assert not {"loss", "join"} & {*events(move(watched, hears))}
        assert places() == first
