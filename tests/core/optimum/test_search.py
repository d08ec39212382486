import math
from unittest import mock

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from apportion import Agent, Exponential, Polynomial, Scenario, solve
from apportion.optimum.curves.clearing import MAX_PROBES, MAX_WAVES, add_loads, find_clearing
from apportion.optimum.curves.curve import Curve
from apportion.optimum.curves.ladder import Mark, Rungs
from apportion.optimum.curves.supply import Supply, add_tables
from tests.problems import agent_lists, assert_optimal, problems


def negotiate(agents, total):
    """The clearing, the shares, and the number of waves that it took."""
    supplies = [Supply(agent) for agent in agents]
    search = find_clearing(add_tables([supply.table for supply in supplies]), total)
    waves, loads = 0, None
    try:
        while True:
            points = search.send(loads)
            waves += 1
            assert 0 < len(points) <= MAX_PROBES
            loads = add_loads([[(w, abs(w)) for w in map(s.load, points)] for s in supplies])
    except StopIteration as stop:
        clearing = stop.value
    assert waves < MAX_WAVES
    curves = [
        Curve(supply.table, supply.agent.max, Rungs(0, 0), supply.load) for supply in supplies
    ]
    return clearing, [curve.share(Mark(0, clearing), 0.0) for curve in curves], waves


def check(agents, total):
    clearing, shares, _ = negotiate(agents, total)
    assert not clearing.short
    assert_optimal(agents, total, shares)
    return clearing, shares


@given(problems())
@example(Scenario(total=5.000001, agents=[Agent(id="a", min=5, max=5.001, cost=Exponential(a=1))]))
def test_the_clearing_is_the_optimum_and_that_of_the_central_solver(scenario):
    clearing, shares = check(scenario.agents, scenario.total)
    central = solve(scenario)
    assert shares == pytest.approx([a.share for a in central.agents.values()], abs=1e-7)
    if central.price is None:
        assert clearing.price is None
    elif clearing.price != pytest.approx(central.price, rel=1e-12, abs=1e-9):
        # So steep a curve that the last digits of the load show in the price.
        rounding = 2e-14 * math.fsum(map(abs, shares))
        low, high = (solve(scenario, total=scenario.total + by) for by in (-rounding, rounding))
        assert low.price <= clearing.price <= high.price
        assert clearing.price == pytest.approx(central.price, rel=1e-9)


@given(problems(custom=True))
def test_custom_costs(scenario):
    check(scenario.agents, scenario.total)


@given(problems(min_size=4, max_size=12))
def test_thinned_tables(scenario):
    with mock.patch("apportion.optimum.curves.supply.MAX_ROWS", 6):
        check(scenario.agents, scenario.total)


@given(
    problems(),
    st.sampled_from([0.0, 1e-12, 0.01]),
    st.sampled_from([(-1e9, 1e9), (0, 1e9), (-1e9, 0)]),
)
def test_a_slack_agent_with_far_limits(scenario, c2, limits):
    slack = Agent(id="slack", min=limits[0], max=limits[1], cost=Polynomial(c2=c2, c1=7.3))
    check([*scenario.agents, slack], scenario.total)


@pytest.mark.parametrize("total", [0, 1e-8, 5.3])
def test_a_small_total_in_the_middle_of_a_huge_jump(total):
    agents = [
        Agent(id="free", max=0.001, cost=Polynomial()),
        Agent(id="slack", min=-1e9, max=1e9, cost=Polynomial(c1=7.3)),
    ]
    assert negotiate(agents, total)[1] == pytest.approx([0.001, total - 0.001], rel=1e-12)


@given(agent_lists(custom=True), st.sampled_from([1e-6, 1.0, 1e9]))
def test_a_total_out_of_reach_sends_all_to_the_nearer_limit(agents, gap):
    for limits, sign in (([a.min for a in agents], -1), ([a.max for a in agents], 1)):
        clearing, shares, _ = negotiate(agents, math.fsum(limits) + sign * gap)
        assert (clearing.short, clearing.price, shares) == (True, None, limits)


def test_mixed_written_costs_need_no_probes():
    agents = [
        Agent(id="e", max=100, cost=Exponential(a=500)),
        Agent(id="p", max=100, cost=Polynomial(c2=0.05, c1=4)),
    ]
    _, shares, waves = negotiate(agents, 90)
    assert waves == 0
    assert_optimal(agents, 90, shares, tolerance=1e-13)


@pytest.mark.slow
def test_a_table_too_long_to_send_whole():
    agents = [
        Agent(id=f"a{k}", max=1 + k % 7, cost=Polynomial(c2=0.1, c1=k / 997)) for k in range(4500)
    ]
    _, shares, waves = negotiate(agents, 7000)
    central = solve(Scenario(total=7000, agents=agents))
    assert waves > 0
    assert shares == pytest.approx([a.share for a in central.agents.values()], abs=1e-9)
