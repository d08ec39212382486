"""The processes of `apportion run`, and what is left of them however the run ends."""

import contextlib
import os
import signal
from pathlib import Path

import pytest

from tests.live import open_files, wait_for
from tests.runs import ENDLESS, Run, needs_proc, variant

pytestmark = needs_proc


def wakings(pid):
    """How often a process has gone to sleep and been woken, as by a message."""
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition("\nvoluntary_ctxt_switches:")[2].split()[0])


def connections(pid):
    """How many TCP connections a process holds."""
    rows = Path(f"/proc/{pid}/net/tcp").read_text().splitlines()[1:]
    sockets = {f"socket:[{row.split()[9]}]" for row in rows}
    return len(sockets & open_files(pid))


@contextlib.contextmanager
def negotiating(folder, *arguments, processes=3, **options):
    """A run of three agents that is in mid-negotiation, and stays there."""
    with Run(folder, variant(folder, replicator=ENDLESS), *arguments, **options) as run:
        wait_for(lambda: len(run.nodes()) == processes)
        await_messages(run)
        yield run


def await_messages(run):
    pid = run.nodes()["a1"]
    before = wakings(pid)
    wait_for(lambda: wakings(pid) > before + 150)


@pytest.mark.slow
def test_each_agent_has_a_process_and_ctrl_c_ends_them_all(tmp_path, broker_kind):
    with negotiating(tmp_path, kind=broker_kind) as run:
        held = {name: connections(pid) for name, pid in run.nodes().items()}
        assert held == {"a1": 1, "a2": 1, "a3": 1}
        assert run.descendants()[run.broker()].startswith(broker_kind)
        os.killpg(run.pid, signal.SIGINT)
        assert run.complaint() == "apportion: interrupted by Ctrl-C; all processes were stopped\n"


@pytest.mark.slow
def test_packed_agents_keep_a_connection_each_and_a_crash_counts_them(tmp_path):
    with negotiating(tmp_path, "--processes", "2", processes=2) as run:
        assert sorted(map(connections, run.nodes().values())) == [1, 2]
        os.kill(run.nodes()["a1"], signal.SIGKILL)
        assert "the node of a1 and 1 more" in run.complaint()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("send", "name"), [(os.kill, "SIGTERM"), (os.killpg, "SIGTERM"), (os.killpg, "SIGQUIT")]
)
def test_a_signal_is_named(tmp_path, send, name):
    with negotiating(tmp_path) as run:
        send(run.pid, signal.Signals[name])
        assert f"interrupted by {name}" in run.complaint()


@pytest.mark.slow
def test_under_nohup_it_outlives_the_terminal(tmp_path):
    with negotiating(tmp_path, prefix=["nohup"]) as run:
        os.killpg(run.pid, signal.SIGHUP)
        await_messages(run)
        run.process.terminate()
        assert "interrupted by SIGTERM" in run.complaint()


@pytest.mark.slow
def test_a_killed_node_is_named(tmp_path):
    with negotiating(tmp_path) as run:
        pid = run.nodes()["a2"]
        os.kill(pid, signal.SIGKILL)
        assert f"the node of a2 (process {pid}) was killed by signal 9" in run.complaint()


@pytest.mark.slow
def test_a_killed_broker_is_named(tmp_path, broker_kind):
    with negotiating(tmp_path, kind=broker_kind) as run:
        os.kill(run.broker(), signal.SIGKILL)
        assert f"the broker ({broker_kind}) was killed by signal 9" in run.complaint()


def test_a_killed_run_takes_its_processes_and_files_along(tmp_path, broker_kind):
    with negotiating(tmp_path, kind=broker_kind) as run:
        run.process.kill()
        wait_for(lambda: not run.descendants())
        assert run.finish(-signal.SIGKILL) == ("", "")


@pytest.mark.slow
def test_a_timeout_says_how_far_the_run_came(tmp_path):
    with Run(tmp_path, variant(tmp_path, replicator=ENDLESS), "--timeout", "1") as run:
        complaint = run.complaint()
    assert "not settled after 1 s (--timeout)" in complaint
    assert "10,000,000 rounds" in complaint or "of 3 nodes are up" in complaint


@pytest.mark.slow
@needs_proc
def test_the_rig_sees_a_commands_processes_and_files(tmp_path):
    with Run(tmp_path, variant(tmp_path, replicator=ENDLESS)) as run:
        wait_for(lambda: len(run.nodes()) == 3)
        assert run.descendants()[run.broker()].startswith(("mosquitto", "nats"))
        assert list(run.folder.iterdir())
