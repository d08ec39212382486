"""Convex problems whose rows overlap, solved in one place."""

import math
import random

import pytest

from apportion import Custom, InputError, Scenario, solve
from apportion.model.errors import ProtocolError
from apportion.optimum.coupled import leader
from apportion.optimum.coupled.central import solve_rows
from apportion.optimum.coupled.cholesky import Cholesky
from apportion.optimum.coupled.messages import Cut, Order, Sums, check_shape
from apportion.optimum.coupled.portion import Portion
from apportion.optimum.coupled.problem import Owner, SharedRow, Stretch, Variable
from tests.overlapping import COSTS, Program, fleet, site

FAMILIES = {
    "site": site,
    "fleet": lambda seed, costs: fleet(seed, costs, aisles=seed % 3),
    "only just": lambda seed, costs: fleet(seed, costs, fill=1, aisles=seed % 3),
    "too much": lambda seed, costs: fleet(seed, costs, fill=1.2, aisles=seed % 3),
}


def money(c1=0.0, c2=0.0):
    return {"kind": "polynomial", "c1": c1, "c2": c2}


def limited(costs, total, limit, low=0, high=100, **settings):
    """Agents a0, a1, ..., of which the first two share the limit `aisle`."""
    agents = [{"id": f"a{k}", "min": low, "max": high, "cost": c} for k, c in enumerate(costs)]
    aisle = {"id": "aisle", "of": {"a0": 1, "a1": 1}, **limit}
    return Scenario(total=total, agents=agents, limits=[aisle], **settings)


def robots(totals, capacity=30, **settings):
    haul, scan = {"max": 25, "cost": money(c2=0.1)}, {"max": 40, "uses": 0.5, "cost": money(2)}
    agents = [{"id": r, "max": capacity, "kinds": {"haul": haul, "scan": scan}} for r in "ab"]
    return Scenario(totals=totals, agents=agents, **settings)


def shares(result):
    return [agent.share for agent in result.agents.values()]


def squares(count, held=0.0):
    stretches = ([Stretch(1, 20, k, 1 + k % 3)] for k in range(count))
    return [Owner([Variable(cost, {"/": 1.0}, held=held)]) for cost in stretches]


@pytest.mark.parametrize("costs", COSTS)
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("seeds", [range(3), pytest.param(range(3, 300), marks=pytest.mark.soak)])
def test_every_aim_is_met_as_well_as_by_highs_and_no_max_is_passed(family, costs, seeds):
    for seed in seeds:
        scenario = FAMILIES[family](seed, costs)
        Program(scenario).check(solve(scenario))


@pytest.mark.parametrize("seed", range(6))
def test_mehrotras_steps_find_the_answer_where_leaps_do_not(seed, monkeypatch):
    monkeypatch.setattr(leader, "_MAX_STALLS", -1)
    scenario = (site if seed % 2 else fleet)(seed, "mixed")
    Program(scenario).check(solve(scenario))


def test_a_clean_answer_looks_clean_and_has_its_prices():
    result = solve(limited([money(c2=1)] * 3, 90, {"max": 50}))
    assert shares(result) == [25, 25, 40]
    assert (result.price, result.limits["aisle"].price) == (80, 30)
    assert [agent.bound_by for agent in result.agents.values()] == ["aisle", "aisle", None]


def test_a_min_that_binds_has_a_price_below_0():
    result = solve(limited([money(c2=1)] * 3, 90, {"min": 70, "max": 80}))
    assert (shares(result), result.limits["aisle"].price) == ([35, 35, 20], -30)


def test_a_limit_that_only_touches_the_answer_blurs_nothing():
    assert shares(solve(limited([money(c2=1)] * 3, 90, {"max": 60}, high=30.0))) == [30] * 3
    assert shares(solve(limited([money(c2=1)] * 3, 90, {"max": 60}))) == [30] * 3


def test_equals_that_tie_get_the_same():
    assert shares(solve(limited([money(1), money(1), money(2)], 90, {"max": 50}))) == [25, 25, 40]


@pytest.mark.parametrize("low", [0, -1e15])
@pytest.mark.parametrize("total", [90, 0.009, 9e8])
def test_far_limits_blur_nothing(low, total):
    result = solve(limited([money(c2=1)] * 3, total, {"max": total / 9 * 5}, low, 1e15))
    assert shares(result) == pytest.approx([total * w / 90 for w in (25, 25, 40)], rel=1e-13)


def test_shares_below_0_can_make_a_total_of_0():
    costs = [money(-100, 1), money(-100, 1), money(0, 1)]
    assert shares(solve(limited(costs, 0, {"max": 20}, low=-1e15))) == [10, 10, -20]


def test_far_limits_are_reached_where_nothing_else_binds():
    scenario = limited([money(1)] * 3, None, {"max": 50}, high=1e12, total_is="ceiling")
    result = solve(scenario)
    assert (shares(result), result.state, result.total) == ([25, 25, 1e12], "settled", None)


@pytest.mark.parametrize(
    ("cost", "derivative"),
    [
        (lambda w: w**4 / 1e3, lambda w: 4 * w**3 / 1e3),
        (lambda w: w**1.5, lambda w: 1.5 * math.sqrt(w)),
        (lambda w: math.exp(w / 2), lambda w: math.exp(w / 2) / 2),
        (lambda w: -50 * math.log(w + 0.01), lambda w: -50 / (w + 0.01)),
        (lambda w: 90 * abs(w - 7.3) + w * w, lambda w: math.copysign(90, w - 7.3) + 2 * w),
        (lambda w: max(w - 20, 0) ** 2, lambda w: 2 * max(w - 20, 0)),
    ],
)
@pytest.mark.parametrize("total", [20, 90])
def test_a_custom_cost_is_called_only_within_its_limits(cost, derivative, total):
    calls = []
    custom = Custom(cost=cost, derivative=lambda w: calls.append(w) or derivative(w))
    scenario = limited([custom, money(c2=0.3), money(c2=1), custom], total, {"max": 35}, high=40)
    Program(scenario).check(solve(scenario))
    assert 0 <= min(calls) <= max(calls) <= 40


def test_a_custom_cost_that_fails_is_named():
    broken = []
    custom = Custom(cost=lambda w: w * w, derivative=lambda w: 2 * w / (not broken))
    scenario = limited([custom, money(c2=1)], 20, {"max": 35})
    broken.append(True)
    with pytest.raises(InputError, match="the derivative function failed"):
        solve(scenario)


def test_kinds_have_shares_and_marginal_costs():
    result = solve(robots({"haul": 40, "scan": 20}))
    assert result.agents["a"].shares == {"haul": 20, "scan": 10}
    assert (result.agents["a"].share, result.prices) == (25, {"haul": 4, "scan": 2})
    assert (result.state, result.total, result.placed) == ("settled", None, result.totals)
    with pytest.raises(InputError, match="has `totals` by kind"):
        solve(robots({"haul": 40, "scan": 20}), total=5)


@pytest.mark.parametrize("total_is", ["exact", "ceiling"])
def test_a_kind_that_cannot_be_met_is_named_with_the_limit_that_is_why(total_is):
    aisle = {"id": "aisle", "max": 30, "of": {"a": 1, "b": 1}}
    result = solve(robots({"haul": 40, "scan": 20}, limits=[aisle], total_is=total_is))
    assert result.placed == {"haul": 20, "scan": 20}
    assert result.limits["aisle"].price >= 0
    why = ("short", ["haul"], ["aisle"]) if total_is == "exact" else ("settled", [], [])
    assert (result.state, result.unmet, result.blocking) == why


def test_a_max_comes_before_a_min_and_minimums_that_pass_one_stay():
    result = solve(limited([money(c2=1)] * 3, 30, {"min": 50, "max": 60}))
    assert (shares(result), result.state, result.unmet) == ([15, 15, 0], "short", ["aisle"])
    result = solve(limited([money(c2=1)] * 3, 30, {"max": 8}, low=5))
    assert (shares(result), result.state, result.blocking) == ([5, 5, 20], "short", ["aisle"])


def test_gains_come_before_the_cost():
    owners = [Owner([Variable([Stretch(0, 8, 9 * k)], {"/": 1.0}, [k])]) for k in range(2)]
    assert solve_rows(owners, {"/": SharedRow(None, 10, fill=True)}).values == [[2], [8]]


def test_the_last_answer_saves_waves_and_another_problems_does_no_harm():
    first = solve_rows(squares(9), {"/": SharedRow(None, 60, fill=True)})
    rows = {"/": SharedRow(None, 55, fill=True)}
    cold, warm = solve_rows(squares(9), rows), solve_rows(squares(9), rows, first)
    assert warm.waves <= 5 < 10 <= cold.waves
    other = solve_rows(squares(9), rows, solve_rows(squares(4), rows))
    for found in (warm, other):
        assert [w for [w] in found.values] == pytest.approx([w for [w] in cold.values], rel=1e-13)


@pytest.mark.parametrize(("total", "kept"), [(50, 10), (21, 7)])
def test_without_an_answer_nobody_rises_and_rows_hold(total, kept, monkeypatch):
    monkeypatch.setattr(leader, "MAX_STEPS", 1)
    found = solve_rows(squares(3, held=10.0), {"/": SharedRow(None, total, fill=True)})
    assert not found.outcome.converged
    assert all(kept - 1e-9 < value <= kept for [value] in found.values)


def test_nested_rows_cause_no_fill():
    matrix = {"main": {"main": 200.0}} | {f"f{k}": {f"f{k}": 2.0, "main": 1.0} for k in range(100)}
    factors = Cholesky(matrix, matrix)
    assert sum(len(column) for _, _, column in factors._columns) == 100
    assert factors.solve(dict.fromkeys(matrix, 3.0) | {"main": 300.0}) == dict.fromkeys(matrix, 1)


def test_no_orders_take_values_out_of_their_limits():
    rng, numbers = random.Random(0), [0.0, 1.0, -1.0, 0.3, 1e200, -1e200, 1e-300]
    counts = {"begin": 1, "leap": 1, "predict": 0, "correct": 2, "move": 1, "guess": 2}
    counts |= {"recall": 2, "settle": 2, "resume": 0, "end": 1}
    variables = [Variable([Stretch(1, 9, k, k)], {f"/{k}": 1.0}, use=0.7) for k in range(2)]
    for _ in range(200):
        portion = Portion([Owner(variables, 8.0)], {})
        for task in [*rng.choices(list(counts), k=8), "end"]:
            prices = {f"/{k}": rng.choice(numbers) for k in range(3)}
            given, cuts = rng.choices(numbers, k=counts[task]), {"/0": Cut(2, rng.random())}
            portion.answer(Order(task, prices, given, rng.randint(-1, 2), cuts=cuts))
        [values] = portion.values
        assert all(1 <= value <= 9 for value in values)
        assert math.fsum(0.7 * value for value in values) <= 8
    with pytest.raises(ProtocolError):
        portion.answer(Order("leap"))


@pytest.mark.parametrize("rows", [{}, {"a": [1.0]}, {"a": [1.0, 2.0], "b": [1.0, 2.0]}])
def test_sums_of_another_shape_are_refused(rows):
    check_shape(Sums({"a": [1.0, 2.0]}, [1.0, 2.0, 3.0]), "leap", {"a"})
    with pytest.raises(ProtocolError):
        check_shape(Sums(rows, [1.0, 2.0, 3.0]), "leap", {"a"})


@pytest.mark.parametrize(("seed", "costs"), [(19, "quadratic"), (15, "linear"), (21, "tied")])
def test_a_price_that_is_only_rounding_is_0(seed, costs):
    result = solve(site(seed, costs))
    prices = [result.price, *(limit.price for limit in result.limits.values())]
    assert 0 in prices and not any(0 < abs(price) < 1e-9 for price in prices if price)
