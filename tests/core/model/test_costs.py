import math
import random
import re

import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from pydantic import ValidationError

from apportion import Agent, Custom, Exponential, Piecewise, Polynomial, Quadratic
from tests.problems import agent_lists, reference_cost

agents = agent_lists(1, 1, custom=True).map(lambda found: found[0])
fractions = st.integers(0, 100).map(lambda n: n / 100)


def at(agent, fraction):
    return min(agent.min + fraction * (agent.max - agent.min), agent.max)


@given(agents, fractions)
def test_value_follows_the_stated_formula(agent, fraction):
    w = at(agent, fraction)
    assert agent.value(w) == pytest.approx(reference_cost(agent, w), rel=1e-12, abs=1e-9)


@given(agents, fractions, fractions)
def test_the_marginal_cost_is_a_tangent_from_below(agent, here, there):
    w, v = at(agent, here), at(agent, there)
    assert agent.value(v) >= agent.value(w) + agent.marginal(w) * (v - w) - 1e-8


@given(agents)
def test_segments_cover_the_range_at_rising_prices(agent):
    assume(agent.max > agent.min)
    segments = agent.cost.segments(agent.min, agent.max)
    prices = [price for segment in segments for price in (segment.start, segment.end)]
    assert prices == sorted(prices)
    assert sum(segment.width for segment in segments) == pytest.approx(agent.max - agent.min)
    assert prices[0] == pytest.approx(agent.marginal(agent.min))
    assert prices[-1] == pytest.approx(agent.marginal(agent.max))


def test_an_exponential_stays_finite_far_outside_its_limits():
    cost = Exponential(a=1e15)
    assert math.isfinite(cost.value(1e15, 0, 1e-3))
    assert math.isfinite(cost.marginal(1e15, 0, 1e-3))


def test_a_piecewise_cost_goes_on_straight():
    cost = Piecewise(points=[(0, 0), (1, 1), (2, 4)])
    assert (cost.value(-2, -5, 5), cost.value(4, -5, 5)) == (-2, 10)


def test_a_slope_that_falls_by_rounding_alone_is_levelled():
    cost = Piecewise(points=[(0, 0), (1, 10), (2, 19.99999)])
    assert [segment.start for segment in cost.segments(0, 2)] == [10, 10]


@pytest.mark.parametrize(
    "build",
    [
        lambda: Exponential(a=-1),
        lambda: Quadratic(a=-1, b=0),
        lambda: Polynomial(c2=-1e-9),
        lambda: Piecewise(points=[(0, 0), (1, 2), (2, 3)]),
        lambda: Agent(id="a", max=3, cost=Custom(cost=math.sin, derivative=math.cos)),
    ],
)
def test_a_cost_that_is_not_convex_is_refused(build):
    with pytest.raises(ValidationError, match="not convex"):
        build()


def test_a_custom_function_that_fails_is_named():
    with pytest.raises(ValidationError, match="the cost function failed at w = 0"):
        Agent(id="a", max=1, cost=Custom(cost=math.log, derivative=lambda w: 1.0))


def test_custom_functions_are_called_within_the_limits_only():
    cost = Custom(cost=lambda w: w * math.sqrt(w), derivative=lambda w: 1.5 * math.sqrt(w))
    agent = Agent(id="a", max=4, cost=cost)
    assert (agent.value(-1), agent.value(5), agent.marginal(5)) == (0, 11, 3)


@pytest.mark.parametrize(
    ("cost", "derivative", "low", "high"),
    [
        (lambda w: 0.3 * w * w, lambda w: 0.3 * w, 0, 16),
        (lambda w: 0.3 * w * w, lambda w: 0.66 * w, 6, 16),
        (lambda w: 0.3 * w * w + 1e12, lambda w: 0.3 * w, 0, 16),
        (lambda w: 3e-20 * w * w, lambda w: 3e-20 * w, -1e-6, 1e-6),
        (lambda w: 0.3 * w * w + 2 * w, lambda w: 0.6 * w, 0, 1e13),
        (lambda w: 0.3 * w * w + 2 * w, lambda w: 0.6 * w - 2, -5, 5),
        (lambda w: max(w, 3 * w - 16), lambda w: 1 if w < 11 else 3, 0, 16),
        (lambda w: 5, lambda w: w, 0, 16),
    ],
)
def test_a_derivative_that_is_not_the_costs_is_refused_at_a_share(cost, derivative, low, high):
    with pytest.raises(ValidationError, match="the derivative does not match the cost") as refusal:
        Agent(id="a", min=low, max=high, cost=Custom(cost=cost, derivative=derivative))
    w, given, slope = map(
        float, re.search(r"w = (\S+) .* gives (\S+), .* is (\S+)", str(refusal.value)).groups()
    )
    hair = 0.01 * abs(w)
    assert low < w < high
    assert given == pytest.approx(derivative(w), rel=1e-3, abs=0)
    assert slope == pytest.approx((cost(w + hair) - cost(w - hair)) / (2 * hair), rel=0.02, abs=0)
    assert given != pytest.approx(slope, rel=0.02, abs=0)


def wear(w):
    return w**3 / 48 + math.exp(w / 4)


def wear_slope(w):
    return w**2 / 16 + math.exp(w / 4) / 4


@pytest.mark.parametrize(
    ("cost", "derivative", "low", "high"),
    [
        (abs, lambda w: math.copysign(1, w), -3, 3),
        (abs, lambda w: (w > 0) - (w < 0), -1e15, 1e15),
        (lambda w: max(w, 900 * w - 7192), lambda w: 1 if w <= 8 else 900, 0, 16),
        (lambda w: wear(w) + 1e15, wear_slope, 0, 16),
        (lambda w: wear(w) + 1e18, wear_slope, 0, 16),
        (lambda w: (wear(w) + 1e15) - 1e15, wear_slope, 0, 16),
        (lambda w: 1e80 * wear(w), lambda w: 1e80 * wear_slope(w), 0, 16),
        (lambda w: 1e-200 * wear(w), lambda w: 1e-200 * wear_slope(w), 0, 16),
        (lambda w: w * w, lambda w: 2 * w, 1e9, 1e9 + 1e-3),
        (lambda w: w * w, lambda w: 2 * w, 5, 5),
        (lambda w: -math.log(w), lambda w: -1 / w, 1e-12, 1e13),
        (wear, lambda w: (wear(w + 0.01) - wear(w)) / 0.01, 0, 16),
        (wear, lambda w: (wear(w + 1e-9) - wear(w - 1e-9)) / 2e-9, 0, 16),
        (lambda w: round(wear(w)), wear_slope, 0, 16),
        (lambda w: round(1e-4 * w, 2), lambda w: 1e-4, 0, 1e9),
        (lambda w: wear(w) * (1 + random.Random(w).gauss(0, 0.01)), wear_slope, 0, 16),
        (lambda w: 2 * w + random.Random(w).gauss(0, 0.1), lambda w: 2, 0, 16),
    ],
)
def test_a_right_derivative_is_taken_despite_kinks_scale_and_noise(cost, derivative, low, high):
    agent = Agent(id="a", min=low, max=high, cost=Custom(cost=cost, derivative=derivative))
    assert agent.marginal(high) == derivative(high)
