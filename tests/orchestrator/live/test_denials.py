"""A request that the broker's access rules deny says so without waiting for its timeout."""

import asyncio

import pytest

from apportion.runtime.endpoint import Endpoint
from apportion.runtime.permission import denies_writing
from apportion_broker import find_mosquitto
from apportion_orchestrator.cli import main
from tests.conftest import need
from tests.live import Part
from tests.ports import reserved_port

RULES = "user reader\ntopic read #\nuser writer\ntopic write #\n"
FOR_EVER = "3600"


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    need(find_mosquitto(), "mosquitto")
    folder, port = tmp_path_factory.mktemp("denials"), reserved_port()
    (folder / "acl").write_text(RULES)
    (folder / "conf").write_text(
        f"listener {port} 127.0.0.1\nallow_anonymous true\nuser root\nacl_file acl\n"
    )
    broker = Part([find_mosquitto(), "-c", "conf"], folder / "broker.log", cwd=folder)
    try:
        broker.says(" running")
        yield f"mqtt://127.0.0.1:{port}"
    finally:
        broker.kill()


@pytest.mark.parametrize(
    ("command", "topic"),
    [
        ("set total 4", "total/set"),
        ("set group row max=4", "group/row/set"),
        ("set agent a max=4", "agent/a/set"),
        ("forget a", "guests/set"),
    ],
)
def test_a_denied_request_ends_at_once(url, command, topic, capsys):
    flags = ("--broker", url, "--username", "reader", "--timeout", FOR_EVER)
    assert main([*command.split(), *flags]) == 1
    assert f"deny us writing {topic} in cluster 'default'" in capsys.readouterr().err


def test_one_that_may_be_written_but_not_read_is_not_called_denied(url, capsys):
    flags = ("--broker", url, "--username", "writer", "--timeout", "1")
    assert main(["set", "total", "4", *flags]) == 1
    assert "no answer from the orchestrator in 1 s" in capsys.readouterr().err


def test_an_open_broker_denies_nothing_whether_or_not_it_speaks_mqtt_5(any_broker, caplog):
    endpoint = Endpoint(port=any_broker.port)
    assert not asyncio.run(denies_writing(endpoint, "default", "total/set"))
    assert not caplog.text
