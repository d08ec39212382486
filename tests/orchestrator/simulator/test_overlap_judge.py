"""The judge of overlapping rows passes the best answer, and names what is wrong with others."""

import math

import numpy as np
import pytest
from scipy.optimize import linprog

from apportion.model.agent import Agent
from apportion_orchestrator.simulator.ledger import EVERYBODY
from apportion_orchestrator.simulator.overlap_judge import Bounds, Holding, OverlapJudge, _most
from tests.simulated import agent


def test_its_simplex_agrees_with_scipy_from_corners_that_are_degenerate():
    rng = np.random.default_rng(0)
    for _ in range(60):
        gains, rows = rng.integers(-3, 4, 8) * 1.0, rng.integers(-2, 3, (6, 8)) * 1.0
        room, widths = rng.integers(0, 3, 6) * 1.0, rng.integers(0, 4, 8) * 1.0
        best = linprog(-gains, rows, room, bounds=[(0, width) for width in widths])
        assert _most(gains, rows, room, widths) == pytest.approx(-best.fun, abs=1e-9)


def priced(shares):
    """Three equals split 12, and the first two share an aisle."""
    weights = [{EVERYBODY: 1, "aisle": 2}, {EVERYBODY: 1, "aisle": 1}, {EVERYBODY: 1}]
    holdings = map(Holding, "abc", shares, map(agent, "abc"), weights)
    rows = {EVERYBODY: Bounds(12, 12, total=True), "aisle": Bounds(-math.inf, 8)}
    return OverlapJudge(list(holdings), rows, None)


@pytest.mark.parametrize(
    ("shares", "prices", "finding"),
    [
        ((2, 4, 6), {EVERYBODY: 12, "aisle": -4}, None),
        ((2, 4, 6), {EVERYBODY: 12, "aisle": -3}, "duality gap"),
        ((2.0001, 3.9998, 6.0001), {}, "could save"),
        ((2, 4, 5), {}, "more could go"),
        ((3, 4, 5), {}, "in aisle sum to 10"),
    ],
)
def test_it_judges_costs_and_prices(shares, prices, finding):
    fault = priced(shares).fault(0.0, prices)
    assert fault is None if finding is None else finding in fault
    assert priced(shares).is_short == (shares in ((2, 4, 5), (3, 4, 5)))


def garage(shares):
    """A van on three phases, and two cars on one of them, whose fuse allows 20."""
    weights = [{EVERYBODY: 3, "L1": 1}, *[{EVERYBODY: 1, "L1": 1}] * 2]
    charger = Agent(id="c", min=6, max=10, can_stop=True, cost={"kind": "fair"})
    holdings = map(Holding, ("van", "a", "b"), shares, [charger] * 3, weights)
    rows = {EVERYBODY: Bounds(-math.inf, 1e15, total=True), "L1": Bounds(-math.inf, 20)}
    return OverlapJudge(list(holdings), rows, 1.0)


@pytest.mark.parametrize(
    ("shares", "gap", "finding"),
    [
        ((10, 10, 0), 0, None),
        ((8, 6, 6), None, None),
        ((8, 6, 6), 0, "serves load or priority better"),
        ((10, 9, 0), None, "a could take 1.0 more"),
        ((10, 0, 0), None, "a could take 6.0 more"),
        ((6, 8, 6), None, "its equal b"),
        ((10, 5, 5), None, "cannot take 5"),
    ],
)
def test_it_judges_who_runs_and_the_gap(shares, gap, finding):
    fault = garage(shares).fault(gap, {})
    assert fault is None if finding is None else finding in fault


@pytest.mark.parametrize(
    ("blocking", "finding"),
    [({"aisle"}, None), (set(), "leave room for more"), ({"aisle", "dock"}, "dock is named")],
)
def test_it_judges_which_limits_are_named_for_a_shortfall(blocking, finding):
    weights = [{EVERYBODY: 1, "aisle": 1}, {EVERYBODY: 1, "dock": 1}]
    holdings = map(Holding, "ab", (8, 16), map(agent, "ab"), weights)
    limits = {"aisle": Bounds(-math.inf, 8), "dock": Bounds(-math.inf, 20)}
    judge = OverlapJudge(list(holdings), {EVERYBODY: Bounds(30, 30, total=True), **limits}, None)
    fault = judge.wrong_reason(blocking)
    assert fault is None if finding is None else finding in fault
