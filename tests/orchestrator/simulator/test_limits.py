"""What the checker lets pass is stated in the manual, and it knows when a storm needed that."""

import json

import pytest

from apportion_orchestrator.cli import main
from apportion_orchestrator.simulator.ledger import Ledger, Violation
from apportion_orchestrator.simulator.limits import Limit
from apportion_orchestrator.simulator.storm import run_storm
from tests.cases import ROOT

NEEDING = {Limit.FROZEN: 4031, Limit.NO_ACTUAL: 47}


def test_each_limit_is_stated_in_the_manual():
    text = (ROOT / "docs/explanation/guarantees.md").read_text(encoding="utf-8")
    limits = " ".join(text.partition("## Limits of the guarantees")[2].split())
    assert [limit for limit in Limit if f"- **{limit.value}" not in limits] == []


def withhold(limits, monkeypatch, excuse=Ledger.excuse):
    def excuse_unless_withheld(self, key, limit, level):
        if limit not in limits:
            excuse(self, key, limit, level)

    monkeypatch.setattr(Ledger, "excuse", excuse_unless_withheld)


@pytest.mark.parametrize("limit", NEEDING, ids=lambda limit: limit.name)
def test_a_storm_fails_without_a_limit_that_it_needed_and_passes_without_another(
    limit, monkeypatch
):
    seed = NEEDING[limit]
    needed = run_storm(seed).needed
    assert limit in needed
    withhold({next(other for other in NEEDING if other not in needed)}, monkeypatch)
    assert limit in run_storm(seed).needed
    withhold({limit}, monkeypatch)
    with pytest.raises(Violation, match=r"overshoot|too late|but takes"):
        run_storm(seed)


def test_simulate_counts_the_storms_that_needed_each_limit(capsys):
    command = ["simulate", "--faults", "--seed", str(NEEDING[Limit.NO_ACTUAL]), "--seeds", "1"]
    assert main(command) == 0
    assert f" 1  {Limit.NO_ACTUAL.value}\n" in capsys.readouterr().out
    assert main([*command, "--json"]) == 0
    needed = json.loads(capsys.readouterr().out)["needed"]
    assert (needed["no_actual"], needed["old_plan"], len(needed)) == (1, 0, len(Limit))
