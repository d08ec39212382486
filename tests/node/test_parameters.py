"""When a user's cost is tried on new limits, and what a failed trial may refuse."""

import pytest

from apportion import Agent, Custom, InputError, Scenario
from apportion.protocol.machine import Change
from apportion_node.device.changes import changed
from tests.simulated import Observed, agent


def test_a_cost_that_raises_refuses_wider_limits_but_no_cut():
    works = [True]
    cost = Custom(cost=lambda w: w * w, derivative=lambda w: 2 * w / works[0])
    own = Agent(id="a", min=6, max=16, cost=cost)
    works[0] = False
    cut = changed(own, {"min": 2.0, "max": 4.0})
    assert (cut.min, cut.max, cut.cost) == (2, 4, cost)
    for wider in ({"min": 2.0}, {"max": 17.0}):
        with pytest.raises(InputError, match="the derivative function failed"):
            changed(own, wider)


@pytest.mark.parametrize("by", ["cut", "edit"])
def test_limits_that_cannot_be_refused_are_tried_all_the_same(by):
    """The cost is right from 4 to 12 alone. Elsewhere its derivative is not its slope."""
    cost = Custom(cost=lambda w: w * w, derivative=lambda w: 2 * w + 9 * (w - min(max(w, 4), 12)))

    def scenario(hard_max):
        return Scenario(total=16, grace=2, agents=[{"id": "a", "hard_max": hard_max}, agent("b")])

    cluster = Observed(scenario(12))
    cluster.add("a", agent("a", 4, 20))
    cluster.start(one_off=False)
    cluster.settle(60)
    cluster.agents["a"].post(Change({"cost": cost}))
    assert not cluster.after(1).cost_errors
    if by == "cut":
        cluster.agents["a"].post(Change({"min": 0.0, "max": 6.0}))
    else:
        cluster.edit(scenario(20))
        cluster.restart(cluster.orchestrator_host)
    assert list(cluster.after(5).cost_errors) == ["a"]
    assert cluster.shares["a"] == pytest.approx(6 if by == "cut" else 8)
