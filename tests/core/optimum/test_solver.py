import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from apportion import (
    Agent,
    Custom,
    Exponential,
    InputError,
    Piecewise,
    Polynomial,
    Scenario,
    breakpoints,
    load,
    solve,
)
from tests.cases import EXAMPLES, assert_answer, known_cases
from tests.problems import assert_optimal, problems, reference_cost, reference_optimum


def scenario_of(total, *agents):
    """Each agent is (min, max, cost)."""
    entries = [Agent(id=f"a{k}", min=a, max=b, cost=c) for k, (a, b, c) in enumerate(agents)]
    return Scenario(total=total, agents=entries)


def shares_of(result):
    return [agent.share for agent in result.agents.values()]


@pytest.mark.parametrize(("path", "answer"), known_cases())
def test_known_answers(path, answer):
    assert_answer(solve(load(path)).to_dict(), answer)


@given(problems(max_size=12) | problems(custom=True))
def test_agrees_with_scipy(scenario):
    result = solve(scenario)
    assert_optimal(scenario.agents, scenario.total, shares_of(result))
    cost = math.fsum(map(reference_cost, scenario.agents, shares_of(result)))
    assert result.cost == pytest.approx(cost, rel=1e-12, abs=1e-9)


def test_the_reference_itself_agrees_with_a_general_minimiser():
    scenario = load(EXAMPLES / "paper-exponential-3.yaml")
    found = minimize(
        lambda w: sum(map(reference_cost, scenario.agents, w)),
        [300, 400, 450],
        method="SLSQP",
        bounds=[(agent.min, agent.max) for agent in scenario.agents],
        constraints={"type": "eq", "fun": lambda w: w.sum() - scenario.total},
        tol=1e-10,
    )
    assert reference_optimum(scenario.agents, scenario.total) == pytest.approx(found.fun, rel=1e-9)


@given(
    problems(),
    st.sampled_from([0.0, 1e-18, 1e-12, 0.01]),
    st.sampled_from([(-1e9, 1e9), (0, 1e9), (-1e9, 0)]),
)
def test_a_slack_agent_with_far_limits_costs_no_precision(scenario, c2, limits):
    slack = Agent(id="slack", min=limits[0], max=limits[1], cost=Polynomial(c2=c2, c1=7.3))
    agents = [*scenario.agents, slack]
    result = solve(Scenario(total=scenario.total, agents=agents))
    assert_optimal(agents, scenario.total, shares_of(result), tolerance=1e-10)


def test_two_slack_agents_get_exact_shares():
    slack = [(-1e9, 1e9, Polynomial(c2=c2, c1=3)) for c2 in (0.1, 0.2)]
    assert shares_of(solve(scenario_of(0.9, *slack))) == pytest.approx([0.6, 0.3], rel=1e-13)


@pytest.mark.parametrize("c2", [5e-324, 1e-300, 1e-17, 1e-15, 1e-13])
@pytest.mark.parametrize("c1", [0, 20])
def test_a_nearly_linear_cost(c2, c1):
    scenario = scenario_of(
        70.3, (0, 100, Polynomial(c2=c2, c1=c1)), (0, 100, Polynomial(c2=1, c1=c1 - 20))
    )
    assert shares_of(solve(scenario)) == pytest.approx([60.3, 10], abs=1e-10)
    assert breakpoints(scenario)[-1].load == pytest.approx(200, rel=1e-14)


def test_ties_fill_their_ranges_by_the_same_fraction():
    straight = Piecewise(points=[(0, 0), (5, 25), (30, 150)])
    result = solve(scenario_of(20, (0, 10, Polynomial(c1=5)), (0, 30, straight)))
    assert (shares_of(result), result.price) == ([5, 15], 5)


def test_the_price_is_the_lowest_that_reaches_the_total():
    cheap, dear = Polynomial(c1=1), Polynomial(c1=9)
    result = solve(scenario_of(0.1 + 0.2, (0, 0.15, cheap), (0, 0.15, cheap), (0, 1, dear)))
    assert result.price == 1
    assert [agent.limit for agent in result.agents.values()] == ["max", "max", "min"]


def test_fixed_agents_have_no_price_and_no_breakpoints():
    scenario = scenario_of(0.3, (0.1, 0.1, Exponential(a=7)), (0.2, 0.2, Polynomial(c1=10)))
    result = solve(scenario)
    assert (shares_of(result), result.price, result.cost) == ([0.1, 0.2], None, 9)
    assert breakpoints(scenario) == []


def test_another_total():
    scenario = scenario_of(1, (2, 10, Polynomial(c1=1)))
    assert solve(scenario, total=4).agents["a0"].share == 4
    with pytest.raises(InputError, match="cannot meet 1; they allow 2 to 10"):
        solve(scenario)
    with pytest.raises(InputError, match="finite"):
        solve(scenario, total=math.nan)


def test_a_custom_function_that_fails_late_is_bad_input():
    cost = Custom(cost=lambda w: math.nan if w == 0.123 else w, derivative=lambda w: 1.0)
    with pytest.raises(InputError, match="the cost function gave nan"):
        solve(scenario_of(0.123, (0, 1, cost)))


def test_many_agents_share_one_marginal_cost():
    draws = np.random.default_rng(1).uniform(1, 50, (5000, 3)).tolist()
    agents = [
        (0, high, Polynomial(c2=a / 100, c1=b) if k % 2 else Exponential(a=a * b))
        for k, (high, a, b) in enumerate(draws)
    ]
    result = solve(scenario_of(50_000, *agents))
    assert result.allocated == pytest.approx(50_000, rel=1e-15)
    for agent in result.agents.values():
        gap = agent.marginal - result.price
        assert {"min": gap >= 0, "max": gap <= 0, None: abs(gap) < 1e-11}[agent.limit]
