"""What the page says binds each share, and what each group holds, on simulated clusters."""

import pytest

from apportion import Group, Scenario
from tests.simulated import agent, equals
from tests.watched import Watched


def part(watched, name):
    return {row.name: row for row in watched.page_state.to_dict([], None)["parts"][name]}


def whys(watched):
    return {name: (row.share, row.why) for name, row in part(watched, "agents").items()}


def test_each_share_says_what_binds_it():
    groups = [Group(id="row", max=14), Group(id="base", min=9, max=30)]
    agents = [
        *(agent(f"c{k}", low=6, can_stop=True, group="row") for k in (1, 2, 3)),
        agent("dear", c2=50, group="base"),
        agent("least", low=2, c2=90),
        agent("small", high=1),
        agent("fixed", low=3, high=3),
        agent("free"),
    ]
    assert whys(Watched(Scenario(total=41, grace=2, groups=groups, agents=agents))) == {
        "c1": (7, "the max of group row"),
        "c2": (7, "the max of group row"),
        "c3": (0, "off, by the max of group row"),
        "dear": (9, "the min of group base"),
        "least": (2, "its own min"),
        "small": (1, "its own max"),
        "fixed": (3, "its own limits, which are equal"),
        "free": (12, "the total"),
    }


def test_a_device_that_cannot_lower_is_named_with_what_it_may_hold():
    watched = Watched(equals(2, 12))
    watched.cluster.agents["a2"].device_works = False
    watched.cluster.send("total/set", "8")
    watched.after(5)
    assert whys(watched) == {
        "a1": (2, "the total"),
        "a2": (6, "stuck: its device does not follow, and may hold this much"),
    }
    trend = watched.page_state.to_dict([], None)["parts"]["trend"]
    assert max(trend["excess"]) == 2 and trend["excess"][-1] == 0 < trend["seconds"]["over"]


@pytest.mark.parametrize(
    ("on_loss", "reserved", "counted"),
    [("redistribute", 2, "its fallback"), ("hold", 5, "what it may still hold")],
)
def test_what_is_reserved_for_a_lost_agent_shows_in_each_of_its_groups(on_loss, reserved, counted):
    groups = [
        Group(id="row", max=16, group="garage"),
        Group(id="garage", max=30),
        Group(id="yard", max=30),
    ]
    agents = [
        agent("a", group="row", fallback=2),
        agent("b", group="garage"),
        agent("c", group="yard"),
    ]
    watched = Watched(Scenario(total=15, grace=2, on_loss=on_loss, groups=groups, agents=agents))
    watched.cluster.agents["a"].crash()
    watched.after(5)
    assert whys(watched)["a"] == (reserved, f"missing: counted at {counted}")
    assert part(watched, "agents")["a"].group == "row"
    assert {name: (row.reserved, row.missing) for name, row in part(watched, "groups").items()} == {
        "garage": (reserved, 1),
        "row": (reserved, 1),
        "yard": (0, 0),
    }
