"""All that the installed release offers to programs and scripts is still offered."""

import json

import pytest

from apportion_orchestrator.cli import main
from tests.release.launch import captured
from tests.release.surface import surface
from tests.releases import key_paths

pytestmark = pytest.mark.slow


def test_its_names_signatures_attributes_commands_and_flags_stay(release):
    old, new = release.surface(), surface()
    samples = {"apportion.solve(total=)", "result.agents[].share", "apportion set total --broker"}
    assert samples <= set(old["offers"])
    assert sorted(set(old["offers"]) - set(new["offers"])) == []
    for label, needed in old["needs"].items():
        assert set(new["needs"][label]) <= set(needed), f"{label} needs more than it did"


def scenario_keys(schema, part=None, place=""):
    """The keys that a scenario file may have. What the schema calls their classes may change."""
    part = schema if part is None else part
    if "$ref" in part:
        part = schema["$defs"][part["$ref"].rpartition("/")[2]]
    for name, inner in part.get("properties", {}).items():
        yield f"{place}/{name}"
        yield from scenario_keys(schema, inner, f"{place}/{name}")
    for name in ("anyOf", "oneOf", "allOf"):
        for inner in part.get(name, ()):
            yield from scenario_keys(schema, inner, place)
    for name in ("items", "then", "else"):
        if isinstance(part.get(name), dict):
            yield from scenario_keys(schema, part[name], place)


def test_the_keys_of_its_json_stay(release, tmp_path):
    """Those of `status` and `watch` are compared where a cluster runs."""

    def commands(out):
        return [
            ["schema"],
            ["solve", example, "--table", "--monte-carlo", "10", "--json"],
            ["simulate", example, "--json"],
            ["simulate", example, "--faults", "--seeds", "1", "--json"],
            ["deploy", example, "--out", str(tmp_path / out), "--json"],
        ]

    example = str(release.source / "examples" / "paper-exponential-3.yaml")
    theirs = release.outputs(commands("old"))
    for command, (status, old, err) in zip(commands("new"), theirs, strict=True):
        assert status == 0, err
        keys = scenario_keys if command == ["schema"] else key_paths
        before, now = (set(keys(json.loads(text))) for text in (old, captured(main, command)[1]))
        assert "/agents/cost/c2" in before if command == ["schema"] else before
        assert sorted(before - now) == [], command
