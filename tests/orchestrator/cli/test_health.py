"""`apportion health`, against real parts and against beats that must not pass for life."""

import re
import socket

import pytest

from apportion.protocol.wire.control import Beat
from apportion_broker import find_mosquitto
from apportion_orchestrator.cli import main
from tests.conftest import need
from tests.live import APPORTION, LiveCluster, Part, equal_agents, scenario, wait_for
from tests.ports import reserved_port

BRIEFLY = ("--timeout", "0.5")


def beat(state, **changes):
    return Beat(state=state, incarnation="one", number=1, grace=2).model_dump() | changes


@pytest.fixture
def cluster(mosquitto, tmp_path):
    with LiveCluster(mosquitto, tmp_path) as cluster:
        yield cluster


@pytest.fixture
def health(capsys):
    def run(url, *arguments):
        return main(["health", "--broker", url, *arguments]), *capsys.readouterr()

    return run


@pytest.mark.slow
def test_each_part_is_healthy_only_while_it_runs(any_broker, tmp_path, health):
    url = any_broker.url
    with LiveCluster(any_broker, tmp_path) as cluster:
        cluster.launch(scenario(20, equal_agents("a", "Kessel Süd")))
        cluster.settles(a=10)
        assert health(url) == (0, "the orchestrator is alive\n", "")
        status, _, err = health(url, "--intact")
        assert status == 1
        assert "has one orchestrator" in err
        assert health(url, "a") == (0, "the node of a is alive\n", "")
        assert health(url, "a", "--cluster", "another", *BRIEFLY)[0] == 1

        cluster.nodes["a"].freeze()  # its retained presence goes on saying `online`
        cluster.reaches(missing=["a"])
        status, out, err = health(url, "a", *BRIEFLY)
        assert (status, out) == (1, "")
        assert "no sign of life from the node of a" in err

        assert cluster.orchestrator.stop() == 0
        assert health(url, *BRIEFLY)[0] == 1
        assert health(url, "Kessel Süd") == (0, "the node of Kessel Süd is alive\n", "")


def test_a_retained_beat_does_not_count(cluster, health):
    cluster.recorder.publish("agent/a/beat", beat("online"), retain=True)
    status, _, err = health(cluster.broker.url, "a", *BRIEFLY)
    assert status == 1
    assert "down or cut off" in err


@pytest.mark.parametrize(
    ("payload", "status", "message"),
    [
        (beat("online"), 0, "is alive"),
        (beat("claiming"), 1, "said 'claiming'"),
        (beat("online", v=2), 1, "wire version 2"),
        ("nonsense", 1, "cannot be read"),
    ],
    ids=["online", "claiming", "version", "nonsense"],
)
def test_only_an_online_beat_counts(cluster, payload, status, message):
    check = cluster.start("health", "a", "--timeout", 3)
    wait_for(lambda: cluster.recorder.publish("agent/a/beat", payload) or not check.running)
    assert check.wait() == status
    assert message in check.log


@pytest.mark.slow
def test_it_needs_no_right_but_to_read_that_one_topic(tmp_path, health):
    need(find_mosquitto(), "mosquitto")
    port = reserved_port()
    (tmp_path / "acl").write_text(
        "user node\ntopic readwrite #\nuser check\ntopic read apportion/default/agent/a/beat\n"
    )
    (tmp_path / "conf").write_text(
        f"listener {port} 127.0.0.1\nallow_anonymous true\nuser root\nacl_file acl\n"
    )
    url = f"mqtt://127.0.0.1:{port}"
    broker = Part([find_mosquitto(), "-c", "conf"], tmp_path / "broker.log", cwd=tmp_path)
    command = [*APPORTION, "node", "a", "b", "--broker", url, "--username", "node"]
    nodes = Part(command, tmp_path / "nodes.log")
    try:
        nodes.says("waiting for the orchestrator's plan", times=2)
        assert health(url, "a", "--username", "check")[0] == 0
        status, _, err = health(url, "b", "--username", "check", "--timeout", "2")
        assert status == 1
        assert "(ACL) deny us agent/b/beat" in err
    finally:
        nodes.kill()
        broker.kill()


def test_no_broker_is_named_as_the_cause(health):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        status, _, err = health(f"mqtt://127.0.0.1:{deaf.getsockname()[1]}")
    assert status == 1
    assert "nothing listens there" in err


@pytest.mark.parametrize(
    "arguments", ["a --intact", "a --replica 1", "--replica 1 --feed", "--replica 1 --intact"]
)
def test_checks_of_different_parts_do_not_combine(health, arguments):
    status, _, err = health("mqtt://127.0.0.1:1", *arguments.split())
    assert status == 2
    assert "give no ID" in err


@pytest.mark.slow
def test_three_orchestrators_are_heard_through_whichever_server_works(cluster, health):
    with socket.socket() as dead, socket.create_server(("127.0.0.1", 0)) as frozen:
        dead.bind(("127.0.0.1", 0))
        ports = (dead.getsockname()[1], frozen.getsockname()[1], cluster.broker.port)
        urls = ",".join(f"mqtt://127.0.0.1:{port}" for port in ports)
        document = scenario(10, equal_agents("a"), orchestrators=3, grace=10)
        first = cluster.orchestrate(document, "--replica", 1)
        assert health(urls, "--replica", "1", "--timeout", "60") == (0, "replica 1 is alive\n", "")
        assert health(urls, "--replica", "2", *BRIEFLY)[0] == 1
        status, out, err = health(urls, "--timeout", "3")
        assert (status, out) == (1, "redundancy: lost: none acts; replicas 2 and 3 are not heard\n")
        assert "there is no majority" in err

        cluster.node("a")
        replicas = [first, *(cluster.orchestrate(None, "--replica", k) for k in (2, 3))]
        status, out, _ = health(urls, "--intact", "--timeout", "60")
        assert status == 0
        acting = int(re.search(r"redundancy: intact: replica (\d) acts", out)[1])
        assert "redundancy: intact" in health(cluster.broker.url)[1]
        assert health(urls, "a")[0] == 0

        replicas[acting - 1].kill()
        status, out, _ = health(urls, "--timeout", "60")
        assert status == 0
        assert re.search(rf"lost: replica [^{acting}] acts; replica {acting} is not heard", out)
        assert health(urls, "--intact", "--timeout", "1.5")[0] == 1
