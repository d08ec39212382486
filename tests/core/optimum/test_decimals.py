import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from apportion import Agent, Custom, Exponential, Piecewise, Polynomial, Quadratic, Scenario, solve
from apportion.optimum.curves.arrays import tidy_shares
from apportion.optimum.decimals import tidy, tidy_share
from tests.simulated import settled

STEEP, FLAT = Polynomial(c2=0.3), Polynomial(c2=0.1)
KINKED = Piecewise(points=[(-1, 0), (0.3, 0), (1, 70)])
OWN = Custom(cost=lambda w: 0.3 * w * w, derivative=lambda w: 0.6 * w)

CASES = [
    (24, 0, 100, [STEEP, FLAT], [6, 18]),
    (24, -1e9, 1e9, [STEEP, FLAT], [6, 18]),
    (-24, -70, 3, [STEEP, FLAT], [-6, -18]),
    (0, -7, 13, [STEEP, FLAT], [0, 0]),
    (24e12, 0, 1e14, [STEEP, FLAT], [6e12, 18e12]),
    (24e-15, 0, 1e-13, [STEEP, FLAT], [6e-15, 18e-15]),
    (24, 0, 100, [Quadratic(a=0.6, b=1.1), Quadratic(a=0.2, b=1.1)], [6, 18]),
    (2.1, 0, 7, [Exponential(a=3)] * 3, [0.7] * 3),
    (2.1, -1, 7, [Polynomial(c1=3)] * 3, [0.7] * 3),
    (3, -10, 10, [Polynomial(c2=0.7, c1=0.6), FLAT], [0, 3]),
    (6.3, -1e9, 1e9, [KINKED, STEEP], [0.3, 6]),
]


def scenario_of(total, low, high, costs):
    agents = [Agent(id=f"a{k}", min=low, max=high, cost=cost) for k, cost in enumerate(costs)]
    return Scenario(total=total, agents=agents, replicator={"rounds": 0})


@pytest.mark.parametrize("case", [*CASES, (24, 0, 100, [OWN, FLAT], [6, 18])])
def test_solve_gives_short_decimals(case):
    result = solve(scenario_of(*case[:4]))
    assert [agent.share for agent in result.agents.values()] == case[4]
    assert result.allocated == case[0]


@pytest.mark.parametrize("case", CASES)
def test_nodes_give_short_decimals(case):
    assert list(settled(scenario_of(*case[:4])).shares.values()) == case[4]


def test_the_price_and_the_cost_are_short_too():
    result = solve(scenario_of(24, 0, 100, [STEEP, FLAT]))
    assert (result.price, result.cost) == (3.6, 43.2)


@pytest.mark.parametrize("value", [35 / 3, math.pi * 1e-20, 5.99999999999, 1e-16, 1e12 + 0.5])
def test_other_numbers_keep_their_digits(value):
    assert tidy(value) == value


def test_a_limit_outranks_a_short_decimal():
    below = math.nextafter(6, 0)
    assert tidy_share(math.nextafter(below, 0), 0, below) == below
    assert tidy_share(below, below, 10) == below


def test_many_shares_beside_a_short_decimal_still_meet_the_total():
    total = 2000 * (1 - 1e-10)
    result = solve(scenario_of(total, 0, 1000, [FLAT] * 2000))
    assert math.fsum(a.share for a in result.agents.values()) == pytest.approx(total, rel=1e-13)


@given(st.integers(-40, 12), st.sampled_from([0, 1, -50, 1e6]), st.integers(0, 2**32))
def test_the_rule_in_bulk_is_the_same_rule(power, total, seed):
    random, unit = np.random.default_rng(seed), 10.0**power
    errors = random.normal(size=100) * 10.0 ** random.integers(-17, -8, 100)
    shares = (random.integers(-20, 20, 100) / 10 + errors) * unit
    lows, highs = (
        shares + side * unit * random.choice([0, 1e-15, 3, 1e3], 100) for side in (-1, 1)
    )
    rows = zip(shares.tolist(), lows.tolist(), highs.tolist(), strict=True)
    expected = [tidy_share(*row, total * unit) for row in rows]
    assert tidy_shares(shares, lows, highs, total * unit).tolist() == expected
