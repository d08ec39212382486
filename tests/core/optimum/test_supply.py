import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from apportion import Agent, Polynomial, Scenario, breakpoints
from apportion.optimum.curves.supply import MAX_ROWS, Point, Supply, add_tables
from tests.problems import agent_lists

points = st.builds(
    Point, st.integers(-30, 60).map(float) | st.floats(-30, 60), st.sampled_from([0.0, 0.25, 1.0])
)


@given(agent_lists(), points)
def test_the_sum_of_tables_gives_the_sum_of_loads(agents, point):
    supplies = [Supply(agent) for agent in agents]
    table = add_tables([supply.table for supply in supplies])
    expected = math.fsum(supply.load(point) for supply in supplies)
    assert table.exact
    assert table.base + table.above_base(point) == pytest.approx(expected, abs=1e-9)


@given(agent_lists())
def test_rows_rise_in_price_and_in_load(agents):
    table = add_tables([Supply(agent).table for agent in agents])
    loads = [linear + log for _, linear, log in table.rows]
    assert table.prices == sorted(table.prices)
    assert loads == pytest.approx(sorted(loads), abs=1e-10)


@given(agent_lists(1, 1, custom=True), points)
def test_an_agent_takes_the_share_that_is_best_at_the_price(agents, point):
    (agent,) = agents
    share = Supply(agent).load(point)
    assert agent.min <= share <= agent.max
    for k in range(11):
        other = agent.min + (agent.max - agent.min) * k / 10
        assert agent.value(share) - agent.value(other) <= point.price * (share - other) + 1e-8


@given(agent_lists())
def test_the_central_table_agrees(agents):
    table = add_tables([Supply(agent).table for agent in agents])
    loads = {}
    for price, load in breakpoints(Scenario(total=0, agents=agents)):
        loads.setdefault(price, []).append(load)
    assert list(loads) == sorted(set(table.prices))
    for price, found in loads.items():
        expected = [table.base + table.above_base(Point(price, tie)) for tie in (0.0, 1.0)]
        assert [found[0], found[-1]] == pytest.approx(expected, abs=1e-9)


def test_a_long_table_is_thinned_and_keeps_its_ends():
    agents = [Agent(id="a", max=1, cost=Polynomial(c2=0.25, c1=k)) for k in range(MAX_ROWS)]
    table = add_tables([Supply(agent).table for agent in agents])
    assert not table.exact
    assert len(table.rows) <= MAX_ROWS
    assert (table.rows[0], table.rows[-1]) == ((0, 0, 0), (MAX_ROWS - 0.5, MAX_ROWS, 0))
