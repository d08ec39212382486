"""examples/smith.py and examples/paper-fixed-step.yaml."""

import re
import runpy
import sys
from itertools import islice

import pytest

from apportion import Scenario, load
from apportion_orchestrator import simulate
from benchmarks.step import iterates, rounds_until
from tests.releases import ROOT

FIXED_STEP = ROOT / "examples" / "paper-fixed-step.yaml"


def test_both_rules_near_the_optimum_and_are_plotted(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["smith.py", str(picture := tmp_path / "both.png")])
    runpy.run_path(str(ROOT / "examples" / "smith.py"))
    distances = dict(re.findall(r"(\w+): .* within (\S+)", capsys.readouterr().out))
    assert float(distances["Smith"]) < float(distances["replicator"]) < 5
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_the_fixed_step_has_the_rounds_that_the_manual_says_it_needs():
    scenario = load(FIXED_STEP)
    [needed] = rounds_until(scenario, scenario.replicator.step, [1e-3])
    assert needed <= scenario.replicator.rounds
    assert f"{needed:,}" in (ROOT / "docs/explanation/method.md").read_text()


@pytest.mark.parametrize("rounds", [200, pytest.param(36_000, marks=pytest.mark.soak)])
def test_the_nodes_follow_the_equation_that_those_rounds_are_counted_with(rounds):
    scenario = load(FIXED_STEP)
    step = scenario.replicator.step
    scenario = Scenario(**{**dict(scenario), "replicator": {"step": step, "rounds": rounds}})
    result = simulate(scenario, seconds=1 + rounds / 500).result
    expected = next(islice(iterates(scenario, step), rounds, None))
    assert list(result.replicator.shares.values()) == pytest.approx(expected, rel=1e-11)
