"""The README and the tutorial, followed as they are written."""

import re

import pytest

import apportion
from tests.browser import Served
from tests.pages import ROOT, Reader, shows, steps_of

MAKEFILE = (ROOT / "Makefile").read_text()


@pytest.mark.slow
def test_the_tutorial(tmp_path):
    with Reader(tmp_path) as reader:
        for step in steps_of("docs/tutorial.md"):
            reader.follow(step)
        dashboard = Served.by(reader.terminals["5"])
        dashboard.measures(allocated=0)
        assert dashboard.ask("/").status == 200
        garage = reader.terminals["2"]
    assert "Overloaded for 0.0 s" in garage.log


@pytest.mark.slow
def test_the_small_site_of_the_readme(tmp_path):
    steps = steps_of("README.md", "A small site")
    assert [step.kind for step in steps] == ["yaml", "console", "sh", "console"]
    with Reader(tmp_path) as reader:
        for step in steps:
            reader.follow(step)


@pytest.mark.slow
def test_the_readme_shows_what_the_demo_prints(tmp_path):
    demo = re.search(r"^demo:.*\n\t\$\(BIN\)/(apportion run (.+))", MAKEFILE, re.MULTILINE)
    assert f"]({demo[2]})" in (ROOT / "README.md").read_text()
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    [shown] = steps_of("README.md", "With costs")
    printed = Reader(tmp_path).run(demo[1]).stdout
    assert shows(shown.text, printed), printed


def test_the_readme_names_targets_that_make_has():
    named = set(re.findall(r"(?:^|`)make ([\w-]+)", (ROOT / "README.md").read_text(), re.MULTILINE))
    assert {"demo", "test"} <= named <= set(re.findall(r"^([\w-]+):", MAKEFILE, re.MULTILINE))


def test_the_first_site_has_the_shares_in_its_table(tmp_path):
    file = tmp_path / "site.yaml"
    file.write_text(steps_of("docs/sites.md", "A first site")[0].text)
    page = (ROOT / "docs/sites.md").read_text().replace("| off ", "| 0 ")
    rows = re.findall(r"^\| (\d+) \| (\d+) \| (\d+) \| (\d+) \|", page, re.MULTILINE)
    assert len(rows) == 6
    for total, *shares in (map(int, row) for row in rows):
        result = apportion.solve(apportion.load(file, total=total))
        assert [agent.share for agent in result.agents.values()] == shares


@pytest.mark.parametrize(
    ("printed", "agrees"),
    [
        ("agent  share  replicator\nvan       16        9.99\n\ntook 0.25 s\n", True),
        ("agent  share  replicator\nvan       15        10.0\n\ntook 1 s\n", False),
        ("agent  share  replicator\nvan       16        10.0\n\ntook 1 s\nand more\n", False),
        ("agent  share  replicator\nvan       16        10.0\n", False),
    ],
)
def test_only_what_varies_may_differ_from_a_page(printed, agrees):
    shown = "agent  share  replicator\nvan       16        10.0\n...\ntook 1 s\n"
    assert shows(shown, printed) == agrees
