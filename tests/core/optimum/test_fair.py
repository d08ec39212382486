"""Fair sites worked out from lots: against SCIP where rows overlap, and `solve` where they nest."""

import random

import pytest

from apportion import solve
from apportion.model.steps import Steps
from apportion.optimum.fair import search
from apportion.optimum.fair.allot import allot, lower
from apportion.optimum.fair.lots import Lot
from apportion.optimum.messages import Limits
from tests.phased import (
    FAR,
    Site,
    aims_of,
    assert_keeps_limits,
    awkward_site,
    fair_cost,
    least_shares,
    saving,
    scip_aims,
    three_phase_site,
)
from tests.sites import AWAY_FROM_ZERO, charger_site, shares_of, small_site


def garage(fuse, *phases, total=FAR, step=1, **fields):
    """Chargers of 6 to 16 behind one fuse, each on the phases of a string such as "123"."""
    lots = [
        Lot(k, 6, 16, True, 1, 0, 0, {**{f"g/L{p}": 1 for p in its}, "/": len(its)})
        for k, its in enumerate(phases)
    ]
    limits = Limits(total, {f"g/L{p}": (None, fuse) for p in "123"})
    return Site([lot._replace(**fields) for lot in lots], limits, Steps(step))


def allotted(site):
    allotment = allot(*site, overlap=True)
    assert allotment.decision.converged
    assert_keeps_limits(site, allotment.shares)
    return allotment


def lots_of(scenario):
    nesting = scenario.nesting
    lots = [
        Lot(
            k,
            a.min,
            a.max,
            a.can_stop,
            a.cost.weight,
            a.priority,
            0,
            dict.fromkeys(("/", *nesting.chain(a.group)), 1),
        )
        for k, a in enumerate(scenario.agents)
    ]
    groups = {key: (group.min, group.max) for key, group in nesting.groups.items()}
    return Site(lots, Limits(scenario.total, groups), scenario.steps)


def test_rows_that_nest_get_the_shares_of_solve_and_either_way_the_same_aims():
    scenarios = [make(seed) for make in (small_site, charger_site) for seed in range(20)]
    fair = [scenario for scenario in scenarios if scenario.agents[0].cost.kind == "fair"]
    assert len(fair) > 10
    for scenario in fair:
        site = lots_of(scenario)
        shares = allot(*site).shares
        assert shares == list(shares_of(solve(scenario)).values())
        assert aims_of(site, allotted(site).shares) == pytest.approx(aims_of(site, shares))


@pytest.mark.parametrize(("scenario", "shares"), AWAY_FROM_ZERO)
def test_a_priority_leaves_zero_first_in_either_direction(scenario, shares):
    assert sorted(allotted(lots_of(scenario)).shares) == sorted(shares)


@pytest.mark.parametrize("step", [1, None, 0.001])
def test_equal_chargers_get_equal_amperes_whatever_their_phases(step):
    shares, bound_by, decision = allotted(garage(16, "123", "1", "2", "3", step=step))
    assert shares == [8, 8, 8, 8]
    assert bound_by == ["g/L1", "g/L1", "g/L2", "g/L3"]
    assert (decision.missed, decision.blocking) == (-1, ("g/L1", "g/L2", "g/L3"))


def test_one_that_is_off_is_bound_by_the_phase_that_has_no_room_for_it():
    shares, bound_by, decision = allotted(garage(11, "123", "2"))
    assert (shares, bound_by, decision.gap) == ([11, 0], ["g/L1", "g/L2"], 0)


def test_a_limit_has_the_price_of_what_one_more_would_save():
    lots = [
        Lot(0, 0, 50, False, 1, 0, 0, {"a": 0.5, "/": 1}),
        Lot(1, 0, 50, False, 1, 0, 0, {"/": 1}),
    ]
    shares, bound_by, decision = allotted(Site(lots, Limits(30, {"a": (None, 5)}), Steps()))
    assert (shares, bound_by) == ([10, 20], ["a", None])
    assert (decision.price, decision.prices, decision.missed) == (20, {"a": 20}, 0)


def test_a_minimum_that_cannot_be_met_is_named_with_what_blocks_it():
    lots = [Lot(0, 0, 50, False, 1, 0, 0, {"need": 2, "fuse": 1, "/": 1})]
    limits = Limits(40, {"need": (30, 99), "fuse": (None, 10)})
    shares, _, decision = allotted(Site(lots, limits, Steps()))
    assert (shares, decision.unmet, decision.blocking) == ([10], ("need",), ("fuse",))


def test_minimums_that_overfill_the_total_leave_everybody_at_the_least():
    shares, _, decision = allotted(garage(32, "123", "1", total=20, can_stop=False))
    assert (shares, decision.missed) == ([6, 6], 1)


def test_between_equal_choices_those_who_run_keep_running():
    site = garage(13, "123", "123", "123", "1", "2", "3")
    shares = allotted(site.holding([0, 8, 8, 0, 0, 0])).shares
    assert shares == [0, 7, 6, 0, 0, 0]


def test_the_gap_counts_what_it_costs_to_keep_an_agent_running():
    lots = [
        Lot(k, 6, 10, True, weight, 0, 0, {"g/L1": 1, "/": 1}) for k, weight in enumerate((1, 2))
    ]
    site = Site(lots, Limits(99, {"g/L1": (None, 10)}), Steps(1))
    shares, _, decision = allotted(site.holding([10, 0]))
    assert shares == [10, 0]
    assert 50 - 25 <= decision.gap < 50


def judge(site):
    shares, _, decision = allotted(site)
    *aims, cost = scip_aims(site, cost=True)
    assert aims_of(site, shares) == pytest.approx(aims, abs=1e-4)
    if decision.gap is not None:
        assert fair_cost(site, shares) - decision.gap <= cost + 1e-3
    assert allotted(site.holding(shares)).shares == shares


@pytest.mark.parametrize("seed", range(40))
def test_awkward_sites_meet_every_aim_and_their_gap_is_honest(seed):
    judge(awkward_site(seed))


@pytest.mark.parametrize("tangled", [False, True])
@pytest.mark.parametrize("seed", range(10))
def test_without_stopping_or_steps_no_move_along_the_tangents_saves_anything(
    seed, tangled, monkeypatch
):
    if tangled:
        monkeypatch.setattr(search, "_RELAX_WORK", 0)
    site = awkward_site(seed, stopping=False, steps=[None])
    shares, _, decision = allotted(site)
    assert decision.gap == 0
    assert aims_of(site, shares) == pytest.approx(scip_aims(site), abs=1e-5)
    assert saving(site, shares) <= 1e-8 * max(fair_cost(site, shares), 1)


@pytest.mark.parametrize("seed", range(6))
def test_a_site_that_the_search_cannot_afford_still_gets_most_of_its_load(seed, monkeypatch):
    site = three_phase_site(seed, priorities=2, count=40)
    best = site.load(allotted(site).shares)
    monkeypatch.setattr(search, "_RELAX_WORK", 0)
    shares, _, decision = allotted(site)
    assert decision.gap is None
    assert site.load(shares) >= 0.9 * best


@pytest.mark.parametrize("step", [1, None])
def test_far_limits_change_nothing(step):
    def batteries(far):
        site = garage(20, "123", "1", "2", total=-7, step=step, can_stop=False, min=-far, max=far)
        return allotted(site).shares

    assert sorted(batteries(FAR)) == sorted(batteries(100))


@pytest.mark.parametrize(
    ("seeds", "least"),
    [(12, 6), *(pytest.param(200, least, marks=pytest.mark.soak) for least in (6, 10))],
)
def test_three_phase_sites_get_scips_load_and_priorities(seeds, least):
    parts, equal = [], 0
    for seed in range(seeds):
        site = three_phase_site(seed, priorities=1 + seed % 3, least=least)
        shares, best = allotted(site).shares, [round(aim) for aim in scip_aims(site)]
        parts.append(site.load(shares) / best[1] if best[1] else 1)
        equal += aims_of(site, shares) == best
        assert allotted(site.holding(shares)).shares == shares
    assert equal >= 0.98 * seeds
    assert sum(parts) >= 0.998 * seeds


@pytest.mark.parametrize("seed", range(60))
def test_a_cut_only_lowers_keeps_the_limits_and_moves_only_those_in_a_row_that_is_over(seed):
    rng = random.Random(seed)
    site = awkward_site(seed) if seed % 2 else three_phase_site(seed, priorities=2, count=12)
    held = allotted(site).shares
    site = site.holding(held)
    assert lower(*site) == held
    row = rng.choice([*site.lots[0].rows])
    high = site.load(held, row) - rng.uniform(0, 15)
    groups = {**site.limits.groups, row: (None, high)}
    limits = Limits(high, site.limits.groups) if row == "/" else Limits(site.limits.total, groups)
    site = site._replace(limits=limits)
    shares = lower(*site)
    assert_keeps_limits(site, shares)
    floors = [
        site.steps.up(lot.min) if lot.held else least
        for lot, least in zip(site.lots, least_shares(site), strict=True)
    ]
    for lot, share in zip(site.lots, shares, strict=True):
        assert share <= lot.held if row in lot.rows else share == lot.held
        if lot.can_stop and lot.held and not share:
            assert site.load(floors, row) > high


def test_a_cut_takes_from_the_lowest_priority_and_then_from_the_largest_share():
    site = garage(29, "1", "1", "1").holding([16, 16, 8])
    site.lots[0] = site.lots[0]._replace(priority=1)
    assert lower(*site) == [16, 7, 6]
