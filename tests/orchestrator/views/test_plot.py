"""Plots, and the recordings that they are drawn from."""

import json
import math
import subprocess
import sys
from itertools import pairwise
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.figure import Figure

from apportion.files.readers import load
from apportion_orchestrator.cli import main
from apportion_orchestrator.recording import lines as recording
from apportion_orchestrator.recording import reader
from apportion_orchestrator.recording.reader import read_recording
from apportion_orchestrator.views.plots.agents import crowd_note, spread, styles_for, tie_notes
from apportion_orchestrator.views.plots.cost_map import feasible_corners
from apportion_orchestrator.views.plots.negotiation import draw_negotiation
from tests.cases import EXAMPLES
from tests.live import APPORTION, agent, equal_agents, scenario

THREE = EXAMPLES / "paper-exponential-3.yaml"
# Written by release 0.1. Later releases must open it as it is.
VERSION_1 = Path(__file__).parent / "recordings" / "version-1.jsonl"
LINES = VERSION_1.read_text().splitlines(keepends=True)


def apportion(*words):
    return main([str(word) for word in words])


def texts(svg):
    return [element.text for element in ElementTree.parse(svg).iterfind(".//{*}text")]


def written(folder, content, name="file.json"):
    (folder / name).write_text(content if isinstance(content, str) else json.dumps(content))
    return folder / name


@pytest.mark.slow
def test_run_draws_the_negotiation_of_real_processes(tmp_path):
    command = [*APPORTION, "run", THREE, "--json", "--plot", tmp_path / "run.svg"]
    result = json.loads(subprocess.check_output(command))
    assert result["agents"]["a1"]["limit"] == "max"
    shown = texts(tmp_path / "run.svg")
    assert f"Revision 1: 3 agents split 1,150 at a cost of {result['cost']:,.8g}" in shown
    assert (shown.count("a1, at max"), shown.count("consensus")) == (2, 3)


@pytest.mark.slow
def test_names_are_text_and_the_result_is_the_same_with_a_plot(tmp_path, capsys):
    names = ["$x^2$ or $\\bad{$", "<b>&amp;", "_hidden", "锅炉"]
    file = written(tmp_path, scenario(8, equal_agents(*names), unit="$/$"))
    assert apportion("simulate", file, "--json") == 0
    plain = capsys.readouterr()
    assert apportion("simulate", file, "--json", "--plot", tmp_path / "a.svg") == 0
    assert capsys.readouterr() == plain
    assert {*names, "share w ($/$)"} <= set(texts(tmp_path / "a.svg"))


@pytest.mark.slow
def test_of_many_agents_five_are_named_and_no_rounds_is_said(tmp_path):
    agents = [agent(f"g{k}", c2=k + 1) for k in range(33)]
    file = written(tmp_path, scenario(200, agents, replicator={"rounds": 0}))
    assert apportion("simulate", file, "--plot", tmp_path / "a.svg") == 0
    shown = texts(tmp_path / "a.svg")
    assert {text for text in shown if text[0] == "g"} == {"g0", "g8", "g16", "g24", "g32"}
    assert any(text.startswith("The replicator took no rounds") for text in shown)


@pytest.mark.parametrize(
    ("shares", "labels", "caption"),
    [
        ([7] * 11 + [7 + 1e-13], {0: " and 11 more"}, "1 of 12 agents. All end at the same share."),
        (
            [0, 8, 8, 16, *[6] * 8],
            {3: "", 1: " and 1 more", 4: " and 7 more", 0: ""},
            "4 of 12 agents, from the largest final share to the smallest. "
            "“And more” counts the unnamed with the same final share.",
        ),
        (
            [math.nan, *range(13)],
            dict.fromkeys([13, 10, 7, 4, 1], ""),
            "5 of 14 agents, from the largest final share to the smallest.",
        ),
        ([math.nan, *[3] * 11], {1: " and 10 more"}, "1 of 12 agents. “And more” counts the"),
    ],
)
def test_captions_and_labels_are_true_when_shares_tie(shares, labels, caption):
    styles = styles_for(shares)
    assert tie_notes(shares, styles) == labels
    assert crowd_note(shares, styles).startswith(f"Named: {caption}")


def test_agents_that_were_named_for_other_shares_are_not_called_the_largest():
    assert crowd_note(range(12), [0, 5]) == "Named: 2 of 12 agents."


def test_the_panels_hold_the_curves_and_each_agent_has_its_own_marker():
    curves, figure = read_recording(VERSION_1).curves, Figure()
    draw_negotiation(figure, curves, None, {})
    for axes, rows in zip(figure.axes, (curves.shares, [curves.cost], curves.fitness), strict=True):
        lines = [line for line in axes.lines if len(line.get_ydata()) == len(curves.rounds)]
        assert [list(line.get_ydata()) for line in lines] == rows
        assert len({line.get_marker() for line in lines}) == len(rows)


def test_labels_move_apart_and_stay_in_the_panel():
    heights = spread([0, 0, 0.5, 0.99, 1, 1], 0.1)
    assert heights == pytest.approx([0, 0.1, 0.5, 0.8, 0.9, 1])


@pytest.mark.slow
def test_the_cost_map_marks_the_optimum_and_the_best_sample(tmp_path, capsys):
    svg = tmp_path / "map.svg"
    assert apportion("solve", THREE, "--monte-carlo", 500, "--json", "--plot", svg) == 0
    result = json.loads(capsys.readouterr().out)
    assert {
        f"Optimum: cost {result['cost']:,.8g}",
        f"Best of 500 samples: cost {result['monte_carlo']['cost']:,.8g}",
        *(f"a{k} at {limit}" for k in "123" for limit in ("min", "max")),
    } <= set(texts(svg))


@pytest.mark.parametrize(("total", "count"), [(970, 3), (1090, 3), (1100, 5), (1150, 6)])
def test_the_corners_of_the_feasible_set(total, count):
    agents = load(THREE).agents
    corners = feasible_corners(agents, total)
    lows, highs = np.array([(agent.min, agent.max) for agent in agents]).T
    assert corners.sum(axis=1).tolist() == [total] * count
    assert ((lows <= corners) & (corners <= highs)).all()
    assert (((corners == lows) | (corners == highs)).sum(axis=1) >= 2).all()


@pytest.mark.slow
def test_a_cost_map_of_equal_costs_as_a_pdf(tmp_path):
    flat = [{"id": name, "max": 9, "cost": {"kind": "polynomial", "c1": 2}} for name in "abc"]
    file = written(tmp_path, scenario(10, flat))
    assert apportion("solve", file, "--plot", tmp_path / "map.PDF") == 0
    assert (tmp_path / "map.PDF").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["solve", EXAMPLES / "paper-quadratic-6.yaml"], "needs exactly 3 agents, not 6"),
        (["solve", THREE, "--total", 960], "no area to map"),
        (["simulate", THREE, "--faults"], "--faults makes many"),
    ],
)
def test_what_has_no_plot_is_refused(tmp_path, capsys, words, message):
    assert apportion(*words, "--plot", tmp_path / "a.png") == 2
    out, err = capsys.readouterr()
    assert (out, list(tmp_path.iterdir())) == ("", [])
    assert message in err


@pytest.mark.parametrize("command", ["run", "simulate", "solve", "plot"])
@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("a.jpg", "must end in .png, .svg or .pdf"),
        ("absent/a.png", "no such file or directory"),
        ("folder.png", "is a directory"),
        ("a.png", "pip install '.[ui]'"),
    ],
)
def test_a_plot_that_cannot_be_written_is_refused_before_the_input_is_read(
    tmp_path, capsys, monkeypatch, command, name, message
):
    (tmp_path / "folder.png").mkdir()
    if "[ui]" in message:
        monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert apportion(command, tmp_path / "absent.yaml", "--plot", tmp_path / name) == 2
    assert message in capsys.readouterr().err


def test_a_recording_of_version_1_is_read():
    read = read_recording(VERSION_1)
    assert (read.cluster, read.unit, list(read.names)) == ("plant", "kW", ["a", "b", "Kessel Süd"])
    assert list(read.moments[0].shares) == pytest.approx([40, 20, 10])
    assert list(read.moments[-1].shares) == pytest.approx([50, math.nan, 27], nan_ok=True)
    assert sum(math.isnan(moment.total) for moment in read.moments) == 1
    assert (len(read.losses), len(read.joins)) == (1, 0)
    assert read.curves.final_shares == pytest.approx([50, 27])
    assert read.limits == {"a": "max", "Kessel Süd": None}


def test_plot_writes_beside_the_recording_and_bears_an_unfinished_line(tmp_path, capsys):
    file = written(tmp_path, "".join(LINES) + LINES[1][:50], "day.jsonl")
    assert apportion("plot", file) == 0
    out, err = capsys.readouterr()
    assert out == f"{tmp_path / 'day.png'}\n"
    assert f"line {len(LINES) + 1}: unfinished" in err
    assert (tmp_path / "day.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_plot_marks_losses_and_gaps_and_needs_no_negotiation(tmp_path):
    file = written(tmp_path, "".join(line for line in LINES if '"negotiation"' not in line))
    assert apportion("plot", file, "--out", tmp_path / "a.svg") == 0
    assert {"b, lost", "agent lost", "no data", "Kessel Süd"} <= set(texts(tmp_path / "a.svg"))


def test_plot_does_not_overwrite_the_recording(tmp_path, capsys):
    assert apportion("plot", written(tmp_path, "".join(LINES), "day.png")) == 2
    assert "is the recording itself" in capsys.readouterr().err


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_what_windows_and_later_releases_add_is_read_past(tmp_path, encoding):
    lines = [line.replace('"time"', '"new":1,"time"') for line in LINES]
    text = "".join([*lines, "\n", '{"type":"new"}\n']).replace("\n", "\r\n")
    (tmp_path / "a").write_bytes(text.encode(encoding))
    assert repr(read_recording(tmp_path / "a")) == repr(read_recording(VERSION_1))


def changed(kind, **fields):
    line = next(line for line in map(json.loads, LINES) if line["type"] == kind)
    return json.dumps(line | fields) + "\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("total: 5\n", "line 1: is not the start of a recording"),
        (LINES[0], "holds no shares"),
        (changed("header", version=3), "version 3, and this release reads up to version 2"),
        (changed("header", version="1"), "not a header with a version"),
        (LINES[0] + LINES[1][:50] + "\n" + LINES[2], "line 2: is damaged"),
        (LINES[0] + "[" * 10**5 + "\n", "line 2: is damaged"),
        (LINES[0] + changed("state", total="much"), "line 2: is damaged: total"),
        (LINES[0] + changed("state", total=math.nan), "line 2: is damaged: total"),
        (LINES[0] + changed("state", time=5), "its time is before"),
        (LINES[0] + changed("state", unit="\x1b[2J"), "control character"),
        (LINES[0] + changed("negotiation", cost=[1]), "one value for each round"),
        (LINES[0] + changed("negotiation", names=["a"]), "one entry for each name"),
    ],
    ids=lambda value: value[-30:],
)
def test_a_bad_recording_is_explained(tmp_path, capsys, content, message):
    assert apportion("plot", written(tmp_path, content)) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("module", "limit"), [(recording, "MAX_BYTES"), (reader, "MAX_LINE_CHARS")]
)
def test_a_recording_has_limits(tmp_path, capsys, monkeypatch, module, limit):
    monkeypatch.setattr(module, limit, 300)
    assert apportion("plot", VERSION_1, "--out", tmp_path / "a.png") == 2
    assert (
        "larger than the limit" if module is recording else "over 300"
    ) in capsys.readouterr().err


@pytest.mark.slow
def test_a_long_recording_is_thinned_evenly_and_keeps_what_held_for_long(tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "MAX_MOMENTS", 100)
    start = json.loads(LINES[0])["time"]
    states = [changed("state", time=start + k + 1000 * (k > 333), total=k) for k in range(1000)]
    moments = read_recording(written(tmp_path, LINES[0] + "".join(states))).moments
    assert len(moments) <= 100
    assert {0, 333, 999} <= {moment.total for moment in moments}
    assert max(b.total - a.total for a, b in pairwise(moments)) < 80


def test_thinning_keeps_a_short_overshoot_and_a_short_gap(tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "MAX_MOMENTS", 40)
    start = json.loads(LINES[0])["time"]
    states = [changed("state", time=start + k, total=100, allocated=k % 90) for k in range(400)]
    states[101] = changed("state", time=start + 101, total=100, allocated=101)
    states[203] = changed("stale", time=start + 203)
    moments = read_recording(written(tmp_path, LINES[0] + "".join(states))).moments
    assert len(moments) <= 40
    assert [m.time - start for m in moments if not m.allocated <= m.total] == [101, 203]
