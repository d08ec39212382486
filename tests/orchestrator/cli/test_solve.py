import json
import os
import subprocess
import sys

import pytest

from apportion.model.result import Allocation, ReplicatorResult, Result, Stats
from apportion_orchestrator.cli import main
from apportion_orchestrator.views.text import format_column, format_table, print_result
from tests.cases import EXAMPLES, assert_answer, known_cases

EXAMPLE = EXAMPLES / "paper-exponential-3.yaml"


def output(capsys, *args):
    assert main(["solve", *map(str, args)]) == 0
    out, err = capsys.readouterr()
    assert err == ""
    return out


@pytest.mark.parametrize(("path", "answer"), known_cases())
def test_known_answers(capsys, path, answer):
    assert_answer(json.loads(output(capsys, path, "--json")), answer)


def test_the_table_for_people(capsys):
    assert output(capsys, EXAMPLE).splitlines() == [
        "agent    share  min  max  limit   marginal cost",
        "a1     350.000  200  350  at max        18.1219",
        "a2     382.419  350  480                18.7548",
        "a3     417.581  410  540                18.7548",
        "",
        "total  1150",
        "cost   7594.5238",
        "price  18.754777",
    ]


def test_breakpoints_and_samples(capsys):
    flags = ["--table", "--monte-carlo", "1e3", "--seed", "4", "--total", "1200"]
    result = json.loads(output(capsys, EXAMPLE, *flags, "--json"))
    assert not {"revision", "missing", "replicator", "stats"} & result.keys()
    assert result["total"] == 1200
    assert result["breakpoints"][0] == {"price": 1000 / 150, "load": 960}
    assert result["monte_carlo"]["samples"] == 1000
    assert result["monte_carlo"]["cost"] > result["cost"]
    text = output(capsys, EXAMPLE, *flags)
    for part in ("best sample", "The best of 1,000 random allocations (seed 4)", "1077.74"):
        assert part in text


def test_every_run_prints_the_same_bytes():
    command = [sys.executable, "-m", "apportion_orchestrator", "solve", EXAMPLE, "--json"]
    command += ["--table", "--monte-carlo", "100"]
    first, second = (
        subprocess.check_output(command, env={**os.environ, "PYTHONHASHSEED": seed})
        for seed in "12"
    )
    assert first == second


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1150", "2000", "total: the limits cannot meet 2000; they allow 960 to 1370"),
        ("1150", "-1", "total: the limits cannot meet -1; they allow 960 to 1370"),
        ("min: 200", "min: 400", "agent 'a1': min (400) is above max (350)"),
        ("a: 1900", "a: -1900", "agent 'a2', cost.a: -1900 is negative, so the cost is not convex"),
        (
            "exponential, a: 1900",
            "piecewise, points: [[0, 0], [1, 5], [2, 6]]",
            "agent 'a2', cost: the cost is not convex: its slope falls from 5 to 1 at w = 1",
        ),
        ("1150", ".nan", "total: must be a finite number, not NaN"),
        ("max: 540", "max: .inf", "agent 'a3', max: must be a finite number, not infinity"),
        ("max: 540", "max: 1e999", "agent 'a3', max: must be a finite number, not infinity"),
        ("id: a3", "id: a1", "agents 1 and 3 are both called 'a1'"),
        ("path", "{edges: [[a1, a2], [a2, a33]]}", "no agent is called 'a33'; did you mean 'a3'?"),
        (
            "path",
            "{edges: [[a1, a2]]}",
            "the graph is in 2 pieces: no path leads from 'a1' to 'a3'",
        ),
        ("total:", "totl:", "unknown key 'totl'; did you mean 'total'?"),
        ("max: 480", "mxa: 480", "agent 'a2': unknown key 'mxa'; did you mean 'max'?"),
        ("rounds:", "round:", "replicator: unknown key 'round'; did you mean 'rounds'?"),
        ("agents:", "agents:\n  - {id: r7}", "agent 'r7': has no max and no cost"),
    ],
)
def test_bad_input_gets_status_2_and_one_message(capsys, tmp_path, old, new, message):
    path = tmp_path / "bad.yaml"
    path.write_text(EXAMPLE.read_text().replace(old, new))
    assert main(["solve", str(path)]) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert err.startswith(f"apportion: {path}")
    assert message in err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--total", "nan"], "the given total: must be a finite number"),
        (["--total", "-1e3"], "cannot meet -1000"),
        (["--topology", "rnig"], "did you mean 'ring'?"),
        (["--monte-carlo", "0"], "--monte-carlo: must be at least 1"),
    ],
)
def test_bad_flags(capsys, flags, message):
    assert main(["solve", str(EXAMPLE), *flags]) == 2
    assert message in capsys.readouterr().err


def test_wide_and_combining_characters_keep_the_columns():
    rows = [["锅炉", "1"], ["Su\u0308d", "2"], ["abcde", "3"]]
    assert format_table(rows, left={0}) == "锅炉   1\nSu\u0308d    2\nabcde  3"


def test_columns_suit_the_size_of_their_numbers():
    assert format_column([1.5, -0.0, None, 1e9]) == ["1.5", "0.0", "-", "1000000000.0"]
    assert format_column([1.25e-12, 3e-12]) == ["1.25e-12", "3e-12"]


def test_all_that_a_cluster_reports(capsys):
    result = Result(
        state="short",
        revision=3,
        total=10.0,
        allocated=12.0,
        cost=7.5,
        price=None,
        unit="kW",
        agents={"a1": Allocation(8.0, "min", 8.0, 8.0, None)},
        missing=["a2", "a3"],
        reserved={"a2": 4.0},
        silent=["a1"],
        repairs=[("a1", "a4")],
        orchestrator="down",
        warnings=["the step 5 diverges"],
        replicator=ReplicatorResult(
            cost=7.0,
            within_limits=False,
            stands=False,
            reason="it breaks a limit of a1",
            rounds=10,
            shares={"a1": 6.0},
        ),
        stats=Stats(messages=48, resent=2, hops=14, seconds=0.02),
    )
    print_result(result, as_json=False)
    out, err = capsys.readouterr()
    assert err == "warning: the step 5 diverges\n"
    assert out.splitlines() == [
        "agent  share (kW)  min  max  limit  marginal cost  replicator",
        "a1              8    8    8  fixed              -           6",
        "",
        "state       over, revision 3; the orchestrator is down",
        "total       10 kW",
        "allocated   12 kW",
        "shortfall   -2 kW (over the total: the limits allow no less)",
        "hint        the minimums do not fit: give `can_stop: true` to agents that may be "
        "switched off",
        "cost        7.5",
        "missing     a2 (4 kW reserved), a3",
        "silent      a1",
        "repairs     a1 linked to a4",
        "replicator  in revision 0, cost 7 after 10 rounds: it breaks a limit of a1",
        "traffic     48 link messages in 0.020 s, 14 hops, 2 resent",
    ]
    print_result(result, as_json=True)
    assert json.loads(capsys.readouterr().out)["replicator"]["shares"] == {"a1": 6.0}
