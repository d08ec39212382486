"""The README and the tutorials, followed as they are written."""

import re

import pytest

import apportion
from tests.browser import Served
from tests.pages import ROOT, Reader, Step, shows, steps_of

MAKEFILE = (ROOT / "Makefile").read_text()
WAYS_IN = steps_of("README.md", "Three ways in")


def followed(reader, steps):
    for step in steps:
        reader.follow(step)


@pytest.mark.slow
def test_the_fleet_tutorial_and_the_robot_of_the_readme(tmp_path):
    steps = steps_of("docs/tutorials/fleet.md")
    with Reader(tmp_path) as reader:
        followed(reader, steps)
        assert reader.terminals["4"].wait() == 0
        # The README's robot joins the fleet as it was before it traded, with the total now 30.
        followed(reader, [steps[0], Step("sh", "apportion reload; apportion status --wait 30")])
        shares = [float(line) for line in reader.run_python(WAYS_IN[0].text).split()]
    assert shares == pytest.approx([0, 7.5, 0])


@pytest.mark.slow
def test_the_site_tutorial(tmp_path):
    with Reader(tmp_path) as reader:
        followed(reader, steps_of("docs/tutorials/site.md"))
        dashboard = Served.by(reader.terminals["5"])
        dashboard.measures(allocated=0)
        assert dashboard.ask("/").status == 200
        garage = reader.terminals["2"]
    assert "Overloaded for 0.0 s" in garage.log


@pytest.mark.slow
def test_the_study_tutorial(tmp_path):
    followed(Reader(tmp_path), steps_of("docs/tutorials/study.md"))
    assert (tmp_path / "convergence.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_readme_shows_what_the_demo_and_the_other_ways_in_print(tmp_path):
    reader = Reader(tmp_path)
    demo = re.search(r"^demo:.*\n\t\$\(BIN\)/(apportion run .+)", MAKEFILE, re.MULTILINE)
    shown = next(step for step in steps_of("README.md") if step.kind == "text")
    printed = reader.run(demo[1]).stdout
    assert shows(shown.text, printed), printed
    assert [step.kind for step in WAYS_IN] == ["python", "console", "python", "text"]
    followed(reader, WAYS_IN[1:])


def test_python_that_prints_something_else_is_found(tmp_path):
    with pytest.raises(AssertionError, match="and not\n2"):
        followed(Reader(tmp_path), [Step("python", "print(1 + 1)\n"), Step("text", "3\n")])


def test_the_readme_names_targets_that_make_has():
    named = set(re.findall(r"(?:^|`)make ([\w-]+)", (ROOT / "README.md").read_text(), re.MULTILINE))
    assert {"demo", "test"} <= named <= set(re.findall(r"^([\w-]+):", MAKEFILE, re.MULTILINE))


def test_the_site_of_three_chargers_has_the_shares_in_its_table(tmp_path):
    file = tmp_path / "site.yaml"
    file.write_text(steps_of("docs/tasks/meters.md")[0].text)
    page = (ROOT / "docs/tasks/meters.md").read_text().replace("| off ", "| 0 ")
    rows = re.findall(r"^\| (\d+) \| (\d+) \| (\d+) \| (\d+) \|", page, re.MULTILINE)
    assert len(rows) == 3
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
