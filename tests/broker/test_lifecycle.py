"""Choosing, starting and ending a broker, and what is said when that fails."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import pytest

from apportion.model.errors import ClusterError, InputError
from apportion_broker import Broker, listener, programs
from tests.broker.clients import retained
from tests.live import is_running, open_files, wait_for

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")


@pytest.fixture
def temporary(tmp_path, monkeypatch):
    """The folder that takes all temporary files."""
    folder = tmp_path / 'temporary "files" $x'
    folder.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.setenv("TMPDIR", str(folder))
    return folder


@pytest.fixture
def taken_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        yield server.getsockname()[1]


@pytest.fixture
def broken_mosquitto(tmp_path, monkeypatch):
    program = tmp_path / "mosquitto"
    program.write_text("#!/bin/sh\necho 'Error: too old' >&2\nexit 3\n")
    program.chmod(0o755)
    monkeypatch.setattr(programs, "find_mosquitto", lambda: program)


def listening_addresses(pid):
    sockets = open_files(pid)
    tables = Path(f"/proc/{pid}/net").glob("tcp*")
    rows = [line.split() for table in tables for line in table.read_text().splitlines()[1:]]
    return {
        row[1].partition(":")[0]
        for row in rows
        if row[3] == "0A" and f"socket:[{row[9]}]" in sockets
    }


def test_auto_prefers_mosquitto_and_obeys_the_variable(mosquitto, monkeypatch):
    assert Broker().kind == "mosquitto"
    monkeypatch.setenv("APPORTION_BROKER_KIND", "nats")
    assert (Broker().kind, Broker("mosquitto").kind) == ("nats", "mosquitto")
    monkeypatch.setenv("APPORTION_BROKER_KIND", "rabbit")
    with pytest.raises(InputError, match=r"APPORTION_BROKER_KIND.*rabbit"):
        Broker()


def test_without_mosquitto_auto_is_nats_even_with_an_empty_path(monkeypatch):
    monkeypatch.setattr(programs, "find_mosquitto", lambda: None)
    monkeypatch.setenv("PATH", "")
    with Broker() as broker:
        assert (broker.kind, retained(broker)) == ("nats", {})
    with pytest.raises(ClusterError, match="install Mosquitto"):
        Broker("mosquitto")


def test_a_broker_that_fails_to_start_is_quoted(broken_mosquitto, temporary):
    with pytest.raises(ClusterError, match=r"(?s)exited with status 3.*too old"):
        Broker("mosquitto").start()
    assert list(temporary.iterdir()) == []


def test_auto_turns_to_nats_when_mosquitto_fails(broken_mosquitto, caplog):
    with Broker() as broker:
        assert (broker.kind, retained(broker)) == ("nats", {})
    assert "too old" in caplog.text


@linux_only
def test_it_listens_on_loopback_only_and_is_out_of_reach_of_the_terminal(any_broker):
    loopback = f"{int.from_bytes(socket.inet_aton('127.0.0.1'), sys.byteorder):08X}"
    assert listening_addresses(any_broker.pid) == {loopback}
    assert any_broker.url == f"mqtt://127.0.0.1:{any_broker.port}"
    assert os.getsid(any_broker.pid) == any_broker.pid


@pytest.mark.parametrize("frozen", [False, True])
def test_no_process_or_file_is_left(broker_kind, temporary, frozen):
    with Broker(broker_kind) as broker:
        assert len(list(temporary.iterdir())) == 1
        if frozen:
            os.kill(broker.pid, signal.SIGSTOP)
    assert broker.poll() in (0, 1, -signal.SIGTERM)  # NATS 2.9 answers SIGTERM with 1
    assert list(temporary.iterdir()) == []
    broker.stop()


@linux_only
def test_it_outlives_a_fork_of_its_parent_but_not_the_parent(broker_kind, temporary):
    code = (
        "import os, sys; from apportion_broker import Broker\n"
        f"with Broker({broker_kind!r}) as broker:\n"
        "    if os.fork() == 0: sys.exit()\n"
        "    os.wait(); broker.check(); print(broker.pid, flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as parent:
        pid = int(parent.stdout.readline())
        assert is_running(pid)
        assert len(list(temporary.iterdir())) == 1
        parent.kill()
        wait_for(lambda: not is_running(pid))


def test_a_death_is_reported_with_the_log(any_broker):
    any_broker.check()
    any_broker.kill()
    assert any_broker.poll() == -signal.SIGKILL
    with pytest.raises(ClusterError, match="killed by signal 9; its log ends") as caught:
        any_broker.check()
    assert any_broker.log_tail(1) in str(caught.value)


def test_a_port_in_use_is_named(broker_kind, taken_port):
    with pytest.raises(ClusterError, match=f"{taken_port}: the port is in use"):
        Broker(broker_kind, port=taken_port).start()


@linux_only
def test_a_free_port_stays_reserved_for_a_server():
    with contextlib.ExitStack() as until:
        address = ("127.0.0.1", listener.reserve(listener.resolve("127.0.0.1", 0), until).port)
        socket.create_server(address).close()
        with socket.socket() as other, pytest.raises(OSError, match="in use"):
            other.bind(address)


def test_a_free_port_lost_to_another_broker_is_replaced(any_broker, monkeypatch):
    lost = [any_broker.port]
    monkeypatch.setattr(
        "apportion_broker.broker.reserve",
        lambda at, until: replace(at, port=lost.pop()) if lost else listener.reserve(at, until),
    )
    with Broker(any_broker.kind) as broker:
        assert not lost
        assert broker.port != any_broker.port
        assert retained(broker) == {}


@pytest.mark.parametrize("host", ["", "127.0.0.1\nlistener 1", '127.0.0.1" }', "a b", "$HOME"])
def test_a_host_cannot_carry_configuration(host):
    with pytest.raises(InputError, match="not a host name"):
        Broker(host=host)


def test_a_state_folder_must_be_a_folder_and_serves_one_broker(broker_kind, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="file: it is not a folder"):
        Broker(broker_kind, state=tmp_path / "file").start()
    with Broker(broker_kind, state=tmp_path), pytest.raises(ClusterError, match="another broker"):
        Broker(broker_kind, state=tmp_path).start()


def test_every_interface_is_not_loopback_but_is_reached_through_it():
    broker = Broker(host="0.0.0.0", port=9)  # never started
    assert (broker.on_loopback, broker.url) == (False, "mqtt://127.0.0.1:9")
