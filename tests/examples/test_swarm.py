"""examples/swarm, started with its one command."""

import signal
import sys
from pathlib import Path

import pytest

from tests.browser import Served
from tests.live import Part, is_running, wait_for
from tests.releases import ROOT

pytestmark = pytest.mark.slow

RUN = (sys.executable, ROOT / "examples" / "swarm" / "run.py")


def children_of(pid):
    return Path(f"/proc/{pid}/task/{pid}/children").read_text().split()


def test_a_dozen_robots_trade_and_ctrl_c_ends_every_part(tmp_path):
    swarm = Part([*RUN, "--port", 0], tmp_path / "swarm.log")
    try:
        dashboard = Served.by(swarm)
        first = dashboard.measures(members=12, allocated=pytest.approx(120, rel=0.05))

        def trades():
            found = dashboard.metrics()
            if not found.get("state", {}).get("trading") or found["members"] < 12:
                return False
            shares = found["agent_share"].values()
            return found["links"] != first["links"] and max(shares) - min(shares) > 1

        wait_for(trades, "links to change, and load to move")
        parts = children_of(swarm.process.pid)
        assert len(parts) == 15
    finally:
        swarm.process.send_signal(signal.SIGINT)
        status = swarm.wait()
        print(swarm.log)
    assert status == 0
    assert not any(map(is_running, parts))
    assert "Traceback" not in swarm.log
