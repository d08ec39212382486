"""`hard_max`: the rating of a device or a fuse, past which no request raises its max."""

import pytest

from apportion import Fair, Group, InputError, Scenario
from apportion.protocol.machine import Change
from apportion_node import join
from tests.simulated import Observed, agent, settled

TARGETS = ["agent/a", "group/row"]


def site(target, hard_max):
    """Either limit of 16 is the only one that holds `a` down."""
    rated, free = {"max": 16, "hard_max": hard_max}, {"max": 1000}
    own, around = (rated, free) if target == "agent/a" else (free, rated)
    agents = [{"id": "a", "group": "row", "cost": Fair(), **own}]
    groups = [Group(id="row", **around)]
    return Scenario(total=500, total_is="ceiling", grace=2, groups=groups, agents=agents)


def ask(cluster, target, text):
    """The error in the reply, and the share afterwards."""
    cluster.send(f"{target}/set", text)
    cluster.after(1)
    return cluster.sent(f"{target}/reply")[-1]["error"], cluster.shares["a"]


@pytest.mark.parametrize("target", TARGETS)
def test_a_request_raises_a_max_up_to_it_and_no_further(target):
    cluster = settled(site(target, 32))
    refusal = "max: 320 is above the hard_max of 32, which no request can raise"
    assert ask(cluster, target, '{"max": 320}') == (refusal, 16)
    assert ask(cluster, target, '{"max": 32}') == (None, 32)
    error, share = ask(cluster, target, '{"max": 40, "hard_max": 40}')
    assert "no request can set hard_max" in error and share == 32


@pytest.mark.parametrize("target", TARGETS)
def test_a_live_max_above_a_lowered_one_is_gone_for_good(target):
    cluster = settled(site(target, 32))
    assert ask(cluster, target, '{"min": 2, "max": 30}') == (None, 30)
    for hard_max, share in [(31, 30), (20, 16), (32, 16)]:
        cluster.edit(site(target, hard_max))
        cluster.restart(cluster.orchestrator_host)
        result = cluster.after(5)
        limits = result.agents["a"] if target == "agent/a" else result.groups["row"]
        assert (cluster.shares["a"], limits.min, limits.max) == (share, 2, share)
        cluster.restart(cluster.agents["a"])
        assert cluster.after(5).agents["a"].share == share


@pytest.mark.parametrize(
    ("listed", "own", "high", "share"),
    [(20, None, 16, 16), (None, 20, 16, 16), (20, 32, 16, 16), (32, 20, 16, 16), (20, 40, 32, 20)],
)
def test_the_lower_of_the_scenarios_and_the_nodes_own_holds(listed, own, high, share):
    cluster = Observed(Scenario(total=50, grace=2, agents=[{"id": "a", "hard_max": listed}]))
    cluster.add("a", agent("a", high=high, hard_max=own))
    cluster.start()
    cluster.after(3)
    error, held = ask(cluster, "agent/a", '{"max": 21}')
    assert "hard_max of 20" in error and held == share
    assert len(cluster.said("lowered to the scenario's hard_max")) == (share < high)
    cluster.agents["a"].post(Change({"max": 21.0}))
    assert cluster.after(1).agents["a"].share == share


def test_what_a_program_has_set_gives_way_to_a_new_one():
    cluster = settled(site("agent/a", None))
    cluster.agents["a"].post(Change({"max": 30.0}))
    assert cluster.after(1).agents["a"].share == 30
    cluster.edit(site("agent/a", 20))
    cluster.restart(cluster.orchestrator_host)
    assert cluster.after(5).agents["a"].share == 20


def test_join_takes_one():
    with pytest.raises(InputError, match="33 is above the hard_max of 32"):
        join("a", max=33, hard_max=32, cost=Fair())
