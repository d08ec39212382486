"""A live cluster on a broker that, like RabbitMQ, sends a wildcard nothing that is retained."""

import pytest

from tests.live import LiveCluster, equal_agents, scenario, shares_of
from tests.orchestrator.local.test_run import assert_optimal
from tests.quirks import QuirkyBroker
from tests.runs import SMALL, Run, retained

pytestmark = pytest.mark.slow


@pytest.fixture
def withholding(mosquitto):
    with QuirkyBroker(mosquitto, wildcards_get_retained=False) as broker:
        yield broker


@pytest.mark.parametrize("lease", ["broker", "orchestrator"])
def test_a_cluster_settles_and_can_be_seen_and_changed(withholding, tmp_path, lease):
    with LiveCluster(withholding, tmp_path) as cluster:
        cluster.launch(scenario(30, equal_agents(*"abc"), lease=lease, grace=10), "abc")
        cluster.settles(a=10, b=10, c=10)
        status = cluster.status()
        assert (status["state"], shares_of(status)) == ("settled", {"a": 10, "b": 10, "c": 10})
        assert cluster.run("health", "a").returncode == 0

        assert cluster.run("set", "total", 15).returncode == 0
        cluster.settles(a=5, b=5, c=5)


def test_a_cluster_can_be_seen_without_its_orchestrator(withholding, tmp_path):
    with LiveCluster(withholding, tmp_path) as cluster:
        cluster.launch(scenario(30, equal_agents("a", "b")), "ab")
        cluster.settles(a=15, b=15)
        cluster.orchestrator.stop()
        assert "choose another --cluster" in cluster.run("run", SMALL, *at(withholding)).stderr
        status = cluster.status()
        assert (status["state"], shares_of(status)) == ("settled", {"a": 15, "b": 15})


def test_a_restarted_orchestrator_learns_what_a_lost_agent_holds(withholding, tmp_path):
    with LiveCluster(withholding, tmp_path) as cluster:
        cluster.launch(scenario(30, equal_agents("a", "b", "c"), on_loss="hold"), "ab", "c")
        cluster.settles(a=10, b=10, c=10)
        cluster.orchestrator.kill()
        cluster.nodes["c"].kill()
        cluster.orchestrate()
        cluster.settles(missing=["c"], a=10, b=10, c=10)


def test_a_run_leaves_nothing_retained(withholding, mosquitto, tmp_path):
    with Run(tmp_path, SMALL, "--json", *at(withholding)) as run:
        assert_optimal(run.result(), SMALL)
    assert retained(mosquitto) == {}


def at(broker):
    return "--broker", broker.url
