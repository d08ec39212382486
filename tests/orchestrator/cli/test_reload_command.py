"""`apportion reload` and SIGHUP, on a real broker."""

import signal

import pytest

from tests.live import STEADY_GRACE_S, LiveCluster, equal_agents, scenario

pytestmark = pytest.mark.slow


@pytest.fixture
def live(mosquitto, tmp_path):
    with LiveCluster(mosquitto, tmp_path) as cluster:
        yield cluster


def test_edits_are_taken_up_and_a_bad_one_is_refused(live):
    def document(high, unit="A"):
        agents = [*equal_agents("a"), *equal_agents("b", high=high)]
        return scenario(99, agents, grace=STEADY_GRACE_S, unit=unit)

    live.node("a", "b")
    orchestrator = live.orchestrate(document(100), "--total", "20", "--home-assistant")
    live.settles(a=10, b=10)

    live.write("scenario.json", document(4))
    assert live.run("reload").returncode == 0
    live.settles(a=16, b=4)

    live.write("scenario.json", document("many"))
    refused = live.run("reload")
    assert refused.returncode == 2
    assert "scenario.json" in refused.stderr
    assert "max" in refused.stderr
    orchestrator.says("refused a reload")

    live.write("scenario.json", document(6, "kW"))
    orchestrator.process.send_signal(signal.SIGHUP)
    live.settles(a=14, b=6)
    assert "no longer announcing" not in orchestrator.log
