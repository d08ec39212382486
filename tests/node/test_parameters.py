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


def test_limits_that_a_cut_or_an_edit_widens_are_tried_all_the_same():
    """The cost is right from 4 to 12 alone. Elsewhere its derivative is not its slope."""
    cost = Custom(cost=lambda w: w * w, derivative=lambda w: 2 * w + 9 * (w - min(max(w, 4), 12)))
    cluster = Observed(Scenario(total=16, grace=2, agents=[{"id": "a"}, agent("b")]))
    cluster.add("a", Agent(id="a", min=4, max=12, cost=cost))
    cluster.start(one_off=False)
    cluster.settle(60)
    host = cluster.agents["a"]
    parameters = host.machine.parameters
    host.post(Change({"min": 0.0, "max": 6.0}))
    assert list(cluster.after(0.5).cost_errors) == ["a"]
    assert cluster.shares == {"a": 6, "b": 10}

    host.post(Change({"min": 4.0}))
    assert not cluster.after(3).cost_errors
    parameters._from_program["min"] = 0.0  # as if the last seat had kept that from holding
    parameters.seed(host.machine.seat)
    assert parameters.try_costs() is not None
