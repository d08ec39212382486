"""`simulate`, as a researcher calls it."""

import math
import re
import statistics

import numpy as np
import pytest

import apportion_orchestrator
from apportion import Agent, Custom, InputError, Polynomial, Scenario, load, solve
from apportion_orchestrator import simulate
from apportion_orchestrator.simulator.study import Study
from tests.releases import ROOT
from tests.wandering import Wanderers

TRADING = {"drives_shares": True, "exact_after": None}


def trio(**settings):
    """They begin trading with 10 each. The optimum is 120/7, 60/7 and 30/7."""
    costs = {"a": 1, "b": 2, "c": 4}
    agents = [Agent(id=name, max=20, cost=Polynomial(c2=c2)) for name, c2 in costs.items()]
    return Scenario(**{"total": 30, "agents": agents, **settings})


def smith(mine, theirs):
    return 0.002 * mine.w * (theirs.f - mine.f)


def test_a_file_gives_the_optimum_and_the_way_there():
    path = ROOT / "examples" / "paper-exponential-3.yaml"
    run, best = simulate(path, seconds=1), solve(load(path))
    assert isinstance(run, apportion_orchestrator.Simulation)
    assert (run.result.state, run.names) == ("settled", ["a1", "a2", "a3"])
    assert run.shares.shape == run.fitness.shape == (6, 3)
    assert run.shares[-1] == pytest.approx([agent.share for agent in best.agents.values()])
    assert -run.fitness[-1] == pytest.approx([agent.marginal for agent in best.agents.values()])
    assert run.cost[-1] == pytest.approx(best.cost)
    assert list(run.shares[0]) == [0, 0, 0]  # the fallbacks, which are below the minimums
    assert np.isnan([run.cost[0], *run.fitness[0]]).all()


@pytest.mark.parametrize(
    ("seconds", "times"),
    [
        (0, [0]),
        (0.01, [0, 0.01]),
        (0.5, [0, 0.2, 0.4, 0.5]),
        (3 * 0.2, [0, 0.2, 0.4, 3 * 0.2]),
        (np.int64(1), [0, 0.2, 0.4, 0.6, 0.8, 1]),
    ],
)
def test_the_last_row_is_at_the_end(seconds, times):
    run = simulate(trio(), seconds=seconds)
    assert list(run.times) == times
    assert len(run.shares) == len(run.cost) == len(times)


@pytest.mark.parametrize("replicator", [{}, {"drives_shares": True}])
def test_a_custom_cost_is_brought_by_its_node(replicator):
    cubic = Custom(cost=lambda w: w**3 / 3, derivative=lambda w: w**2)
    agents = [Agent(id="a", max=10, cost=cubic), Agent(id="b", max=10, cost=Polynomial(c2=1))]
    scenario = Scenario(total=12, agents=agents, replicator=replicator)
    run = simulate(scenario, seconds=4, hears=lambda _: [["b"], ["a"]])
    assert run.result.state == "settled"
    assert [*run.shares[-1], *run.fitness[-1]] == pytest.approx([4, 8, -16, -16])


def test_devices_and_the_meter_are_left_out():
    device = {"topic": "car/set", "actual": {"topic": "car/state"}}
    car = Agent(id="car", max=16, cost=Polynomial(c2=1), device=device)
    scenario = Scenario(total=10, agents=[car], feed={"topic": "meter", "expires": 1})
    run = simulate(scenario, seconds=3)
    assert (run.result.state, run.result.feed, run.shares[-1, 0]) == ("settled", None, 10)


def test_load_moves_only_between_those_who_hear_each_other():
    def hears(time):
        asked.append(time)
        return {"a": ["b", "c"], "b": {"a"}} if time < 8 else {"b": ["c"], "c": ("b", "c")}

    asked = []
    run = simulate(trio(replicator=TRADING), seconds=16, hears=hears)
    assert asked == list(run.times[:-1])
    a, b, c = run.shares.T
    assert set(c[run.times <= 8]) == {10}
    assert [a[40], b[40]] == pytest.approx([40 / 3, 20 / 3], rel=1e-3)
    assert run.shares[-1] == pytest.approx([40 / 3, 100 / 9, 50 / 9], rel=1e-3)
    assert run.result.state == "trading"


def test_messages_arrive_only_where_hears_says():
    study = Study(trio(), 1, hears=lambda time: [["c"], ["a"], ["b"] if time < 0.5 else []])

    def links():
        return {a + b for a in "abc" for b in "abc" if study.cluster.broker.carries(a, b)}

    assert links() == {"ca", "ab", "bc"}
    assert study.run().shares[2] == pytest.approx([120 / 7, 60 / 7, 30 / 7])
    assert links() == {"ca", "ab"}


def test_without_trades_those_out_of_reach_are_named():
    run = simulate(trio(), seconds=2, hears=lambda _: [["b"], ["a"], []])
    assert run.result.unreachable == ["c"]
    assert run.shares[-1] == pytest.approx([20, 10, 0])


def test_a_flow_moves_the_shares_until_a_negotiation_makes_them_exact():
    run = simulate(trio(), seconds=4, flow=smith)
    assert list(run.shares[0]) == [10, 10, 10]
    assert (np.diff(run.shares[:8, 0]) > 0).all()
    assert run.result.state == "settled"
    assert run.shares[-1] == pytest.approx([120 / 7, 60 / 7, 30 / 7])


def test_a_flow_takes_the_place_of_the_rule():
    run = simulate(trio(replicator=TRADING), seconds=2, flow=lambda mine, theirs: 0)
    assert (run.shares == 10).all()


def test_no_flow_breaks_a_limit():
    run = simulate(trio(replicator=TRADING), seconds=2, flow=lambda mine, theirs: 1e300)
    assert (run.shares.min(), run.shares.max()) == pytest.approx((0, 20), abs=1e-6)
    assert 0 <= run.shares.min() <= run.shares.max() <= 20
    assert run.shares.sum(axis=1).max() <= 30 + 1e-9


def test_the_seed_decides_what_is_lost():
    scenario = trio(replicator=TRADING)
    one, same, other = (simulate(scenario, seconds=2, loss=0.5, seed=k).shares for k in (1, 1, 2))
    assert (one == same).all()
    assert (one != other).any()


def test_a_delay_holds_the_answer_up():
    run = simulate(trio(), seconds=20, delay=0.2)
    assert (run.shares[5].sum(), run.shares[-1].sum()) == pytest.approx((0, 30))


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ({"scenario": {"total": 1}}, "scenario: expected a Scenario or a path"),
        ({"scenario": "nowhere.yaml"}, "nowhere.yaml"),
        ({"scenario": trio(total=61)}, "the limits cannot meet 61"),
        ({"scenario": trio(agents=[{"id": "a"}])}, "has no max and no cost"),
        ({"scenario": trio(resolution=1), "flow": smith}, "cannot go with `drives_shares`"),
        ({"seconds": -1}, "seconds: expected a number from 0"),
        ({"seconds": "1"}, "seconds: expected a number"),
        ({"seconds": math.nan}, "seconds: expected a number"),
        ({"seconds": 1e5}, "to 66666.7 (200,000 divided by the agents)"),
        ({"loss": 20}, "loss: expected a number from 0 to 1, found 20"),
        ({"delay": 3}, "delay: expected a number from 0 to 2.5 (half of `grace`"),
        ({"seed": 0.5}, "seed: expected a whole number"),
        ({"hears": {"a": ["b"]}}, "hears: expected a function"),
        ({"hears": lambda _: None}, "hears(0): expected a list of ids for each agent, found None"),
        ({"hears": lambda _: [[], []]}, "needs one list for each agent: 3, not 2"),
        ({"hears": lambda _: {"a": "b"}}, "a: expected a list of ids, found 'b'"),
        ({"hears": lambda _: [[1], [0], []]}, "expected an agent's id, found 1"),
        ({"hears": lambda _: {"d": []}}, "no agent is called 'd'"),
        ({"hears": lambda _: {"a": ["d"]}}, "no agent is called 'd'"),
        ({"hears": lambda t: {0: {}}[t]}, "hears(0.2): raised KeyError(0.2)"),
        ({"flow": 1}, "flow: expected a function"),
        ({"flow": lambda mine: 0}, "raised TypeError"),
        ({"flow": lambda mine, theirs: None}, "expected a finite number, found None"),
        ({"flow": lambda mine, theirs: math.nan}, "expected a finite number, found nan"),
    ],
)
def test_nonsense_is_refused(arguments, complaint):
    with pytest.raises(InputError, match=re.escape(complaint)):
        simulate(**{"scenario": trio(), "seconds": 1, **arguments})


def wander(count, reach, seed, seconds):
    """The excess cost at the end, and the least part of the total that was held."""
    swarm = Wanderers(count, reach, seed)
    run = simulate(swarm.scenario, seconds=seconds, hears=swarm.hears, loss=0.2, seed=seed)
    held = run.shares.sum(axis=1) / swarm.scenario.total
    assert not any(swarm.connected)
    assert run.result.state == "trading"
    assert held.max() <= 1 + 1e-12
    return swarm.excess(run.shares[-1]), held.min()


def test_a_swarm_that_is_never_connected_nears_the_optimum():
    excess, least_held = wander(12, 0.2, 0, 25)
    assert excess < 1e-2
    assert least_held > 0.97


@pytest.mark.soak
@pytest.mark.timeout(1800)
def test_twenty_swarms_come_within_a_thousandth():
    excess, least_held = zip(*(wander(20, 0.15, seed, 120) for seed in range(20)), strict=True)
    assert statistics.median(excess) <= 1e-3
    assert max(excess) <= 1e-2
    assert min(least_held) >= 0.99


def test_a_study_of_robots_has_a_table_for_each_kind():
    kind = {"max": 10, "cost": {"kind": "polynomial", "c2": 1}}
    robots = [
        {"id": "a", "max": 10, "kinds": {"haul": kind, "scan": {**kind, "uses": 0.5}}},
        {"id": "b", "max": 10, "kinds": {"haul": kind}},
    ]
    run = simulate(Scenario(totals={"haul": 6, "scan": 4}, agents=robots), seconds=1)
    assert run.kinds["haul"][-1] == pytest.approx([3, 3])
    assert run.kinds["scan"][-1] == pytest.approx([4, 0])
    assert run.shares[-1] == pytest.approx([5, 3])
    assert run.cost[-1] == pytest.approx(run.result.cost) == 34
