"""The solver that judges the storms: against SCIP, and against faults in the nodes' own."""

import ast
import math
from pathlib import Path

import pytest

from apportion import Scenario, solve
from apportion.optimum.commitment.bidder import Bidder
from apportion.optimum.curves.ladder import Rungs
from apportion_orchestrator.simulator import reference
from apportion_orchestrator.simulator.final_check import complaint
from tests import sites
from tests.simulated import settled


@pytest.mark.parametrize("seeds", [range(24), pytest.param(range(24, 600), marks=pytest.mark.soak)])
def test_it_agrees_with_scip(seeds):
    for seed in seeds:
        scenario = sites.small_site(seed)
        _, best = sites.enumerated(scenario)
        placed, least = sites.scip_optimum(scenario)
        pairs = list(zip(scenario.agents, best.shares, strict=True))
        if scenario.agents[0].cost.kind == "fair":
            loads, least = sites.scip_by_priority(scenario, placed)
            for (priority, side), load in loads.items():
                own = [side(share, 0) for agent, share in pairs if agent.priority == priority]
                assert math.fsum(own) == pytest.approx(load, abs=1e-5), seed
        sites.assert_within_limits(scenario, {agent.id: share for agent, share in pairs})
        assert math.fsum(best.shares) == pytest.approx(placed, abs=1e-5), seed
        assert best.cost == pytest.approx(least, abs=1e-4), seed


@pytest.mark.parametrize(("scenario", "shares"), sites.AWAY_FROM_ZERO)
def test_it_knows_the_priorities(scenario, shares):
    assert sorted(sites.enumerated(scenario)[1].shares) == pytest.approx(sorted(shares))


@pytest.mark.parametrize(
    ("place", "fault", "agents"),
    [
        ((Rungs, "of"), lambda priority, signed: Rungs(priority, priority), sites.batteries(1, 0)),
        ((Bidder, "_knees"), property(lambda bidder: (bidder.agent.max,)), sites.chargers(3)),
    ],
)
def test_it_catches_a_fault_that_the_nodes_and_solve_share(place, fault, agents, monkeypatch):
    scenario = Scenario(total=32, agents=agents)
    assert complaint(settled(scenario), ()) is None
    monkeypatch.setattr(*place, fault)
    cluster, central = settled(scenario), solve(scenario)
    assert cluster.shares == sites.shares_of(central)
    assert "with a gap of 0" in complaint(cluster, ())


def test_it_imports_only_the_model():
    tree = ast.parse(Path(reference.__file__).read_bytes())
    modules = {node.module for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)}
    assert {m for m in modules if "apportion" in m} == {
        "apportion.model.agent",
        "apportion.model.costs",
    }
