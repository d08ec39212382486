"""The simulated garage: that it scores rightly, and what the real nodes make of it."""

import json
from importlib.resources import files

import pytest
import yaml

from apportion.model.errors import InputError
from apportion.model.scenario import Scenario
from apportion.protocol import machine as m
from apportion.protocol.wire.topics import outside
from apportion_orchestrator.simulator.garage import Garage
from apportion_orchestrator.simulator.garage_console import ConsoleGarage
from tests.garages import bound_of, busy, site
from tests.simulated import equals

TWO = [{"phases": ["L1", "L2", "L3"]}, {"phases": ["L1"]}]


def tell(garage, now, **limits):
    for name, limit in limits.items():
        garage.handle(m.Received(outside(f"garage/{name}/set"), str(limit).encode()), now)


def readings(garage, now):
    return {sent.topic[1:]: json.loads(sent.payload) for sent in garage.handle(m.Tick(), now)}


def test_ten_busy_minutes_use_the_room_and_pass_no_fuse():
    played = busy(1, 6, 400, noise=0.2, late=0.3)
    played.run(600)
    score = played.garage.tally()
    assert score.delivered > 0.85
    assert score.overload == 0
    assert all(score.energy.values())


def test_the_score_is_that_of_the_currents():
    garage = Garage(site(TWO, 20))
    garage.most = bound_of(garage)
    garage.park("c1", 16)
    garage.park("c2", 10)
    tell(garage, 0, c1=12, c2=16)  # 22 A on L1 after a second, until the watchdog ends it at 16 s
    garage.handle(m.Tick(), 20)
    score = garage.tally()
    assert score.energy == pytest.approx({"c1": 15 * 36, "c2": 15 * 10})
    assert (score.possible, score.overload, score.stops) == pytest.approx((20 * 52, 15, 2))


def test_only_a_rise_of_the_building_on_the_same_fuse_excuses_an_overload_and_not_for_long():
    for row, overload, reaction in (("main/L1", 2, 10), ("main/L2", 10, 0)):
        garage = Garage(site(TWO, 10))
        garage.park("c2", 16)
        tell(garage, 0, c2=16)
        garage.handle(m.Tick(), 1)
        garage.switch(row, 5)
        garage.handle(m.Tick(), 11)
        score = garage.tally()
        assert (score.overload, score.reaction) == pytest.approx((overload, reaction), abs=1e-3)


def test_it_speaks_as_the_scenario_says():
    device = {
        "topic": "garage/$id/set",
        "template": '{"n": $count, "at": "$time", "amps": $share}',
        "draw": {"topic": "$id/state", "key": "now.mA", "scale": 0.001},
        "wants": {"topic": "$id/car", "values": ["B", "C"]},
    }
    scenario = site(TWO, 20, defaults={"device": device})
    garage = Garage(scenario)
    garage.park("c1", 10)
    garage.switch("main/L2", 3)
    tell(garage, 0, c1=scenario.agents[0].device.command(16, 1, 0.0).decode(), c2="nonsense")
    assert readings(garage, 3) == {
        "c1/state": {"now": {"mA": 10_000}},
        "c1/car": "B",
        "c2/state": {"now": {"mA": 0}},
        "c2/car": "no car",
        "garage/meter": {"l1": 10, "l2": 13, "l3": 10},
    }


def test_an_agent_with_no_device_is_refused_by_name():
    with pytest.raises(InputError, match=r"f\.yaml: agent 'a1' is no charger"):
        Garage(equals(2, 10), "f.yaml")


@pytest.fixture
def console():
    text = files("apportion_orchestrator.cli").joinpath("templates/chargers.yaml").read_text()
    said = []
    return ConsoleGarage(Scenario(**yaml.safe_load(text)), "", said.append, traffic=False), said


def test_typed_words_make_things_happen(console):
    garage, said = console
    for line in ("visitor", "left", "oven", "mute van", "", "ofen"):
        garage.handle(m.Change({"line": line}), 0)
    heard = readings(garage, 2)
    assert "site/van/state" not in heard
    assert heard["site/meter"] == {"l1": 10, "l2": 25, "l3": 10}
    assert "did you mean 'oven'" in said[-2]
    assert "van 0  left -  right 0  visitor 0  |  main/L1 10/50  main/L2 25/50" in said[-1]


def test_it_stops_when_it_hears_a_meter_other_than_its_own(console):
    garage, _ = console
    garage.handle(m.Tick(), 0)
    [own] = [sent for sent in garage.handle(m.Tick(), 1) if sent.topic == outside("site/meter")]
    assert garage.handle(m.Received(own.topic, own.payload), 1) == []
    [stop] = garage.handle(m.Received(own.topic, b'{"l1": 3}'), 1)
    assert "another meter publishes on 'site/meter'" in stop.error


def test_a_cut_leaves_no_room_for_what_a_car_was_offered_but_did_not_draw():
    """The others would rise into that ampere, while their own steps hide it from the meter."""
    played = busy(6, 4, 1500, period=10, noise=0.3, late=2)
    played.run(1750)
    score = played.garage.tally()
    assert score.reaction > 0 == score.overload
