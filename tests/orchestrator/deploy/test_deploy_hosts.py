"""A deployed cluster whose parts each have a host of their own, on a network with faults."""

import socket
import subprocess
import time
from pathlib import Path

import pytest

import apportion
from apportion_orchestrator.deploy.deployment import Options, deploy
from tests.deployments import Machines
from tests.live import PATIENCE_S, Recorder, wait_for
from tests.namespaces import Network, tool

pytestmark = pytest.mark.docker

EXAMPLE = Path(__file__).parents[3] / "examples" / "paper-exponential-3.yaml"
FOLDERS = ("broker", "orchestrator", "observer", "agents/a1", "agents/a2", "agents/a3")
PORT = 18883
HOUR = 3600


@pytest.fixture
def network():
    with Network() as network:
        yield network


@pytest.fixture
def hosts(network):
    return {folder: network.host(folder.rpartition("/")[2]) for folder in FOLDERS}


@pytest.fixture
def machines(hosts, tmp_path):
    with Machines(tmp_path / "out", tmp_path) as machines:
        yield machines


def optimum(scenario):
    return {name: each.share for name, each in apportion.solve(scenario).agents.items()}


def clock(hours):
    """The variables that set a process's calendar off. `faketime` itself would stay its parent."""
    library = subprocess.check_output([tool("faketime"), "-f", "+0", "printenv", "LD_PRELOAD"])
    return {
        "LD_PRELOAD": library.decode().strip(),
        "FAKETIME": f"{hours * HOUR:+d}",
        "FAKETIME_DONT_FAKE_MONOTONIC": "1",
        "FAKETIME_DISABLE_SHM": "1",
    }


def holds(recorder, shares):
    wait_for(
        lambda: recorder.shares == pytest.approx(shares, rel=1e-9),
        lambda: f"{shares}, not {recorder.shares}",
    )


def test_a_host_that_is_cut_off_falls_back_first_though_clocks_disagree(network, hosts, machines):
    whole = apportion.load(EXAMPLE, total=1100)
    *others, lost = whole.agents
    lost = lost.model_copy(update={"fallback": 300.0})
    whole = whole.model_copy(update={"agents": (*others, lost), "grace": 4.0})
    rest = whole.model_copy(update={"agents": tuple(others), "total": whole.total - lost.fallback})
    deploy(whole, machines.out, Options(host=hosts["broker"].address, port=PORT))

    # Those that are behind also meet certificates and a revocation list from their future.
    offsets = {"broker": -7, "orchestrator": 5, "agents/a1": -13, "agents/a2": 11, "agents/a3": -3}
    parts = {
        folder: machines.start(folder, hosts[folder], **clock(hours))
        for folder, hours in offsets.items()
    }
    assert machines.settled_shares(hosts["observer"]) == pytest.approx(optimum(whole), rel=1e-9)
    for folder, hours in offsets.items():
        logged = time.mktime(time.strptime(parts[folder].log[:19], "%Y-%m-%d %H:%M:%S"))
        assert logged - time.time() == pytest.approx(hours * HOUR, abs=1.5 * HOUR)
    for folder in FOLDERS[1:]:
        assert f"New connection from {hosts[folder].address}" in parts["broker"].log

    before, log_at_first_raise = optimum(whole), []

    class Readback(Recorder):
        def _account(self, message):
            super()._account(message)
            raised = any(self.shares.get(a.id, 0) > before[a.id] + 1e-6 for a in others)
            if raised and not log_at_first_raise:
                log_at_first_raise.append(parts["agents/a3"].log)

    seen = hosts["observer"].call(
        machines.recorder, "observer", hosts["broker"].address, PORT, kind=Readback
    )
    holds(seen, before)
    mark = len(parts["agents/a3"].log)
    network.sever(hosts["agents/a3"])
    holds(seen, {**optimum(rest), lost.id: lost.fallback})
    wait_for(lambda: log_at_first_raise)
    assert "takes its fallback" in log_at_first_raise[0][mark:]
    wait_for(lambda: seen.json("status")["missing"] == [lost.id])

    network.heal(hosts["agents/a3"])
    holds(seen, before)
    assert machines.settled_shares(hosts["observer"]) == pytest.approx(before, rel=1e-9)


def test_it_settles_with_50_ms_of_delay_and_5_percent_loss(network, hosts, machines):
    scenario, broker = apportion.load(EXAMPLE), hosts["broker"]
    scenario = scenario.model_copy(
        update={"replicator": scenario.replicator.model_copy(update={"rounds": 10})}
    )
    deploy(scenario, machines.out, Options(host=broker.address, port=PORT))
    network.delay(broker, 50)  # every packet of the cluster goes over the broker's cable
    broker.lose(5)
    for folder in FOLDERS:
        if folder != "observer":
            machines.start(folder, hosts[folder])

    seen = hosts["observer"].call(machines.recorder, "observer", broker.address, PORT)
    holds(seen, optimum(scenario))
    assert machines.settled_shares(hosts["observer"]) == pytest.approx(optimum(scenario), rel=1e-9)

    def round_trip():
        began = time.monotonic()
        socket.create_connection((broker.address, PORT), PATIENCE_S).close()
        return time.monotonic() - began

    assert hosts["observer"].call(round_trip) >= 0.099  # the faults were real
    assert broker.lost > 0
