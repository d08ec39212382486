"""Least times, turns and the deadband, in simulated clusters."""

import json
import random
from functools import partial
from itertools import pairwise

import pytest

from apportion import solve
from apportion.model.scenario import Scenario
from apportion.protocol.machine import Sensed
from tests.simulated import settled

ALL = ["L1", "L2", "L3"]


def car(name, **more):
    return {"id": name, "min": 6, "max": 16, "can_stop": True, "cost": {"kind": "fair"}, **more}


def site(agents, **settings):
    settings = {"total_is": "ceiling", "resolution": 1, "grace": 600, **settings}
    return Scenario.model_validate({"agents": agents, **settings})


def garage(phases, fuse=16, **each):
    cars = [car(f"c{k}", phases=its, group="main", **each) for k, its in enumerate(phases)]
    return site(cars, groups=[{"id": "main", "max": fuse}])


def energy(cluster, name, since=0.0):
    moves = [*cluster.agents[name].moves, (cluster.clock.now, 0)]
    return sum(w * (max(b, since) - max(a, since)) for (a, w), (b, _) in pairwise(moves))


def priced(name, price, low=6, high=16, **more):
    return car(name, min=low, max=high, cost={"kind": "polynomial", "c1": price}, **more)


def change(cluster, topic, value, seconds=2.0):
    cluster.send(topic, json.dumps(value))
    cluster.clock.run(seconds)
    return cluster.shares


def links(cluster):
    return sum(message.topic.startswith("link/") for message in cluster.messages)


def report(cluster, name):
    return cluster.sent(f"agent/{name}/report")[-1]


RIVALS = {
    "priority": site(
        [car("a", min_on=30), car("b", max=0, cost={"kind": "fair", "priority": 1})], total=10
    ),
    "load": site([car("a", max=6, min_on=30), car("b", max=0)], total=10),
    "phases": site(
        [car("a", phases=["L1"], group="m", min_on=30), car("b", max=0, phases=ALL, group="m")],
        groups=[{"id": "m", "max": 10}],
    ),
    "cost": site([priced("a", 5, min_on=30), priced("b", 1, high=0)], total=10),
    "priced load": site([priced("a", 1, high=6, min_on=30), priced("b", 5, high=0)], total=10),
}


@pytest.mark.parametrize("rival", RIVALS)
def test_a_better_use_waits_for_min_on(rival):
    cluster = settled(RIVALS[rival])
    assert change(cluster, "agent/b/set", {"max": 16}, 25)["b"] == 0
    cluster.after(8)
    assert cluster.shares == {"a": 0, "b": 10}
    assert not cluster.said("failed")


@pytest.mark.parametrize("make", [car, partial(car, cost={"kind": "polynomial", "c2": 1})])
@pytest.mark.parametrize("topic", ["total/set", "group/g/set"])
@pytest.mark.parametrize("seed", range(2))
def test_a_cut_stops_few_and_those_past_min_on_first(make, topic, seed):
    each = {"group": "g", "min_on": 100, "min_off": 50}
    late = {"big": make("big", **each) | {"min": 12}, "small": make("small", **each)}
    late["smaller"] = make("smaller", **each)
    agents = [make("o", **each), *(its | {"max": 0} for its in late.values())]
    cluster = settled(site(agents, total=40, groups=[{"id": "g", "max": 40}]), seed)
    cluster.clock.run(101)
    for name in late:
        change(cluster, f"agent/{name}/set", {"max": 16})
    for limit, running in ((25, set(late)), (13, {"small", "smaller"}), (5, set())):
        shares = change(cluster, topic, limit if topic == "total/set" else {"max": limit})
        assert {name for name in shares if shares[name]} == running
        assert sum(shares.values()) == limit * bool(running)


def test_min_on_gives_way_to_a_higher_minimum_that_no_cut_announces():
    fixed = priced("fixed", 1, low=0) | {"can_stop": False}
    agents = [fixed, priced("a", 0.5, min_on=99), priced("b", 0.5, low=8, min_on=99)]
    cluster = settled(site(agents, total=20))
    assert cluster.shares["a"] and cluster.shares["b"]
    assert change(cluster, "agent/fixed/set", {"min": 10}) == {"fixed": 10, "a": 10, "b": 0}


@pytest.mark.parametrize("first", [car("a"), priced("a", 1)])
def test_min_off_counts_from_a_real_stop(first):
    cluster = settled(site([first | {"min_on": 99, "min_off": 20}], total=10))
    assert cluster.shares == {"a": 10}
    assert change(cluster, "agent/a/set", {"max": 0}) == {"a": 0}
    assert change(cluster, "agent/a/set", {"max": 16}, 15) == {"a": 0}
    assert report(cluster, "a")["why"] == "min_off"
    assert cluster.after(4).agents["a"].share == 10


def test_the_next_car_does_not_wait_for_min_off():
    cluster = settled(site([car("a", min_on=99, min_off=99)], total=10))
    for wants in (False, True):
        cluster.agents["a"].post(Sensed(wants=wants))
        assert cluster.after(2).agents["a"].share == 10 * wants


def test_no_round_follows_a_time_that_nobody_waits_for():
    cluster = settled(garage([ALL, ["L1"], ["L2"]], 48, min_on=5, min_off=5, rotate=10))
    before = links(cluster)
    cluster.clock.run(60)
    assert links(cluster) == before


def test_nobody_makes_way_in_vain():
    agents = [car("a", rotate=5), car("big", min=12, rotate=5)]
    agents += [car("low", rotate=5, cost={"kind": "fair", "priority": -1})]
    cluster = settled(site(agents, total=10))
    before = links(cluster)
    cluster.clock.run(30)
    assert cluster.shares == {"a": 10, "big": 0, "low": 0}
    assert links(cluster) == before


def test_the_next_in_line_knows_when_and_a_turn_costs_few_messages():
    cluster = settled(site([car(name, rotate=20) for name in "abc"], total=10))
    waiting = {name: report(cluster, name) for name in "abc" if not cluster.shares[name]}
    assert [its["why"] for its in waiting.values()] == ["turn", "turn"]
    [(name, until)] = [(name, its["until"]) for name, its in waiting.items() if "until" in its]
    before = links(cluster)
    assert cluster.after(25).agents[name].share == 10
    assert cluster.agents[name].moves[-1][0] == pytest.approx(until, abs=1)
    assert links(cluster) - before <= 6 * 3


def test_a_newcomer_does_not_make_up_for_the_time_before_it():
    cluster = settled(site([car("old", rotate=5), car("new", max=0, rotate=5)], total=10))
    cluster.clock.run(100)
    since = cluster.clock.now
    change(cluster, "agent/new/set", {"max": 16}, 42)
    assert energy(cluster, "old", since) == pytest.approx(energy(cluster, "new", since), rel=0.3)


MIXES = {
    "one phase": ("1 1 1 1 1", 16),
    "a car that must run all the time": ("123 123 123 1", 16),
    "one place on each phase": ("123 1 1 2 2 3 3", 10),
    "eight cars": ("123 123 1 1 2 2 3 3", 16),
}


def energies(mix, fuse, turn, turns):
    phases = [[f"L{digit}" for digit in word] for word in mix.split()]
    cluster = settled(garage(phases, fuse, rotate=turn, min_on=turn / 4, min_off=turn / 8))
    cluster.clock.run(turn * turns)
    return [energy(cluster, f"c{k}") * len(its) for k, its in enumerate(phases)]


def test_turns_even_out_energy_on_mixed_phases():
    had = energies(*MIXES["a car that must run all the time"], turn=5, turns=40)
    assert min(had) > 0.9 * max(had)


@pytest.mark.soak
@pytest.mark.parametrize(("mix", "turn"), [("eight cars", 900), *((mix, 5) for mix in MIXES)])
def test_a_day_of_turns(mix, turn):
    """Beats take most of a day's time, so the other days have as many turns, but short ones."""
    had = energies(*MIXES[mix], turn=turn, turns=96)
    assert min(had) > 0.9 * max(had)


@pytest.mark.parametrize(
    ("scenario", "error"),
    [
        (lambda: site([priced("a", 1, rotate=5)], total=9), "needs a `fair` cost"),
        (lambda: site([car("a")], total=9, deadband=1), "have no price"),
        (lambda: site([car("a", phases=ALL)], total=9, deadband=1), "cannot go with phases"),
    ],
)
def test_what_is_not_supported_is_refused(scenario, error):
    with pytest.raises(ValueError, match=error):
        scenario()


def swings(deadband, noisy, low, resolution):
    """How often much load moves between two agents with nearly the same price."""
    agents = [priced(name, 1, low, 20) | {"can_stop": low > 0} for name in "ab"]
    agents[1]["cost"]["c1"] = 1.001
    if noisy == "total" and low:
        agents[0]["cost"]["c0"] = 0.01  # so that they tie at a total of 10
    cluster = settled(site(agents, total=10, resolution=resolution, deadband=deadband))
    rng, taken = random.Random(1), [cluster.shares["a"]]
    for _ in range(12):
        if noisy == "price":
            cost = {"kind": "polynomial", "c1": 1 + rng.uniform(-0.01, 0.01)}
            change(cluster, "agent/a/set", {"cost": cost}, 1)
        else:
            change(cluster, "total/set", 10 + rng.uniform(-1.5, 1.5), 1)
        taken.append(cluster.shares["a"])
    return sum(abs(after - before) > 5 for before, after in pairwise(taken))


@pytest.mark.parametrize("case", [("price", 0, None), ("price", 6, 1), ("total", 6, None)])
def test_a_deadband_ends_the_swings(case):
    assert swings(0, *case) >= 3
    assert swings(0.05, *case) == 0


@pytest.mark.parametrize(
    "cost",
    [
        {"kind": "polynomial", "c1": 1},
        {"kind": "quadratic", "a": 0.002, "b": 1},
        {"kind": "exponential", "a": 12},
        {"kind": "piecewise", "points": [[0, 0], [5, 4.9], [20, 20]]},
    ],
)
@pytest.mark.parametrize("low", [0, 2])
def test_the_gap_covers_what_the_deadband_costs(cost, low):
    agents = [priced(name, 1.05, low, 20) | {"can_stop": low > 0} for name in "ab"]
    agents[0]["cost"] = cost | ({"a": 7.4} if low and cost["kind"] == "exponential" else {})
    settings = {"total": 16, "resolution": None}
    cluster = settled(site(agents, deadband=0.1, **settings))
    assert cluster.result().cost == pytest.approx(solve(site(agents, **settings)).cost)
    for price, stays in ((0.99, True), (0.1, False)):
        before, agents[1]["cost"]["c1"] = cluster.shares, price
        after = change(cluster, "agent/b/set", {"cost": agents[1]["cost"]})
        assert (after == pytest.approx(before)) == stays
        result, least = cluster.result(), solve(site(agents, **settings)).cost
        assert (result.cost > least + 1e-6) == stays
        assert result.cost - least <= result.gap + 1e-9
