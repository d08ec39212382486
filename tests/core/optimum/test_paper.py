"""The numbers that the paper prints, and the places where it cannot be followed to the letter."""

import math

import numpy as np
import pytest

from apportion import Scenario, breakpoints, load, solve
from apportion.optimum.curves.supply import Point, Supply
from apportion.optimum.sampling import monte_carlo
from tests.cases import EXAMPLES


@pytest.fixture
def exponential():
    return load(EXAMPLES / "paper-exponential-3.yaml")


@pytest.fixture
def quadratic():
    return load(EXAMPLES / "paper-quadratic-3.yaml")


def end_prices(scenario):
    alone = (Scenario(total=0, agents=[agent]) for agent in scenario.agents)
    return [row.price for one in alone for row in breakpoints(one)]


def shares_of(scenario):
    return [agent.share for agent in solve(scenario).agents.values()]


def unlimited_share(agent, log_price):
    """The paper's share of an exponential cost at ln λ, with no regard for the limits."""
    span = agent.max - agent.min
    return agent.min + span * (log_price - math.log(agent.cost.a / span))


def equilibrium(scenario):
    """W*: the sum of the unlimited shares is linear in ln λ."""
    at_0, at_1 = (sum(unlimited_share(a, x) for a in scenario.agents) for x in (0, 1))
    return [unlimited_share(a, (scenario.total - at_0) / (at_1 - at_0)) for a in scenario.agents]


def test_table_1(exponential):
    printed = [1.897, 2.897, 2.682, 3.682, 2.873, 3.873]
    assert np.log(end_prices(exponential)) == pytest.approx(printed, abs=5e-4)


def test_table_2_agrees_but_for_its_rounded_logarithms(exponential):
    prices, loads = np.transpose(breakpoints(exponential))
    printed_logs = [1.897, 2.682, 2.873, 2.897, 3.682, 3.873]
    printed_loads = [960, 1077.732, 1131.202, 1141.043, 1345.153, 1370]
    printed_slopes = [6.6677e-3, 3.5721e-3, 2.4388e-3, 3.8460e-3, 7.6870e-3]
    assert np.log(prices) == pytest.approx(printed_logs, abs=5e-4)
    assert loads == pytest.approx(printed_loads, abs=0.05)
    assert np.diff(np.log(prices)) / np.diff(loads) == pytest.approx(printed_slopes, rel=1e-3)


def test_the_printed_load_comes_from_a_rounded_logarithm(exponential):
    a1, a2, a3 = exponential.agents
    assert round(unlimited_share(a1, 2.682) + a2.min + a3.min, 3) == 1077.732
    assert round(breakpoints(exponential)[1].load, 3) == 1077.743


def test_table_3(quadratic):
    assert end_prices(quadratic) == pytest.approx([5, 5.9, 5.4, 6.44, 5.6, 6.9])


def test_table_4(quadratic):
    prices, loads = np.transpose(breakpoints(quadratic))
    printed_slopes = [6e-3, 3.4286e-3, 2.5532e-3, 4.4444e-3, 10e-3]
    assert prices == pytest.approx([5, 5.4, 5.6, 5.9, 6.44, 6.9])
    assert loads == pytest.approx([960, 1026.667, 1085, 1202.5, 1324, 1370], abs=5e-4)
    assert np.diff(prices) / np.diff(loads) == pytest.approx(printed_slopes, abs=5e-8)


def test_the_printed_allocations(exponential, quadratic):
    assert shares_of(exponential) == pytest.approx([350, 382.4, 417.6], abs=0.05)
    assert shares_of(quadratic) == pytest.approx([327.7, 395.7, 426.6], abs=0.05)


def test_sampling_confirms_both_allocations(exponential, quadratic):
    for scenario in (exponential, quadratic):
        best = monte_carlo(scenario, 200_000)
        assert list(best.shares.values()) == pytest.approx(shares_of(scenario), abs=1)
        assert 0 < best.cost - solve(scenario).cost < 0.1


def test_the_equilibrium_is_cheaper_only_because_it_breaks_a_limit(exponential):
    shares = equilibrium(exponential)
    cost = sum(agent.value(w) for agent, w in zip(exponential.agents, shares, strict=True))
    assert (round(shares[0], 2), round(cost, 2)) == (353.27, 7593.49)
    assert round(solve(exponential).cost, 2) == 7594.52


def test_clipping_the_equilibrium_misses_the_total(exponential):
    pairs = zip(exponential.agents, equilibrium(exponential), strict=True)
    assert round(sum(min(max(w, a.min), a.max) for a, w in pairs), 2) == 1146.73
    assert solve(exponential).allocated == pytest.approx(1150, rel=1e-15)


def test_a_price_below_an_agents_range_leaves_it_at_its_min(exponential):
    """The paper's if / if / else goes on to overwrite that min with the unlimited share."""
    first, a3 = breakpoints(exponential)[0], exponential.agents[2]
    assert unlimited_share(a3, math.log(first.price)) < a3.min
    assert Supply(a3).load(Point(first.price, 0.0)) == a3.min
    assert first.load == 960


def test_the_logarithm_of_a_price_is_taken_once(exponential):
    second, (a1, a2, a3) = breakpoints(exponential)[1], exponential.agents
    log_price = math.log(second.price)
    assert second.load == pytest.approx(unlimited_share(a1, log_price) + a2.min + a3.min)
    assert unlimited_share(a1, math.log(log_price)) < a1.min


def test_the_quadratic_equilibrium_keeps_the_limits(quadratic):
    result = solve(quadratic)
    assert [agent.limit for agent in result.agents.values()] == [None] * 3
    assert [agent.marginal for agent in result.agents.values()] == pytest.approx([result.price] * 3)
