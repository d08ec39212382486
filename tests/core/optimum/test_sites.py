"""Sites through `solve`, against known answers and against SCIP."""

import csv
import math
import random
from itertools import product

import pytest
from hypothesis import given
from hypothesis import strategies as st

from apportion import Agent, Fair, Group, InputError, Scenario, breakpoints, solve
from apportion.optimum.site import solve_site
from tests import sites
from tests.cases import shared_case
from tests.problems import agent_lists
from tests.sites import chargers, shares_of


@pytest.mark.parametrize(
    ("total", "resolution", "shares"),
    [
        (0, None, [0, 0, 0]),
        (5, None, [0, 0, 0]),
        (10, None, [10, 0, 0]),
        (16, None, [8, 8, 0]),
        (20, 1, [7, 7, 6]),
        (20.9, 1, [7, 7, 6]),
        (20, 0.1, [6.7, 6.7, 6.6]),
        (60, None, [16, 16, 16]),
    ],
)
def test_three_chargers(total, resolution, shares):
    result = solve(
        Scenario(total=total, total_is="ceiling", resolution=resolution, agents=chargers(3))
    )
    assert list(shares_of(result).values()) == shares
    assert (result.state, result.spare) == ("settled", pytest.approx(total - sum(shares)))
    assert [a.limit == "off" for a in result.agents.values()] == [w == 0 for w in shares]


def test_an_exact_total_that_falls_between_what_can_be_taken_is_short():
    result = solve(Scenario(total=5, agents=chargers(3)))
    assert (result.state, result.allocated, result.price) == ("short", 0, None)


def test_two_behind_a_fuse_and_each_share_says_what_binds_it():
    agents = [*chargers(2, group="row"), *chargers(1, first=3)]
    site = {"total": 40, "groups": [Group(id="row", max=16)], "agents": agents}
    result = solve(Scenario(total_is="ceiling", **site)).to_dict()
    told = [(a["share"], a["limit"], a["bound_by"]) for a in result["agents"].values()]
    assert told == [(8, None, "row"), (8, None, "row"), (16, "max", None)]
    assert result["groups"] == {
        "row": {"allocated": 16, "min": None, "max": 16, "limit": "max", "group": None}
    }
    assert (result["state"], result["spare"], result["gap"]) == ("settled", 8, 0)
    with pytest.raises(InputError, match="they allow 0 to 32; if less will do, write `total_is"):
        solve(Scenario(**site))


def test_the_innermost_group_that_binds_is_named_and_the_total_names_none():
    groups = [Group(id="garage", max=26), Group(id="row", max=13, group="garage")]
    agents = [*chargers(3, group="row"), *chargers(1, 4, group="garage"), *chargers(1, 5)]
    result = solve(Scenario(total=41, groups=groups, agents=agents))
    assert [(a.share, a.bound_by) for a in result.agents.values()] == [
        (6.5, "row"),
        (6.5, "row"),
        (0, "row"),
        (13, "garage"),
        (15, None),
    ]


def test_an_allocation_still_unpacks_into_five():
    share, limit, low, high, marginal = solve(Scenario(total=8, agents=chargers(1))).agents["c1"]
    assert (share, limit, low, high, marginal) == (8, None, 6, 16, 8)


@pytest.mark.parametrize(
    ("total", "shares"), [(9, [9, 0, 0, 0]), (25, [16, 6, 3, 0]), (52, [16, 16, 16, 4])]
)
def test_a_higher_priority_is_filled_first_and_equals_share_by_weight(total, shares):
    costs = [Fair(priority=5, weight=1e-6), Fair(weight=2), Fair(), Fair(priority=-1, weight=1e6)]
    agents = [Agent(id=f"a{k}", max=16, cost=cost) for k, cost in enumerate(costs)]
    result = solve(Scenario(total=total, agents=agents))
    assert list(shares_of(result).values()) == shares
    assert result.cost == pytest.approx(
        sum(w * w / (2 * c.weight) for w, c in zip(shares, costs, strict=True))
    )


def test_a_lower_priority_stops_before_a_higher_one_gives_way():
    agents = [*chargers(2), *chargers(1, 3, cost=Fair(priority=1))]
    shares = [
        list(shares_of(solve(Scenario(total=t, agents=agents))).values()) for t in (16, 23, 30)
    ]
    assert shares == [[0, 0, 16], [7, 0, 16], [7, 7, 16]]


@pytest.mark.parametrize(
    "cost", [Fair(), {"kind": "polynomial", "c1": 2}, {"kind": "polynomial", "c2": 1, "c0": 70}]
)
@pytest.mark.parametrize("grouped", [False, True])
def test_a_falling_total_starts_nobody_among_equals(cost, grouped):
    agents = [
        *chargers(3, cost=cost, group="a"),
        *chargers(3, 4, cost=cost, group="b" if grouped else "a"),
    ]
    groups = [Group(id="a", max=100), Group(id="b", max=100)]
    scenario = Scenario(total=0, total_is="ceiling", groups=groups, agents=agents)
    held = {"c2": 6.5, "c5": 6.5, "c6": 6.5}
    for total in (19.5, 18, 17, 13, 11, 7, 3):
        shares = shares_of(solve_site(scenario, agents, total, held))
        running = {name: share for name, share in shares.items() if share}
        assert running.keys() <= held.keys()
        held = running


def test_the_papers_tools_refuse_a_site():
    with pytest.raises(InputError, match="knows nothing of groups"):
        breakpoints(Scenario(total=8, agents=chargers(1)))


@given(agent_lists(max_size=9, custom=True), st.randoms(use_true_random=False))
def test_groups_alone_are_exact(agents, rng):
    scenario = sites.nest(agents, rng)
    sites.assert_nested_optimum(scenario, shares_of(solve(scenario)))


@pytest.mark.parametrize("seed", range(20))
def test_whole_steps_are_the_best_that_there_are_or_the_gap_says_so(seed):
    rng = random.Random(seed)
    agents = [
        Agent(
            id=f"a{k}",
            min=rng.uniform(-3, 3),
            max=rng.uniform(5, 12),
            group=rng.choice([None, "g"]),
            cost={"kind": "polynomial", "c2": rng.choice((0, 0.1, 1, 3)), "c1": rng.randint(0, 5)},
        )
        for k in range(6)
    ]
    scenario = Scenario(
        total=rng.uniform(20, 35),
        total_is="ceiling",
        resolution=0.5,
        groups=[Group(id="g", max=18.2)],
        agents=agents,
    )
    result = solve(scenario)
    sites.assert_within_limits(scenario, shares_of(result))
    placed, least = sites.scip_optimum(scenario)
    assert result.allocated == placed
    assert result.cost - result.gap - 1e-5 <= least <= result.cost + 1e-5


@pytest.mark.slow
def test_the_ten_kazarlis_units_are_optimal_at_every_total():
    with shared_case("tables/rl4uc_kazarlis_units_10.csv").open(encoding="utf-8-sig") as file:
        units = [
            Agent(
                id=f"u{k}",
                min=row["min_output"],
                max=row["max_output"],
                can_stop=True,
                cost={"kind": "polynomial", "c2": row["a"], "c1": row["b"], "c0": row["c"]},
            )
            for k, row in enumerate(csv.DictReader(file))
        ]
    costs = {}
    for total in range(200, 1651, 50):
        scenario = Scenario(total=total, agents=units)
        result = solve(scenario)
        assert (result.allocated, result.gap) == (total, 0)
        assert result.cost == pytest.approx(sites.scip_optimum(scenario)[1], rel=1e-7)
        costs[total] = round(result.cost, 2)
    assert [costs[total] for total in (300, 700, 1200)] == [5900.20, 13683.13, 23917.85]


@pytest.mark.parametrize(
    ("seeds", "awkward", "mean"),
    [
        (range(10), False, 0.015),
        pytest.param(range(10, 100), False, 0.015, marks=pytest.mark.slow),
        pytest.param(range(40), True, math.inf, marks=pytest.mark.slow),
    ],
)
def test_random_charger_sites(seeds, awkward, mean):
    excesses = []
    for seed in seeds:
        scenario = sites.charger_site(seed, awkward=awkward)
        result, (placed, least) = solve(scenario), sites.scip_optimum(scenario)
        sites.assert_within_limits(scenario, shares_of(result))
        assert result.allocated == pytest.approx(placed, abs=1e-5), seed
        assert result.cost == pytest.approx(sites.cost_of(scenario, shares_of(result)))
        assert result.cost - result.gap <= least * (1 + 1e-6) <= result.cost * (1 + 2e-6), seed
        excesses.append(result.cost / least - 1 if least else 0)
    assert sum(excesses) / len(excesses) <= mean


def test_a_group_that_cannot_keep_its_max_does_not_spoil_the_search_elsewhere():
    scenario = sites.charger_site(3)
    fixed = Agent(id="x", min=5, max=5, cost={"kind": "polynomial"}, group="over")
    broken = scenario.model_copy(update={"groups": (*scenario.groups, Group(id="over", max=1))})
    result = solve_site(broken, [*scenario.agents, fixed], scenario.total + 5)
    assert (result.state, result.groups["over"].over) == ("short", True)
    assert result.cost == pytest.approx(solve(scenario).cost)


def test_as_much_is_placed_as_can_be_where_only_one_set_fits():
    loads = [41, 67, 83, 109, 131, 157, 191]
    agents = [Agent(id=str(w), min=w, max=w, can_stop=True, cost=Fair()) for w in loads]
    sums = {sum(choice) for choice in product(*((0, w) for w in loads))}
    for total in range(40, 780, 37):
        result = solve(Scenario(total=total, total_is="ceiling", agents=agents))
        assert result.allocated == max(load for load in sums if load <= total)


def test_many_on_off_loads_fill_a_small_total_exactly_and_a_large_one_nearly():
    loads = [1200, 2000, 750, 3000, 1850, 2400, 950, 1500, 3680, 2250, 1130, 2760]
    agents = [Agent(id=str(w), min=w, max=w, can_stop=True, cost=Fair()) for w in loads]
    sums = {sum(choice) for choice in product(*((0, w) for w in loads))}
    for total in (800, 1850, 4000, 7001, 12000, 20000):
        result = solve(Scenario(total=total, total_is="ceiling", agents=agents))
        most = max(load for load in sums if load <= total)
        assert result.allocated == most or (result.gap is None and total > 7001)
        assert 0.99 * most <= result.allocated <= most


@pytest.mark.parametrize(
    ("total", "resolution", "placed"),
    [(12254257, 0.001, 12254257), (666666666.3, 0.1, 666666666.3), (999999.95, 1e6, 0)],
)
def test_steps_that_are_very_fine_or_very_coarse(total, resolution, placed):
    agents = [Agent(id=str(k), max=1e9, cost=Fair(weight=k)) for k in (1, 2, 4)]
    assert solve(Scenario(total=total, resolution=resolution, agents=agents)).allocated == placed


def test_a_groups_min_starts_nobody_past_a_fuse():
    groups = [Group(id="fuse", max=5), Group(id="g", min=2, max=16, group="fuse")]
    result = solve(
        Scenario(total=9, total_is="ceiling", groups=groups, agents=chargers(1, group="g"))
    )
    assert (result.state, result.allocated, result.groups["g"].under) == ("short", 0, True)


@pytest.mark.parametrize("limits", [{"max": -1}, {"min": 1, "max": 2}])
def test_a_group_without_members_sets_no_other_groups_min_aside(limits):
    groups = [Group(id="g", min=9, max=16), Group(id="empty", **limits)]
    agents = [
        Agent(id=name, max=16, cost=Fair(), group=group)
        for name, group in [("a", "g"), ("b", None)]
    ]
    result = solve_site(
        Scenario.model_construct(total=10, groups=groups, agents=agents), agents, 10
    )
    assert (result.state, shares_of(result)) == ("short", {"a": 9, "b": 1})


@pytest.mark.parametrize(("scenario", "shares"), sites.AWAY_FROM_ZERO)
def test_priority_orders_the_moves_away_from_zero(scenario, shares):
    result = solve(scenario)
    assert (list(shares_of(result).values()), result.gap) == (shares, 0)


@pytest.mark.parametrize("far", [1e12, 1e13, 1e15])
def test_a_far_max_stops_nobody(far):
    agents = [*chargers(1, max=far), *chargers(2, 2)]
    result = solve(Scenario(total=30, total_is="ceiling", agents=agents))
    assert (list(shares_of(result).values()), result.gap) == ([10, 10, 10], 0)


def test_a_far_ceiling_blurs_no_share_in_a_group():
    agents = chargers(3, max=1e15, group="row")
    site = Scenario(total=1e15, total_is="ceiling", groups=[Group(id="row", max=21)], agents=agents)
    assert list(shares_of(solve(site)).values()) == [7, 7, 7]


@pytest.mark.parametrize(("least", "shares"), [(6, [-16, 16]), (3e7, [-8e7, 8e7])])
def test_a_far_min_is_used_as_deeply_as_it_pays(least, shares):
    grid = Agent(id="grid", min=-1e15, max=0, cost={"kind": "polynomial", "c1": 2}, group="g")
    [load] = chargers(1, min=least, max=least * 8 / 3, cost={"kind": "polynomial", "c1": 1})
    result = solve(Scenario(total=0, groups=[Group(id="g", max=1e15)], agents=[grid, load]))
    assert (list(shares_of(result).values()), result.gap) == (shares, 0)


@pytest.mark.parametrize(
    "seeds", [range(80), pytest.param(range(80, 3000), marks=pytest.mark.soak)]
)
def test_limits_that_cannot_bind_change_no_answer(seeds):
    pairs = list(sites.far_sites(seeds))
    assert len(pairs) > len(seeds) / 2
    for far, near in pairs:
        assert sites.fault_in(near, solve(far)) is None, far


def test_small_sites_with_every_kind_of_cost():
    for seed in range(60):
        scenario = sites.small_site(seed, every_cost=True)
        assert sites.fault_in(scenario, solve(scenario)) is None, seed
