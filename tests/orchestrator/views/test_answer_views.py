"""What the views show of a site that answers back, on a simulated garage."""

import json
from dataclasses import replace

import pytest

from apportion import Scenario, solve
from apportion.model.reasons import with_reasons
from apportion_orchestrator.recording.reader import read_recording
from apportion_orchestrator.simulator.garage import METER
from apportion_orchestrator.views.dashboard.metrics import metrics_of
from apportion_orchestrator.views.home_assistant.entities import values_of
from apportion_orchestrator.views.text import format_result
from tests.garages import site
from tests.simulated import equals, settled
from tests.watched import watched_garage


def reasons(result):
    return [agent["reason"] for agent in result.to_dict()["agents"].values()]


def entities(played):
    values = values_of(played.orchestrator.machine, played.scenario, controls=True)
    return {entity.name: value for entity, value in values.items()}


def test_all_views_give_the_same_draws_and_reasons():
    played, watched = watched_garage()
    result = watched.snapshot.result
    said = reasons(result)
    assert said == [
        f"{played.limits[0]:g} A: L1 of main is full",
        f"{played.limits[1]:g} A: the car takes only 10 A",
        "off: not plugged in",
    ]
    agents = result.to_dict()["agents"].values()
    assert [(each["draw"], each["wants"]) for each in agents] == [(14, 1), (10, 1), (0, 0)]
    parts = watched.page_state.to_dict([], None)["parts"]
    assert [answer[2] for _, answer in parts["answers"]] == said
    assert parts["groups"][0][-3:] == (40, 26, 14)
    for shown in (format_result(result), "\n".join(watched.screen())):
        assert all(word in shown for word in (*said, "draw", "other"))
    home = entities(played)
    assert [home[f"c{k} reason"] for k in (1, 2, 3)] == said
    assert (home["c2 draw"], home["c2 plugged in"], home["c3 plugged in"]) == (10, "ON", "OFF")
    assert (home["Group main L1 other load"], home["Group main L1 max"]) == (26, 40)
    metrics = metrics_of(watched.snapshot)
    assert 'agent_draw{cluster="default",agent="c2"} 10' in metrics
    assert 'phase_other{cluster="default",group="main",phase="L1"} 26' in metrics


def test_a_silent_meter_and_a_silent_device_are_named():
    played, watched = watched_garage()
    played.garage.mute |= {METER, "c2"}
    told = watched.told(16)
    assert told.count("the meter of main is stale") == 1
    assert told.count("no word from the device of c2") == 1
    said = reasons(watched.snapshot.result)
    assert said[0] == "off: the meter of main is silent"
    assert "its device is silent" in said[1]
    details = " ".join(watched.page_state.health.details)
    assert "Meter stale: main: no reading for" in details
    assert "Silent device: c2" in details and "No word from" not in details
    home = entities(played)
    assert (home["Group main meter"], home["c1 device"], home["c2 device"]) == ("ON", "OFF", "ON")
    assert home["c2 draw"] is None and home["c2 share"] is not None
    assert 'meter_stale{cluster="default",group="main"} 1' in metrics_of(watched.snapshot)


def test_readings_alone_make_no_state_no_event_and_no_new_chart(tmp_path):
    played, watched = watched_garage()
    held, lines = watched.page_state.to_dict([], None)["tags"], []
    for k in range(10):
        played.garage.park("c2", 10.05 + k / 100)
        lines += watched.after(1)
    assert {line.type for line in lines} == {"alive"}
    assert lines[-1].draws["c2"] > 10 and lines[-1].others["main/L1"] == 26
    assert watched.page_state.to_dict(held, None)["parts"].keys() == {"answers", "groups"}
    played.garage.switch("main/L1", 3)
    lines += (later := watched.after(5))
    assert [line.text for line in later if line.type == "event"] == []
    state = json.loads([line for line in later if line.type == "state"][-1].encode())
    assert state["agents"]["c1"]["reason"] == "11 A: L1 of main is full"
    assert (state["agents"]["c3"]["draw"], state["agents"]["c3"]["wants"]) == (0, False)
    assert state["groups"]["main"]["phases"]["L1"]["fuse"] == 40
    (path := tmp_path / "day.jsonl").write_text("".join(n.encode() for n in watched.first + lines))
    assert read_recording(path).moments[-1].shares[0] == 11


@pytest.mark.parametrize(
    ("name", "why", "time", "reason"),
    [
        ("off", "turn", 760, "off: L2 of main is full; next turn in 4 min"),
        ("off", "turn", 1001, "off: L2 of main is full; waits for its turn"),
        ("off", "min_off", 988, "off: stays off for 15 s more"),
        ("on", "min_on", 962, "10 A: stays on for 40 s more"),
        ("on", "min_on", None, "10 A: stays on for its least time"),
        ("on", "ramp", 0, "10 A: its device is being raised to this, step by step"),
    ],
)
def test_a_reason_says_how_long_it_holds(name, why, time, reason):
    result = solve(site([{"phases": ["L2"]}] * 2, 10))
    agent = next(each for each in result.agents.values() if bool(each.share) == (name == "on"))
    agent.why, agent.until = why, 1000
    assert reasons(with_reasons(replace(result, agents={"c": agent}), time)) == [reason]


def test_a_plain_result_has_reasons_and_prints_none():
    agents = [each.model_dump() for each in equals(2, 12).agents]
    scenario = Scenario(total=12, unit="kW", agents=[agents[0] | {"max": 4}, agents[1]])
    for result in (solve(scenario), settled(scenario).result()):
        assert reasons(result) == ["4 kW: at its own max", "8 kW: its part of the total"]
        assert "reason" not in format_result(result)
