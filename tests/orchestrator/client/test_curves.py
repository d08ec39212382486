"""Traces: how they become curves, and how seldom nodes send them."""

from bisect import bisect_left
from collections import defaultdict
from itertools import pairwise

import pytest

from apportion.files.readers import load
from apportion.optimum.solver import solve
from apportion.protocol.wire.codec import Stamp
from apportion.protocol.wire.control import Trace
from apportion_orchestrator.client.curves import MAX_ROUNDS, curves_of
from apportion_orchestrator.simulator.broker import Network
from tests.cases import EXAMPLES
from tests.simulated import equals, settled

MEMBERS = {"a": "A", "b": "B"}


def trace(rounds, revision=1, author="x"):
    steps = [(k, 10.0 + k, -1.0 * k, 100.0 - k) for k in rounds]
    return Trace(plan=Stamp(1, author), revision=revision, steps=steps, final=(5.0, -2.0, 7.0))


def test_an_agent_that_finished_early_holds_its_last_value():
    curves = curves_of(MEMBERS, {"b": trace([0, 2]), "a": trace([0, 1, 3]), "gone": trace([9], 5)})
    assert (curves.names, curves.rounds) == (["A", "B"], [0, 1, 2, 3])
    assert curves.shares == [[10, 11, 11, 13], [10, 10, 12, 12]]
    assert curves.fitness == [[0, -1, -1, -3], [0, 0, -2, -2]]
    assert curves.cost == [200, 199, 197, 195]
    assert (curves.final_shares, curves.final_fitness, curves.final_cost) == ([5, 5], [-2, -2], 14)


@pytest.mark.parametrize(
    "others",
    [{}, {"b": trace([0], revision=2)}, {"b": trace([0], author="y")}, {"b": trace([])}],
    ids=["absent", "another revision", "another plan", "empty"],
)
def test_no_curves_unless_all_traces_are_of_one_negotiation(others):
    assert curves_of(MEMBERS, {"a": trace([0]), **others}) is None


def test_traces_with_no_round_in_common_give_curves_of_bounded_size():
    curves = curves_of(MEMBERS, {"a": trace(range(0, 2000, 2)), "b": trace(range(1, 2000, 2))})
    assert (len(curves.rounds), curves.rounds[0], curves.rounds[-1]) == (MAX_ROUNDS, 0, 1999)


def test_a_negotiation_of_50_ms_can_be_studied_step_by_step_a_minute_later():
    scenario = load(EXAMPLES / "paper-quadratic-6.yaml")
    fixed = scenario.replicator.model_copy(update={"step": 0.05, "rounds": 40})
    cluster = settled(scenario.model_copy(update={"replicator": fixed}), network=Network(0.001))
    result = cluster.after(60)
    assert result.stats.seconds <= 0.05

    curves = cluster.curves()
    assert curves.rounds == list(range(41))
    # Each step is the paper's rule on the ring, applied to the step before it.
    for k in range(40):
        w, f = ([row[k] for row in rows] for rows in (curves.shares, curves.fitness))
        flows = [sum(w[i] * w[j] * (f[i] - f[j]) for j in (i - 1, (i + 1) % 6)) for i in range(6)]
        expected = [share + 0.05 * flow / 2800 for share, flow in zip(w, flows, strict=True)]
        assert [row[k + 1] for row in curves.shares] == pytest.approx(expected)
    assert curves.cost[-1] == pytest.approx(result.replicator.cost)
    assert curves.final_cost == pytest.approx(solve(scenario).cost)
    assert curves.final_shares == [agent.share for agent in result.agents.values()]


def traces_under_a_stream_of_totals(agents, pause_seconds, changes):
    """The cluster afterwards, and the times of each node's traces."""
    cluster = settled(equals(agents, agents, high=99, replicator={"rounds": 0}, grace=20))
    times = defaultdict(list)

    def tap(message, _):
        if message.topic.endswith("/trace"):
            times[message.topic].append(cluster.clock.now)

    cluster.broker.taps.append(tap)
    for k in range(changes):
        cluster.send("total/set", str(agents + k + 1))
        cluster.clock.run(pause_seconds)
    cluster.clock.run(1 + agents / 100)
    assert len(times) == agents
    return cluster, list(times.values())


def test_a_node_sends_two_traces_a_second_at_most_and_never_omits_the_last():
    cluster, times = traces_under_a_stream_of_totals(3, 0.05, 60)
    assert cluster.result().revision > 20
    assert min(map(len, times)) > 4
    assert min(b - a for own in times for a, b in pairwise(own)) >= 0.5 - 1e-9
    assert sum(cluster.curves().final_shares) == pytest.approx(63)


@pytest.mark.slow
def test_a_large_cluster_sends_about_200_traces_a_second():
    _, times = traces_under_a_stream_of_totals(300, 1.0, 3)
    merged = sorted(time for own in times for time in own)
    assert max(bisect_left(merged, time + 1) - k for k, time in enumerate(merged)) <= 250
