"""The example in docs/tasks/robots.md gives a message that a VDA 5050 vehicle can take."""

import json
import re
from datetime import UTC, datetime
from pathlib import Path

from apportion import load

PAGE = Path(__file__).parents[2] / "docs" / "tasks" / "robots.md"


def test_the_instant_action_has_what_the_standard_asks_for(tmp_path):
    section = PAGE.read_text(encoding="utf-8").partition("## Command a VDA 5050")[2]
    (tmp_path / "fleet.yaml").write_text(re.search(r"```yaml\n(.*?)```", section, re.S)[1])
    device = load(tmp_path / "fleet.yaml").agents[0].device
    first, second = (json.loads(device.command(12.5, count, 1e9)) for count in (7, 8))

    assert type(first["headerId"]) is int and second["headerId"] == first["headerId"] + 1
    assert datetime.fromisoformat(first["timestamp"]) == datetime.fromtimestamp(1e9, UTC)
    assert first["timestamp"].endswith("Z")
    major = re.fullmatch(r"(\d+)\.\d+\.\d+", first["version"])[1]
    levels = [f"v{major}", first["manufacturer"], first["serialNumber"], "instantActions"]
    assert device.topic.split("/")[1:] == levels
    (action,) = first["actions"]
    assert type(action["actionType"]) is type(action["actionId"]) is str
    assert action["actionId"] != second["actions"][0]["actionId"]
    assert action["blockingType"] in ("NONE", "SOFT", "HARD")
    assert action["actionParameters"] == [{"key": "rate", "value": 12.5}]
