import json

import pytest
import yaml
from jsonschema import Draft202012Validator

from apportion import InputError, load
from apportion.files.readers.schema import scenario_schema
from apportion_orchestrator.cli import main
from tests.cases import EXAMPLES, ROOT

VALIDATOR = Draft202012Validator(scenario_schema())
CHARGER = {"id": "c", "max": 2, "can_stop": True, "cost": {"kind": "fair"}}


def scenario(cost=None, **keys):
    agent = {"id": 7, "max": 2, "cost": cost or {"kind": "polynomial", "c1": 1}}
    return {"total": 1, "agents": [agent, {"id": "r7"}], **keys}


def test_the_published_schema_is_current(capsys):
    assert main(["schema"]) == 0
    printed = json.loads(capsys.readouterr().out)
    Draft202012Validator.check_schema(printed)
    published = json.loads((ROOT / "docs" / "scenario.schema.json").read_text(encoding="utf-8"))
    assert published == printed, "run: make docs"
    assert "custom" not in json.dumps(printed).lower()


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.yaml")), ids=lambda path: path.name)
def test_every_example_is_valid(path):
    assert list(VALIDATOR.iter_errors(yaml.safe_load(path.read_bytes()))) == []


@pytest.mark.parametrize(
    ("document", "valid"),
    [
        (scenario(), True),
        (scenario(topology={"edges": [[7, "r7"]]}, **{"$schema": "scenario.schema.json"}), True),
        (scenario(agents="t.csv"), True),
        (scenario(agents={"file": "t.csv", "columns": {"c2": None, "c1": "c1"}}), True),
        (scenario(agents={"file": "t.csv", "columns": {"c9": "c1"}}), False),
        (scenario({"kind": "fair", "weight": 2, "priority": -1}, total_is="ceiling"), True),
        (scenario(groups=[{"id": 1, "max": 3}, {"id": 2, "max": 3, "group": 1}]), True),
        (scenario(agents=[{**CHARGER, "min": 1}], resolution=0.5), True),
        (scenario(agents=[CHARGER]), True),
        (scenario(groups=[{"id": "g"}]), False),
        (scenario(resolution=0), False),
        (scenario({"kind": "fair", "weight": 0}), False),
        (scenario({"kind": "custom"}), False),
        (scenario({"c1": 1}), False),
        (scenario({"kind": "polynomial", "c2": -1}), False),
        (scenario({"kind": "quadratic", "a": 1}), False),
        (scenario(replicator={"rounds": -1}), False),
        (scenario(replicator={"step": 0}), False),
        (scenario(version=2), False),
        (scenario(totl=1), False),
        ({"agents": []}, False),
    ],
)
def test_the_schema_and_the_reader_agree(tmp_path, document, valid):
    (tmp_path / "t.csv").write_text("max,c1\n1,1\n")
    (path := tmp_path / "s.json").write_text(json.dumps(document))
    assert VALIDATOR.is_valid(document) == valid
    if valid:
        assert load(path).total == 1
    else:
        with pytest.raises(InputError):
            load(path)


def test_a_named_case_needs_no_total():
    assert VALIDATOR.is_valid({"agents": "case.m"})
