"""The dashboard as a command and over HTTP."""

import json
import os
import re
import signal
import socket
import subprocess
import sys

import pytest

from apportion_broker import Broker
from apportion_orchestrator.cli import main
from apportion_orchestrator.cli.options import plot as plot_option
from apportion_orchestrator.views.dashboard.guard import Guard
from tests.browser import MARKUP, Served, serve
from tests.live import LiveCluster, agent, equal_agents, scenario, shares_of
from tests.runs import Run, needs_proc

QUOTED = 'Süd "2" \\n'
AGENTS = [agent(MARKUP, high=6), agent(QUOTED, hard_max=150), agent("never", fallback=2)]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """Two members and a missing agent. Each test leaves it as it was."""
    with Broker() as broker, LiveCluster(broker, tmp_path_factory.mktemp("live")) as cluster:
        cluster.launch(scenario(30, AGENTS), [MARKUP, QUOTED])
        yield cluster


@pytest.fixture(scope="module")
def dashboard(cluster):
    return serve(cluster, "--control", "--allow-host", "Plant.example")


def test_metrics(dashboard):
    states = {"waiting": 0, "negotiating": 0, "trading": 0, "settled": 1, "short": 0}
    shares = {MARKUP: 6, QUOTED: 22, "never": 2}
    found = dashboard.measures(state=states, agent_share=pytest.approx(shares), orchestrator_up=1)
    assert found["agent_missing"] == {MARKUP: 0, QUOTED: 0, "never": 1}
    assert found["agent_max"] == {MARKUP: 6, QUOTED: 100}
    assert (found["members"], found["missing_agents"], found["stale"]) == (2, 1, 0)
    figures = [found[name] for name in ("target", "allocated", "cost", "price")]
    assert figures == pytest.approx([30, 30, 6**2 + 22**2, 2 * 22])
    assert found["revision"] >= 1
    assert found["settle_seconds"] > 0


def test_a_dropped_message_is_counted(cluster, dashboard):
    before = dashboard.measures(stale=0)["dropped_messages"]
    cluster.recorder.publish("agent/never/report", "nonsense")
    status = cluster.reaches(dropped=before + 1)
    assert dashboard.measures(dropped_messages=status["dropped"])


def test_a_page_is_sent_only_what_it_lacks(dashboard):
    dashboard.measures(missing_agents=1)
    first = json.loads(dashboard.ask("/page/state").text)
    held = [tag for tag in first["tags"] if tag.startswith("graph")]
    second = json.loads(dashboard.ask(f"/page/state?held={held[0]}").text)
    assert first["parts"].keys() - second["parts"].keys() == {"graph"}


def test_a_range_that_the_page_does_not_offer_is_refused(dashboard):
    assert dashboard.ask("/page/state?range=604800&find=%3Cb%3E").status == 200
    for span in ("1", "nan", "9" * 5000, ""):
        answer = dashboard.ask(f"/page/state?range={span}")
        assert answer.status == 400 and "one of 300, 3600" in answer.text


def test_control_takes_a_change_from_its_own_origin_or_from_no_browser(dashboard):
    own = {"Origin": dashboard.url.rstrip("/"), "Sec-Fetch-Site": "same-origin"}
    assert dashboard.post({"total": 40}, own).status == 200
    dashboard.measures(target=40, allocated=pytest.approx(40))
    assert json.loads(dashboard.post({"total": 30}).text) == {"ok": True, "error": None}
    dashboard.measures(target=30, allocated=pytest.approx(30))


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Origin": "http://other.example"}, 403),
        ({"Origin": "http://127.0.0.1:1"}, 403),
        ({"Origin": "null"}, 403),
        ({"Sec-Fetch-Site": "same-site"}, 403),
        ({"Host": "other.example", "Origin": "http://other.example"}, 403),
        ({"Content-Type": "text/plain"}, 415),
    ],
    ids=str,
)
def test_control_refuses_other_origins_and_hosts(cluster, dashboard, headers, status):
    since = len(cluster.recorder.messages)
    assert dashboard.post({"total": 1}, headers).status == status
    assert cluster.recorder.payloads("total/set", since) == []


@pytest.mark.parametrize(
    ("change", "status", "reason"),
    [
        (b"\xff{", 400, "no JSON object"),
        ([1], 400, "no JSON object"),
        ({}, 400, '{"total": X}'),
        ({"total": "many"}, 400, "total"),
        (b'{"total": NaN}', 400, "total"),
        ({"total": 1, "max": 2}, 400, "max"),
        ({"agent": QUOTED}, 400, "a min, a max or both"),
        ({"agent": "", "max": 1}, 400, "empty"),
        ({"agent": QUOTED, "min": 200}, 400, "refused the change"),
        ({"agent": QUOTED, "max": 1000}, 400, "above the hard_max of 150"),
        ({"agent": "x" * 5000}, 413, "at most"),
    ],
    ids=lambda value: ascii(value)[:24],
)
def test_a_bad_change_is_explained(dashboard, change, status, reason):
    dashboard.measures(members=2)
    answer = dashboard.post(change)
    assert answer.status == status
    assert reason in json.loads(answer.text)["error"]


@pytest.mark.slow
def test_by_default_it_is_read_only_and_answers_only_to_its_own_names(cluster):
    dashboard = serve(cluster)
    assert dashboard.post({"total": 1}).status == 403
    for path in ("/", "/metrics", "/page/state"):
        assert dashboard.ask(path, headers={"Host": "plant.example"}).status == 403
        assert dashboard.ask(path, headers={"Host": "localhost:9"}).status == 200
    assert "script-src 'self';" in dashboard.ask("/").headers["Content-Security-Policy"]
    assert dashboard.ask("/page/..%2Fserver.py").status == 404
    with socket.create_connection(("127.0.0.1", dashboard.port)) as client:
        client.sendall(b"no HTTP\r\n\r\n")
        assert b" 400 " in client.recv(100)
    assert dashboard.part.stop() == 0
    assert "Traceback" not in dashboard.part.log


def test_an_allowed_name_is_served(dashboard):
    assert dashboard.ask("/", headers={"Host": "plant.EXAMPLE:443"}).status == 200


@pytest.mark.parametrize(
    ("host", "on_loopback", "off_loopback"),
    [
        ("[::1]:8080", True, True),
        ("192.0.2.7:8080", False, True),
        ("localhost.other.example", False, False),
        ("other.example@localhost", False, False),
        ("", False, False),
    ],
)
def test_which_hosts_are_expected(host, on_loopback, off_loopback):
    for loopback, served in ((True, on_loopback), (False, off_loopback)):
        assert (Guard([], on_loopback=loopback).refusal("GET", {"Host": host}) is None) == served


@pytest.mark.slow
def test_a_taken_port_is_explained(cluster, dashboard):
    done = cluster.run("dashboard", "--port", dashboard.port)
    assert done.returncode == 2
    assert "already in use; choose another --port" in done.stderr


def test_without_the_extra_the_message_gives_the_install_command(cluster, monkeypatch, capsys):
    monkeypatch.setattr(plot_option, "find_spec", lambda _: None)
    path = str(cluster.folder / "scenario.json")
    for command in (["dashboard"], ["run", path, "--dashboard"]):
        assert main([*command, "--port", "0", "--broker", cluster.broker.url]) == 2
        assert "pip install '.[ui]'" in capsys.readouterr().err


def test_the_options_of_the_dashboard_need_it(capsys):
    assert main(["run", "any.yaml", "--control"]) == 2
    assert "go with --dashboard" in capsys.readouterr().err


@pytest.mark.slow
@needs_proc
def test_run_keeps_the_cluster_up_through_a_loss_until_ctrl_c(tmp_path):
    path = tmp_path / "scenario.json"
    path.write_text(json.dumps(scenario(30, equal_agents("a", "b"), grace=20)))
    with Run(tmp_path, path, "--json", "--dashboard", "--port", "0", "--control") as run:
        told = next(line for line in run.process.stderr if "until Ctrl-C" in line)
        dashboard = Served(int(re.search(r":(\d+)/", told)[1]))
        assert dashboard.post({"agent": "a", "max": 5}).status == 200
        dashboard.measures(agent_share=pytest.approx({"a": 5, "b": 25}))

        os.kill(run.nodes()["b"], signal.SIGKILL)
        assert any("was killed by signal 9" in line for line in run.process.stderr)
        dashboard.measures(silent_agents=1, orchestrator_up=1)

        run.process.send_signal(signal.SIGINT)
        out, _ = run.finish()
    assert shares_of(json.loads(out)) == pytest.approx({"a": 15, "b": 15})


def test_a_node_loads_nothing_of_the_dashboard():
    code = (
        "import sys, apportion_node.api.drivers, apportion_orchestrator.cli as cli;"
        "cli.build_parser(); print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "apportion_node.node" in loaded
    assert [name for name in loaded if "aiohttp" in name or ".views" in name] == []
