"""The short cut for quadratic costs gives the interior point's answer, or none."""

import math
import pickle

import pytest

from apportion import Scenario, solve
from apportion.optimum import site
from tests import overlapping


def both(scenario, monkeypatch):
    """The answer, the interior point's, and whether the short cut was taken."""
    monkeypatch.setattr(site, "_MANY", 0)
    quick = solve(scenario)
    monkeypatch.setattr(site, "_MANY", math.inf)
    return quick, solve(scenario), not isinstance(quick.agents, dict)


def assert_alike(scenario, quick, slow):
    overlapping.Program(scenario).check(quick)
    assert (quick.state, quick.gap, quick.unmet) == (slow.state, slow.gap, slow.unmet)
    assert quick.cost == pytest.approx(slow.cost, rel=1e-11)
    assert (quick.price, quick.prices) == (pytest.approx(slow.price), pytest.approx(slow.prices))
    assert quick.placed == pytest.approx(slow.placed, rel=1e-12)
    for name, limit in slow.limits.items():
        ours = quick.limits[name]
        assert (ours.limit, ours.price) == (limit.limit, pytest.approx(limit.price))
    for name, theirs in slow.agents.items():
        ours = quick.agents[name]
        assert ours.share == pytest.approx(theirs.share, abs=1e-8)
        assert ours.shares == (theirs.shares and pytest.approx(theirs.shares, abs=1e-8))
        assert (ours.limit, ours.bound_by) == (theirs.limit, theirs.bound_by)


@pytest.mark.parametrize(
    ("make", "least"),
    [
        (lambda seed: overlapping.fleet(seed, robots=20), 20),
        (lambda seed: overlapping.fleet(seed, "paper", robots=20, aisles=2), 18),
        (lambda seed: overlapping.fleet(seed, robots=8, fill=0.999), 1),
        (lambda seed: overlapping.site(seed, count=20), 3),
    ],
    ids=["fleets", "fleets in aisles", "fleets that are nearly full", "sites"],
)
def test_it_agrees_with_the_interior_point(make, least, monkeypatch):
    taken = 0
    for seed in range(20):
        quick, slow, is_taken = both(scenario := make(seed), monkeypatch)
        assert_alike(scenario, quick, slow)
        taken += is_taken
    assert taken >= least


@pytest.mark.parametrize(("costs", "fill"), [("ties", 0.8), ("mixed", 0.8), ("quadratic", 1.2)])
def test_other_costs_and_totals_that_cannot_be_met_are_left_alone(costs, fill, monkeypatch):
    quick, slow, is_taken = both(overlapping.fleet(0, costs, fill, robots=20), monkeypatch)
    assert not is_taken and quick == slow


def test_shares_that_are_short_decimals_stay_so():
    agents = [{"id": f"a{k}", "max": 9, "cost": {"kind": "polynomial", "c2": 1}} for k in range(40)]
    limit = {"id": "aisle", "max": 3, "of": {"a0": 1, "a1": 1}}
    result = solve(Scenario(total=193, agents=agents, limits=[limit]))
    assert [each.share for each in result.agents.values()] == [1.5] * 2 + [5] * 38
    assert (result.price, result.limits["aisle"].price) == (10, 7)
    assert result.agents["a0"].reason == "1.5: limit aisle is at its max"
    assert not isinstance(result.agents, dict)
    assert pickle.loads(pickle.dumps(result)) == result  # as a pool of processes hands it back
