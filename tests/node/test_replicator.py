import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import apportion
from apportion.model.scenario import ReplicatorSettings
from apportion_orchestrator.simulator.broker import Network
from tests.cases import EXAMPLES
from tests.problems import problems
from tests.simulated import agent, equals, settled

BAD_NETWORK = Network(delay=0.002, jitter=0.02, loss=0.1, duplication=0.1)


def example(name, **replicator):
    scenario = apportion.load(EXAMPLES / f"paper-{name}.yaml")
    return scenario.model_copy(update={"replicator": ReplicatorSettings(**replicator)})


def recurrence(scenario, step, rounds):
    """The paper's update on a ring, written with matrices."""
    n = len(scenario.agents)
    ring = np.roll(np.eye(n), 1, axis=0) + np.roll(np.eye(n), -1, axis=0)
    w = np.full(n, scenario.total / n)
    for _ in range(rounds):
        f = -np.array([a.marginal(x) for a, x in zip(scenario.agents, w, strict=True)])
        w = w + step * w / scenario.total * (f * (ring @ w) - ring @ (w * f))
    return w


@pytest.mark.parametrize("network", [None, BAD_NETWORK])
@pytest.mark.parametrize(
    ("name", "step", "rounds"),
    [("exponential-6", 1e-4, 25), ("quadratic-6", 1e-3, 1), ("quadratic-6", 0.5, 40)],
)
def test_a_fixed_step_follows_the_papers_recurrence(name, step, rounds, network):
    scenario = example(name, step=step, rounds=rounds)
    result = settled(scenario, network=network).result()
    shares = list(result.replicator.shares.values())
    assert shares == pytest.approx(recurrence(scenario, step, rounds), rel=1e-13)
    assert shares != pytest.approx(recurrence(scenario, step, rounds + 1), rel=1e-9)
    assert result.replicator.rounds == rounds
    assert result.warnings == []


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", ["exponential-6", "quadratic-6"])
def test_auto_converges_within_150_exchanges_a_link(name, seed):
    scenario = example(name, rounds=150)
    cluster = settled(scenario, seed, Network(jitter=0.01 * seed))
    best = apportion.solve(scenario)
    for key, share in cluster.result().replicator.shares.items():
        assert abs(share - best.agents[key].share) <= 1e-6 * scenario.total
    pairs = [m for m in cluster.sent("link/a1/a2") if m["type"] == "replicator"]
    assert len(pairs) <= 150


def test_auto_ends_early_once_fitnesses_agree():
    result = settled(equals(5, 40, replicator={"rounds": 1000})).result()
    assert result.replicator.rounds < 20


def test_a_slow_neighbour_delays_one_link_only():
    scenario = example("quadratic-6", rounds=20)
    cluster = settled(scenario)
    cluster.agents["a4"].freeze()
    cluster.messages.clear()
    cluster.send("total/set", "2500")
    cluster.clock.run(0.3)

    def pairs(link):
        return sum(m["type"] == "replicator" for m in cluster.sent(f"link/{link}"))

    assert pairs("a3/a4") == 1
    assert pairs("a3/a2") > 10


@settings(max_examples=30)
@given(problems(min_size=2), st.integers(0, 99))
def test_the_total_is_conserved_whatever_the_network_does(scenario, seed):
    floors = sum(a.min if a.min == a.max else min(a.min, 0) for a in scenario.agents)
    shares = settled(scenario, seed, BAD_NETWORK).result().replicator.shares
    size = abs(floors) + abs(scenario.total) + 1
    assert sum(shares.values()) == pytest.approx(scenario.total, abs=1e-9 * size)


@pytest.mark.parametrize("step", [0.7, 0.9, 50, 1e12])
def test_a_diverging_step_is_named_and_the_answer_is_exact(step):
    scenario = example("quadratic-6", step=step, rounds=60)
    result = settled(scenario).result()
    assert f"step {float(step)}" in result.warnings[0]
    assert result.cost == pytest.approx(apportion.solve(scenario).cost, rel=1e-12)


def test_the_start_is_the_given_one_else_the_standing_share():
    def first_amounts(cluster):
        return [cluster.sent(f"link/{name}/")[0]["w"] for name in cluster.agents]

    agents = [agent("a", start=9), agent("b"), agent("c", c2=2)]
    cluster = settled(apportion.Scenario(total=15, agents=agents))
    assert first_amounts(cluster) == [9, 3, 3]

    cluster = settled(apportion.Scenario(total=15, replicator={}, agents=[agent("a"), *agents[1:]]))
    assert first_amounts(cluster) == [5, 5, 5]
    cluster.messages.clear()
    cluster.send("total/set", "30")
    cluster.after(1)
    assert first_amounts(cluster) == pytest.approx([12, 12, 6])


def test_an_exponential_far_outside_its_limits_does_not_overflow():
    narrow = apportion.Agent(id="n", min=0, max=1e-3, cost={"kind": "exponential", "a": 1})
    result = settled(apportion.Scenario(total=1e6, agents=[narrow, agent("b", high=2e6)])).result()
    assert result.allocated == pytest.approx(1e6, rel=1e-12)
