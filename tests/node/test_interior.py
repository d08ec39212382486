"""The interior point along the tree, in the simulator."""

import pytest

from apportion import solve
from apportion_orchestrator.simulator.broker import Network
from tests.node.test_allocators import priced, robots, tamper
from tests.overlapping import Program, fleet, site
from tests.simulated import settled


def amounts(result):
    return [w for a in result.agents.values() for w in (a.shares or {"": a.share}).values()]


@pytest.mark.parametrize(
    "scenario",
    [
        lambda: fleet(1, "wide", robots=6, aisles=2),
        lambda: fleet(2, "ties", fill=1.2, robots=6),
        lambda: site(3, "mixed", count=6),
        lambda: site(4, "linear", count=6),
    ],
)
def test_the_nodes_find_the_optimum_over_links_that_lose_messages(scenario):
    scenario = scenario()
    result, central = settled(scenario, network=Network(loss=0.02)).result(), solve(scenario)
    Program(scenario).check(result)
    assert (result.state, result.unmet) == (central.state, central.unmet)
    assert amounts(result) == pytest.approx(amounts(central), abs=1e-5)


def test_a_change_starts_from_the_last_answer():
    cluster = settled(robots())
    cold = cluster.result().stats.messages
    cluster.send("total/haul/set", "33")
    result = cluster.after(1)
    assert result.stats.messages < cold / 2
    assert amounts(result) == pytest.approx(amounts(solve(robots(totals=result.totals))), rel=1e-12)


def test_a_cut_scales_one_kind_at_once_and_leaves_the_other():
    cluster = settled(robots(topology="star"))
    before = cluster.shares
    tamper(cluster, "sums", lambda _: None)
    cluster.send("total/haul/set", "28")
    cluster.clock.run(0.05)
    for name, share in cluster.shares.items():
        assert share["haul"] == pytest.approx(0.8 * before[name]["haul"], rel=1e-12)
        assert share["scan"] == before[name]["scan"]


@pytest.mark.parametrize(
    ("step", "lie", "cause"),
    [
        ("sums", {"rows": {"cellar": [0.0, 1.0, 1.0]}}, "another problem"),
        ("sums", {"broken": True}, "another problem"),
        ("sums", {"peak": 1e200}, "another problem"),
        ("sums", {"numbers": []}, "no answer to survey"),
        ("order", {"numbers": []}, "the wrong numbers"),
        ("order", {"task": "predict", "numbers": []}, "no answer to recall"),
    ],
)
def test_a_lie_fails_the_round_and_the_next_one_ends_well(step, lie, cause):
    cluster = settled(priced())
    tamper(cluster, step, lambda body: {**body, **lie})
    cluster.send("total/set", "60")
    assert amounts(cluster.after(5)) == pytest.approx(amounts(solve(priced(total=60))))
    assert cluster.said(cause)
