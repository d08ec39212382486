"""Agents that can stop and whose min is 0 or below, in `solve` and in a simulated cluster."""

import random
from itertools import product

import pytest
from pydantic import ValidationError

from apportion import Agent, Fair, Group, Scenario, solve
from apportion.model.doubts import doubts_about
from apportion.protocol.wire import abilities
from apportion_orchestrator.simulator.examples import random_cost
from apportion_orchestrator.simulator.storm import run_storm
from tests import sites
from tests.simulated import settled
from tests.sites import shares_of

LIMITS = [(0, 10), (0, 7.5), (-9, -3), (-6.4, -6), (-8, 0), (-7, 9), (-7, 9), (4, 9), (0, 0)]


def priced(name, low, high, c1, c0=0, c2=0, **more):
    cost = {"kind": "polynomial", "c2": c2, "c1": c1, "c0": c0}
    return Agent(id=name, min=low, max=high, cost=cost, **{"can_stop": True, **more})


def random_site(seed, costs="polynomial", step=None):
    rng = random.Random(seed)
    groups = sites.random_groups(rng, rng.randint(0, 2), lambda: rng.choice((5, 9, 16)))
    agents = []
    for k in range(rng.randint(2, 5)):
        low, high = rng.choice(LIMITS)
        c2, c1, c0 = rng.choice((0, rng.uniform(0.02, 0.5))), rng.randint(-2, 8), rng.randint(0, 12)
        agent = priced(f"a{k}", low, high, c1, c0, c2, can_stop=False)
        if costs == "fair":
            cost = Fair(weight=rng.choice((1, 2)), priority=rng.choice((0, 0, 1, -1)))
            agent = agent.model_copy(update={"cost": cost})
        elif costs == "every" and low < high:
            agent = agent.model_copy(update={"cost": random_cost(rng, custom=True)})
        group = rng.choice([None, *(group.id for group in groups)])
        fields = {"can_stop": low > 0 or rng.random() < 0.8, "group": group}
        agents.append(agent.model_copy(update=fields))
        if rng.random() < 0.2:
            agents.append(agents[-1].model_copy(update={"id": f"twin{k}"}))
    least, most = sum(min(a.min, 0) for a in agents), sum(max(a.max, 0) for a in agents)
    total = round(rng.uniform(least + 2, most + 2), rng.choice((0, 1)))
    return Scenario(total=total, total_is="ceiling", resolution=step, groups=groups, agents=agents)


@pytest.mark.parametrize(("total", "shares"), [(1, [0, 1]), (5, [0, 5]), (6, [6, 0]), (0, [0, 0])])
def test_a_min_of_0_runs_only_where_that_pays_for_standing_by(total, shares):
    agents = [priced("gas", 0, 100, 10, 50), priced("oil", 0, 100, 20, can_stop=False)]
    result = solve(Scenario(total=total, agents=agents))
    assert (list(shares_of(result).values()), result.gap) == (shares, 0)
    assert result.cost == min(20 * total, 50 + 10 * total)


@pytest.mark.parametrize(("worth", "shares", "cost"), [(30, [-10, 15], -130), (11, [0, 5], 50)])
def test_a_consumer_runs_only_where_that_pays(worth, shares, cost):
    agents = [priced("pump", -10, -4, worth, 20), priced("grid", 0, 99, 10, can_stop=False)]
    result = solve(Scenario(total=5, agents=agents))
    assert (list(shares_of(result).values()), result.cost) == (shares, cost)
    assert (result.agents["pump"].limit == "off") == (shares[0] == 0)


def test_an_agent_that_earns_by_running_at_0_runs():
    assert solve(Scenario(total=0, agents=[priced("a", 0, 5, 1, c0=-3)])).cost == -3


def test_a_total_between_a_consumer_and_0_is_not_passed():
    result = solve(Scenario(total=-1, agents=[priced("pump", -10, -4, 1)]))
    assert (result.state, result.allocated) == ("short", -4)


@pytest.mark.parametrize("step", [None, 1])
@pytest.mark.parametrize("costs", ["polynomial", "every", "fair"])
def test_small_sites_against_every_running_set(costs, step):
    for seed in range(60):
        scenario = random_site(seed, costs, step)
        result = solve(scenario)
        assert sites.fault_in(scenario, result) is None, seed
        assert step or result.gap == 0, seed


def test_whole_steps_against_every_allocation():
    for seed in range(40):
        agents = [a.model_copy(update={"group": None}) for a in random_site(seed).agents[:3]]
        choices = [[w for w in range(-9, 11) if agent.admits(w)] for agent in agents]
        total = sum(random.Random(seed).choice(each) for each in choices)
        scenario = Scenario(total=total, resolution=1, agents=agents)
        least = min(
            sites.cost_of(scenario, {a.id: w for a, w in zip(agents, shares, strict=True)})
            for shares in product(*choices)
            if sum(shares) == total
        )
        result = solve(scenario)
        assert result.cost - result.gap - 1e-9 <= least <= result.cost + 1e-9, seed


def test_a_far_min_leaves_the_digits():
    agents = [priced("store", -1e15, 1e15, 0, 3, c2=1), priced("b", -9, 9, 0, c2=1, can_stop=False)]
    for total, shares in ((2, [0, 2]), (-3, [-1.5, -1.5])):
        assert list(shares_of(solve(Scenario(total=total, agents=agents))).values()) == shares


@pytest.mark.parametrize("costs", ["polynomial", "fair"])
def test_a_cluster_follows_new_totals_to_the_optimum(costs):
    for seed in range(8):
        scenario = random_site(seed, costs)
        cluster = settled(scenario, seed)
        for change in (0, -4, 2.5, 6):
            scenario = scenario.model_copy(update={"total": scenario.total + change})
            cluster.send("total/set", str(scenario.total))
            assert sites.fault_in(scenario, cluster.after(2)) is None, (seed, change)


@pytest.mark.parametrize("seed", range(3))
def test_a_storm(seed):
    assert run_storm(seed, random_site(seed)).result.state in ("settled", "short")


def pumped(**more):
    agents = [priced("pump", -10, -4, 1, **more), priced("grid", 0, 99, 10, can_stop=False)]
    return settled(Scenario(total=-4, agents=agents))


def test_a_consumers_lower_max_binds_without_a_round():
    cluster = pumped()
    cluster.agents["grid"].crash()
    cluster.send("agent/pump/set", '{"max": -6}')
    cluster.clock.run(0.1)
    assert cluster.shares["pump"] == -6


def test_a_consumer_ramps_up_to_its_max_and_then_stops():
    cluster = pumped(ramp=2.5)
    cluster.send("total/set", "-10")
    cluster.after(1)
    since = cluster.clock.now
    cluster.send("total/set", "0")
    cluster.after(9)
    assert cluster.moves("pump", since) == [-7.5, -5, -4, 0]


def test_a_fair_agent_that_becomes_a_consumer_can_still_stop():
    cluster = settled(Scenario(total=20, total_is="ceiling", agents=sites.chargers(2)))
    cluster.send("agent/c1/set", '{"min": -9, "max": -3}')
    cluster.send("total/set", "16")
    assert shares_of(cluster.after(5)) == {"c1": 0, "c2": 16}


def test_what_cannot_be_meant_is_refused_or_doubted():
    with pytest.raises(ValidationError, match="needs a min above 0, not -5"):
        priced("a", -5, -1, 1, min_off=60)
    with pytest.raises(ValidationError, match="a max below 0 cannot go with phases"):
        agents = sites.chargers(1, min=-9, max=-3, phases=["L1"], group="g")
        Scenario(total=0, groups=[Group(id="g", max=9)], agents=agents)
    [doubt] = doubts_about(Scenario(total=1, agents=sites.chargers(1, min=0)))
    assert "can_stop changes nothing for 'c1'" in doubt


@pytest.mark.parametrize("limits", [(0, 5), (-5, -1), (0, -1)])
def test_an_older_node_is_kept_out_and_can_read_its_seat(limits):
    agent, older = priced("a", *limits, 1, 1), set(abilities.ALL) - {abilities.ZERO}
    assert "`can_stop` with a min of 0 or below" in abilities.too_old_for(agent, older)
    assert not Agent(**dict(abilities.readable(agent, older))).can_stop
