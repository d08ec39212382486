"""The warnings about a scenario that is valid."""

import pytest

from apportion import Scenario
from apportion.model.doubts import doubts_about
from apportion_orchestrator.cli import main

SITE = """total: 20
total_is: ceiling
groups: [{id: garage, max: 10}, {id: row, max: 16, group: garage}, {id: shed, max: 6}]
agents:
  - {id: a, max: 16, fallback: 6, group: row, cost: {kind: fair}}
  - {id: b, max: 16, fallback: 6, group: garage, cost: {kind: fair}}
  - {id: c, max: 16, fallback: 9, cost: {kind: fair}}
  - {id: d, max: 16, group: row, cost: {kind: fair}}
"""


@pytest.mark.parametrize("command", ["solve", "convert"])
def test_a_command_names_them_and_goes_on(tmp_path, caplog, command):
    (tmp_path / "site.yaml").write_text(SITE)
    assert main([command, str(tmp_path / "site.yaml")]) == 0
    total, garage, shed = caplog.messages
    assert "site.yaml: warning: the fallbacks of 'a', 'b', 'c' sum to 21, above the total" in total
    assert "of 'a', 'b' sum to 12, above the max of group 'garage', 10" in garage
    assert "no members for the group 'shed': only guests" in shed


@pytest.mark.parametrize(("total", "fallbacks"), [(0.3, [0.1, 0.2]), (5, [9, -4]), (-5, [0, 0])])
def test_fallbacks_that_fit_or_are_not_given_raise_none(total, fallbacks):
    agents = [{"id": f"a{k}", "fallback": x, "group": "row"} for k, x in enumerate(fallbacks)]
    groups = [{"id": "hall", "max": total}, {"id": "row", "max": total, "group": "hall"}]
    assert list(doubts_about(Scenario(total=total, groups=groups, agents=agents))) == []


def test_many_groups_give_few_lines():
    groups = [{"id": f"g{k}", "max": 1} for k in range(50)]
    agents = [{"id": f"a{k}", "fallback": 2, "group": f"g{k}"} for k in range(30)]
    *named, rest, empty = doubts_about(Scenario(total=99, groups=groups, agents=agents))
    assert len(named) == 5 and "25 more of the groups" in rest and "'g37' and 12 more" in empty
