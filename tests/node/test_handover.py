import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import apportion
from apportion import Agent, Custom, Scenario
from apportion.model.scenario import ConsensusSettings, ReplicatorSettings
from apportion.model.topology import Graph
from apportion_orchestrator.simulator.broker import Network
from tests.cases import EXAMPLES, assert_answer, known_cases
from tests.problems import assert_optimal, problems
from tests.simulated import agent, equals, settled, with_own_costs


@st.composite
def graphs(draw, names):
    """A named shape, or a random tree with some more links."""
    if draw(st.booleans()) or len(names) == 1:
        return draw(st.sampled_from(["auto", "ring", "path", "star", "grid", "complete"]))
    edges = [(names[draw(st.integers(0, k - 1))], names[k]) for k in range(1, len(names))]
    more = st.lists(st.permutations(names).map(lambda order: tuple(order[:2])), max_size=4)
    return Graph(edges=edges + draw(more))


@given(problems(custom=True), st.data())
def test_nodes_agree_with_scipy(scenario, data):
    settings = {
        "topology": data.draw(graphs([entry.id for entry in scenario.agents])),
        "replicator": ReplicatorSettings(rounds=data.draw(st.sampled_from([0, 3]))),
        "consensus": ConsensusSettings(
            method=data.draw(st.sampled_from(["tree", "average"])), rounds=3
        ),
    }
    network = Network(jitter=0.01, loss=0.05, duplication=0.1)
    cluster = with_own_costs(
        scenario.model_copy(update=settings), data.draw(st.integers(0, 9)), network
    )
    assert cluster.result().state == "settled"
    assert_optimal(scenario.agents, scenario.total, cluster.shares.values())


@pytest.mark.parametrize(("path", "answer"), known_cases())
def test_known_answers(path, answer):
    assert_answer(settled(apportion.load(path)).result().to_dict(), answer)


def test_a_cheaper_candidate_outside_the_limits_does_not_stand():
    result = settled(apportion.load(EXAMPLES / "paper-exponential-3.yaml")).result()
    assert result.replicator.cost == pytest.approx(7593.49, abs=0.005)
    assert result.replicator.shares["a1"] == pytest.approx(353.27, abs=0.005)
    assert not result.replicator.within_limits
    assert not result.replicator.stands
    assert result.cost == pytest.approx(7594.52, abs=0.005)
    assert result.agents["a1"].share == 350


def test_the_three_quadratic_agents_equilibrium_is_within_the_limits():
    result = settled(apportion.load(EXAMPLES / "paper-quadratic-3.yaml")).result()
    assert result.replicator.within_limits
    assert result.replicator.cost == pytest.approx(result.cost, rel=1e-12)


def test_averaging_converges_where_the_adjacency_matrix_would_diverge():
    scenario = apportion.load(EXAMPLES / "paper-quadratic-6.yaml").model_copy(
        update={"consensus": ConsensusSettings(method="average", rounds=80)}
    )
    cluster = settled(scenario)
    costs = []
    for k in range(1, 7):
        bodies = [m.get("body", {}) for m in cluster.sent(f"link/a{k}/a{k % 6 + 1}")]
        costs.append([body["cost"] for body in bodies if body.get("step") == "average"])
    costs = np.array(costs)
    assert costs.shape == (6, 80)
    assert costs[:, -1] == pytest.approx(cluster.result().cost / 6, rel=1e-9)

    ring = np.roll(np.eye(6), 1, axis=0) + np.roll(np.eye(6), -1, axis=0)
    plain = np.linalg.matrix_power(np.eye(6) + ring - 2 * np.eye(6), 80) @ costs[:, 0]
    assert abs(plain).max() > 1e20


def test_too_little_averaging_is_reported_and_does_no_harm():
    agents = [
        agent("a", c2=3),
        agent("b", c2=1),
        agent("c", c2=3),
        agent("d", c2=3),
        agent("e", c2=3),
    ]
    scenario = Scenario(
        total=20,
        topology="path",
        replicator={"step": 1e-6, "rounds": 1},
        consensus={"method": "average", "rounds": 1},
        agents=agents,
    )
    result = settled(scenario).result()
    assert "1 rounds of averaging were too few" in result.warnings[0]
    assert result.cost == pytest.approx(apportion.solve(scenario).cost, rel=1e-12)


def test_a_winning_candidate_is_a_warning_and_gets_its_own_lowering_wave():
    slope = 2
    drifting = Custom(cost=lambda w: w * w, derivative=lambda w: slope * w)
    agents = [Agent(id="a", max=16, cost=drifting), agent("b"), agent("c")]
    scenario = Scenario(total=15, replicator={"step": 1e-9, "rounds": 1}, agents=agents)
    slope = 0.2  # after the two functions were compared
    cluster = with_own_costs(scenario, 0, Network(jitter=0.01))
    result = cluster.result()
    assert result.replicator.stands
    assert "check that every cost is convex" in result.warnings[-1]
    assert list(cluster.shares.values()) == pytest.approx([5, 5, 5])
    assert {"switch", "ready"} <= {m.get("body", {}).get("step") for m in cluster.sent("link/")}


def test_a_cost_function_that_fails_holds_its_share_until_it_works_again():
    broken = []

    def derivative(w):
        return math.nan if broken else 2 * w

    agents = [
        Agent(id="a", max=16, cost=Custom(cost=lambda w: w * w, derivative=derivative)),
        agent("b"),
    ]
    cluster = with_own_costs(Scenario(total=10, agents=agents), 0, None)
    broken.append(True)
    cluster.send("total/set", "20")
    cluster.clock.run(3)
    assert "gave nan" in cluster.orchestrator.status.cost_errors["a"]
    assert cluster.shares["a"] + cluster.shares["b"] == pytest.approx(20)
    assert len(cluster.said("the derivative function gave nan")) == 1
    broken.clear()
    assert cluster.after(3).agents["a"].share == pytest.approx(10)


def test_a_healthy_cluster_sends_the_protocols_messages_and_no_more():
    scenario = apportion.load(EXAMPLES / "paper-quadratic-6.yaml")
    cluster = settled(scenario.model_copy(update={"replicator": ReplicatorSettings()}))
    stats = cluster.after(30).stats
    assert stats.messages == len(cluster.sent("link/")) == 12 * 10 + 4 * 5
    assert (stats.hops, stats.resent, stats.dropped) == (10 + 2 * 3, 0, 0)


@pytest.mark.parametrize(("total", "share"), [(100, 16), (3, 6)])
def test_limits_that_cannot_meet_the_total_send_all_to_the_nearer_one(total, share):
    result = settled(equals(3, total, low=6)).result()
    assert (result.state, result.price, result.shortfall) == ("short", None, total - 3 * share)
    assert [a.share for a in result.agents.values()] == [share] * 3
