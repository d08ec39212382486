"""What the other tests rely on: their tiers, their ports, and the end of their processes."""

import contextlib
import os
import re
import socket
import subprocess
import sys

import pytest

from tests.broker.test_lifecycle import linux_only
from tests.images import ROOT, built_images
from tests.live import is_running, wait_for
from tests.ports import reserved_port
from tests.tiers import TIERS


def test_ci_runs_every_tier_but_the_soak():
    targets = (ROOT / ".ci/run").read_text().splitlines()[-1].split()[1:]
    plan = subprocess.check_output(["make", "--dry-run", *targets], cwd=ROOT, text=True)
    assert sorted(re.findall(r"--tier (\w+)", plan)) == sorted(set(TIERS) - {"soak"})


def test_a_test_outside_its_tier_gets_no_docker():
    with pytest.raises(pytest.fail.Exception, match=r"mark\.docker"):
        built_images()


@linux_only
def test_reserved_ports_are_taken_until_a_server_asks_and_after_it_has_gone():
    first = reserved_port(3)
    for address in [("127.0.0.1", first + k) for k in range(3)] * 2:
        with socket.socket() as other, pytest.raises(OSError, match="in use"):
            other.bind(address)
        with pytest.raises(ConnectionRefusedError):
            socket.create_connection(address)
        socket.create_server(address).close()


@linux_only
def test_a_frozen_part_is_outside_the_runs_process_group_and_ends_with_the_run(tmp_path):
    code = (
        "import pathlib, sys; from tests.live import is_running, Part\n"
        "part = Part(['sleep', 600], pathlib.Path(sys.argv[1])); part.freeze()\n"
        "print(part.process.pid, flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    command = [sys.executable, "-c", code, tmp_path / "log"]
    with subprocess.Popen(command, cwd=ROOT, **pipes) as run, contextlib.ExitStack() as stack:
        stack.callback(run.kill)
        pid = int(run.stdout.readline())
        assert os.getpgid(pid) != os.getpgid(run.pid)
    wait_for(lambda: not is_running(pid), "the part to end")
