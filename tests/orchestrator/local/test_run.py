"""`apportion run` with a broker of its own: its answers, and how it shows them."""

import contextlib
import json
import os
import pty
import re

import pytest

import apportion
from apportion_orchestrator.local import cluster
from tests.cases import EXAMPLES, assert_answer, known_cases
from tests.runs import SMALL, Run, variant


def assert_optimal(result, path):
    reference = apportion.solve(apportion.load(path))
    shares = {name: agent.share for name, agent in reference.agents.items()}
    answer = {"agents": len(shares), "total": reference.total, "cost": reference.cost}
    assert_answer(result, answer | {"shares": shares})


@pytest.mark.slow
def test_a_site_settles_on_the_answer_of_solve(tmp_path):
    path = EXAMPLES / "chargers.yaml"
    with Run(tmp_path, path, "--json", "--total", "45", "--topology", "star") as run:
        result = run.result()
    central = apportion.solve(apportion.load(path, total=45)).to_dict()
    for entry in central["agents"].values():
        entry |= {"draw": None, "wants": None}  # a cluster says that its devices told it nothing
    assert {key: result[key] for key in central} == central
    assert [agent["share"] for agent in result["agents"].values()] == [16, 7, 7, 0, 15]


@pytest.mark.slow
@pytest.mark.parametrize(("path", "answer"), known_cases())
def test_known_cases_give_their_answers(tmp_path, path, answer):
    with Run(tmp_path, path, "--json") as run:
        assert_answer(run.result(), answer)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "broker_kind"),
    [
        ("paper-quadratic-6", "mosquitto"),
        ("paper-quadratic-6", "nats"),
        ("paper-exponential-3", "mosquitto"),
        ("paper-exponential-3", "nats"),
        ("paper-exponential-6", "nats"),
        ("paper-quadratic-3", "nats"),
    ],
    indirect=["broker_kind"],
)
def test_the_papers_examples_reach_the_optimum(tmp_path, name, broker_kind):
    path = EXAMPLES / f"{name}.yaml"
    with Run(tmp_path, path, "--json", kind=broker_kind) as run:
        result = run.result()
    assert_optimal(result, path)
    if result["replicator"]["within_limits"]:
        shares = {name: agent["share"] for name, agent in result["agents"].items()}
        assert result["replicator"]["shares"] == pytest.approx(shares, abs=1e-6 * result["total"])


def test_packed_agents_reach_the_optimum(tmp_path):
    with Run(tmp_path, SMALL, "--json", "--processes", "2") as run:
        assert_optimal(run.result(), SMALL)


@pytest.mark.slow
def test_a_single_agent_takes_the_total(tmp_path):
    agent = {"id": "only", "max": 10, "cost": {"kind": "polynomial", "c2": 2}}
    with Run(tmp_path, variant(tmp_path, total=4, agents=[agent]), "--json") as run:
        result = run.result()
    assert_answer(result, {"agents": 1, "total": 4, "cost": 32, "shares": {"only": 4}})
    assert result["stats"]["messages"] == 0


def test_the_table_names_the_limit_and_why_the_replicator_fell(tmp_path):
    path = tmp_path / "named.yaml"
    path.write_text(SMALL.read_text().replace("id: a1", "id: Kessel Süd"), encoding="utf-8")
    with Run(tmp_path, path) as run:
        out, err = run.finish()
    header, first, second = (re.split(r"\s{2,}", line) for line in out.splitlines()[:3])
    assert header[:6] == ["agent", "share", "min", "max", "limit", "marginal cost"]
    assert first[:5] == ["Kessel Süd", "350.000", "200", "350", "at max"]
    assert second[:5] == ["a2", "382.419", "350", "480", "18.7548"]
    assert re.search(r"^cost +7594\.52", out, re.MULTILINE)
    assert re.search(r"^price +18\.75", out, re.MULTILINE)
    assert re.search(
        r"7593\.4.*the max of Kessel Süd binds, so consensus moved its equilibrium", out
    )
    assert err == ""  # no progress in a pipe


@pytest.mark.slow
def test_a_terminal_shows_progress_and_is_left_clean(tmp_path):
    screen, terminal = pty.openpty()
    shown = b""
    with Run(tmp_path, SMALL, "--json", stderr=terminal) as run:
        os.close(terminal)
        with os.fdopen(screen, "rb", buffering=0) as reader, contextlib.suppress(OSError):
            while chunk := reader.read(4096):
                shown += chunk
        out, _ = run.finish()
    assert json.loads(out)["state"] == "settled"
    assert b"0 of 3 nodes are up" in shown
    assert b"\n" not in shown
    assert shown.endswith(b"\r\x1b[K")


@pytest.mark.slow
def test_a_diverging_step_is_named_and_the_answer_is_exact(tmp_path):
    path = variant(tmp_path, replicator={"step": 7.5, "rounds": 50})
    with Run(tmp_path, path, "--json") as run:
        out, err = run.finish()
    assert err.startswith("warning: the replicator diverges with step 7.5")
    assert_optimal(json.loads(out), path)


@pytest.mark.slow
@pytest.mark.parametrize("total", ["959", "1371"])
def test_a_total_beyond_the_limits_is_bad_input(tmp_path, total):
    with Run(tmp_path, SMALL, "--total", total) as run:
        (line,) = run.complaint(status=2).splitlines()
    assert re.search(rf"{total}.*960.*1370", line)


def test_agents_that_crowd_a_core_get_more_grace(tmp_path, monkeypatch):
    def grace(count):
        agents = [{"id": f"g{k}", "max": 2, "cost": {"kind": "polynomial"}} for k in range(count)]
        scenario = apportion.load(variant(tmp_path, total=count, agents=agents, grace=5))
        return cluster.with_longer_grace(scenario).grace

    monkeypatch.setattr(cluster, "cores", lambda: 2)
    assert grace(100) > grace(6) == 5
