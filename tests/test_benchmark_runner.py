"""A part of the benchmark that fails or hangs is a miss, and the others still run."""

import os
import subprocess
import time

import pytest

from benchmarks.__main__ import choose
from benchmarks.figures import Figure
from benchmarks.runner import Part, run_parts
from tests.live import is_running, wait_for

ROW = Figure("a row", "1", met=True)


@pytest.mark.slow
def test_every_way_of_failing_is_a_miss_and_leaves_nothing_running(tmp_path):
    def raises():
        yield ROW
        raise RuntimeError("wrong\nsum")

    def hangs():
        (tmp_path / "pid").write_text(str(subprocess.Popen(["sleep", "600"]).pid))
        yield ROW
        time.sleep(600)

    parts = [
        Part("raises", raises, 60),
        Part("hangs", hangs, 5),
        Part("dies", lambda: os._exit(3), 60),
        Part("works", lambda: [ROW], 60),
    ]
    found = [[(row.measured, row.met) for row in rows] for rows in run_parts(parts, 2)]
    assert found == [
        [("1", True), ("failed with RuntimeError: wrong sum", False)],
        [("1", True), ("not done after 5 s", False)],
        [("its process ended with status 3", False)],
        [("1", True)],
    ]
    wait_for(lambda: not is_running((tmp_path / "pid").read_text()), "the child to end")


def test_only_parts_that_time_nothing_share_the_machine(tmp_path):
    def waits():
        while not (tmp_path / "second").exists():
            time.sleep(0.01)
        time.sleep(0.5)  # time for a timed part to start too soon
        (tmp_path / "first").touch()
        return [ROW]

    parts = [
        Part("first", waits, 60, timed=False),
        Part("second", lambda: (tmp_path / "second").touch() or [], 60, timed=False),
        Part("timed", lambda: [Figure("alone", "", met=(tmp_path / "first").exists())], 60),
    ]
    assert list(run_parts(parts, 2)) == [[ROW], [], [Figure("alone", "", met=True)]]


def test_a_section_or_some_of_its_parts_can_be_chosen():
    one, two, three = (Part(name, list, 1) for name in ("week, one", "week, two", "ADMM"))
    sections = {"Step of the paper": [one], "Overlap": [one, two, three]}
    assert choose(sections, []) == sections
    assert choose(sections, ["overlap:week"]) == {"Overlap": [one, two]}
    assert choose(sections, ["overlap:admm", "step"]) == {**sections, "Overlap": [three]}
    with pytest.raises(ValueError, match="overlap has no part 'day'; there are: week, admm"):
        choose(sections, ["overlap:day"])
    with pytest.raises(ValueError, match="no section 'lap'; there are: step, overlap"):
        choose(sections, ["lap"])
