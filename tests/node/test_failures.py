"""A round restarts for a user's cost or a neighbour's fault, and hides no fault of ours."""

import json
import random
from collections import Counter
from dataclasses import replace

import pytest

from apportion import Agent, Custom, Fair, Group, Scenario
from apportion.optimum.tree.node import TreeNode
from apportion_orchestrator.simulator.checker import SafetyChecker
from tests.simulated import Observed, agent, equals, settled, with_own_costs

ODD_NUMBERS = [0, 1, 2, -1, 0.0, 0.5, 1.0, 1e-300, 5e-324, 1e100, -1e100, 1e200, -1e200, 2**53 - 1]


def test_a_cost_that_raises_is_logged_and_tried_again():
    failing = []

    def cost(w):
        if failing:
            raise KeyError("no battery")
        return w * w

    own = Agent(id="a", max=16, cost=Custom(cost=cost, derivative=lambda w: 2 * w))
    cluster = with_own_costs(Scenario(total=10, agents=[own, agent("b")]), 0, None)
    failing.append(True)
    cluster.send("total/set", "12")
    cluster.clock.run(3)
    assert cluster.said("the cost function failed at w = 6: KeyError('no battery')")
    assert list(cluster.result().cost_errors) == ["a"]
    failing.clear()
    cluster.after(3)
    assert cluster.shares == pytest.approx({"a": 6, "b": 6})


@pytest.mark.parametrize("bug", [ValueError, ZeroDivisionError])
def test_a_bug_in_a_round_is_not_taken_for_a_users(bug, monkeypatch):
    def descend(*_):
        raise bug("ours")

    monkeypatch.setattr(TreeNode, "descend", descend)
    with pytest.raises(bug, match="ours"):
        settled(equals(2, 10))


def places_in(value):
    keys = value if isinstance(value, dict) else range(len(value))
    for key in keys:
        yield value, key
        if isinstance(value[key], dict | list):
            yield from places_in(value[key])


def falsify(rng, payload):
    """Change one number, flag or list in what a neighbour says. Mostly it stays well formed."""
    message = json.loads(payload)
    body = message.get("body", message)
    holder, key = rng.choice(list(places_in(body)))
    if isinstance(value := holder[key], bool):
        holder[key] = not value
    elif isinstance(value, list):
        holder[key] = rng.choice([[], value[1:], value[:-1], value * 2, value[::-1]])
    elif isinstance(value, dict):
        holder[key] = {}
    elif not isinstance(value, str):
        holder[key] = rng.choice(ODD_NUMBERS)
    return json.dumps(message).encode()


def random_agents(rng):
    cubic = Custom(cost=lambda w: w**3 / 3, derivative=lambda w: w * w)
    costs = [cubic, Fair(), Fair(priority=1), {"kind": "exponential", "a": 9}]
    site = rng.random() < 0.6
    if site and rng.random() < 0.3:  # and so takes lots
        costs = costs[1:3]
    return [
        Agent(
            id=f"a{k}",
            min=2,
            max=10,
            cost=rng.choice(costs if site else costs[::3]),
            can_stop=site and rng.random() < 0.5,
            group=rng.choice([None, "in", "out"]) if site else None,
        )
        for k in range(4)
    ]


def cluster_of_liars(seed):
    rng = random.Random(seed)
    agents = random_agents(rng)
    site = {"groups": [Group(id="out", max=14), Group(id="in", max=9, group="out")]}
    site["resolution"] = rng.choice([None, 1])
    scenario = Scenario(
        total=17,
        topology="path",
        agents=[{"id": own.id, "group": own.group} for own in agents],
        replicator={"rounds": rng.choice([0, 3]), "step": rng.choice(["auto", 0.01])},
        consensus={"method": rng.choice(["tree", "average"]), "rounds": 2},
        **(site if any(own.group for own in agents) else {}),
    )
    cluster = Observed(scenario, seed)
    for own in agents:
        cluster.add(own.id, own)
    publish, rate = cluster.broker.publish, rng.choice([0.03, 0.2])

    def tamper(message, *args, **more):
        if message.topic.startswith("link/") and rng.random() < rate:
            message = replace(message, payload=falsify(rng, message.payload))
        publish(message, *args, **more)

    cluster.broker.publish = tamper
    return cluster


def endure_lies(seeds, monkeypatch):
    """Lies are believed, so the shares may be wrong. But every node must live."""
    for check in ("_raise", "on_call", "check_limits"):
        monkeypatch.setattr(SafetyChecker, check, lambda *_: None)
    heard = Counter()
    for seed in seeds:
        cluster = cluster_of_liars(seed)
        cluster.start()
        for total in (15, 19, 11, 18):
            cluster.clock.run(0.7)
            cluster.send("total/set", str(total))
        assert all(host.machine for host in cluster.agents.values()), seed
        heard["restarts"] += bool(cluster.said("the negotiation failed, and restarts"))
    assert heard["restarts"]


def test_no_lie_of_a_neighbour_ends_a_node(monkeypatch):
    endure_lies(range(60), monkeypatch)


@pytest.mark.soak
@pytest.mark.timeout(1200)
def test_no_lie_of_a_neighbour_ends_a_node_in_thousands_of_runs(monkeypatch):
    endure_lies(range(60, 5000), monkeypatch)
