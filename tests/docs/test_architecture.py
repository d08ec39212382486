"""The paths in docs/contributing.md are those that the code takes."""

import ast
import re
import sys

import pytest

from tests.node.test_mqtt_device import running
from tests.pages import ROOT

PAGE = (ROOT / "docs/contributing.md").read_text()
LINK = r"\[`([A-Z]\w+(?:\.\w+)?)`\]\(\.\./([^)]+\.py)\)"


def steps_under(heading):
    section = PAGE.partition(f"### {heading}")[2].partition("\n#")[0]
    return [name for name, _ in re.findall(LINK, section)]


def calls_during(action):
    calls = []
    sys.setprofile(lambda frame, event, _: event == "call" and calls.append(frame.f_code))
    try:
        action()
    finally:
        sys.setprofile(None)
    return [code.co_qualname for code in calls]


def first_missing(steps, calls):
    rest = iter(calls)
    return next((step for step in steps if step not in rest), None)


@pytest.mark.parametrize(("name", "file"), sorted(set(re.findall(LINK, PAGE))))
def test_a_link_leads_to_the_file_that_defines_it(name, file):
    scope = ast.parse((ROOT / file).read_bytes())
    for part in name.split("."):
        [scope] = [node for node in scope.body if getattr(node, "name", None) == part]


def test_a_new_total_takes_its_path():
    site = running()
    site.send("total/set", "30")
    calls = calls_during(lambda: site.after(1))
    steps = steps_under("A new total")
    assert site.pair == (15, 15)
    assert len(steps) > 20
    assert first_missing(steps, calls) is None
    assert first_missing(steps[::-1], calls) is not None


def test_a_reading_takes_its_path():
    site = running()
    root = site.orchestrator.monitor.roster.root
    other = site.chargers["ba"[root]]
    other.mute = True
    site.limit("ba"[root], 4, then=0.1)
    other.mute = False
    other.report()
    calls = calls_during(lambda: site.after(0.1))
    steps = steps_under("A device's reading")
    assert sorted(site.pair) == [4, 16]
    assert len(steps) > 15
    assert first_missing(steps, calls) is None
