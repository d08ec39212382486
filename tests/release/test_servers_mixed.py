"""Released nodes, which use one server at a time, beside parts that use all at once."""

import pytest

from apportion_broker import Broker
from tests.live import LiveCluster, agent, scenario
from tests.releases import having

pytestmark = [pytest.mark.slow, having("replicas")]

SITE = scenario(30, [agent("new"), agent("old", fallback=4)], lease="orchestrator")


def start(cluster, release, urls):
    cluster.node("new", flags=("--broker", urls))
    cluster.node("old", flags=("--broker", urls), by=release.command)
    cluster.orchestrate(SITE, "--broker", urls)


def test_its_node_takes_part_where_the_servers_pass_messages_on(release, mosquitto, tmp_path):
    """To its clients, one broker at three addresses is a clustered one."""
    with LiveCluster(mosquitto, tmp_path) as cluster:
        urls = ",".join((cluster.proxy().url, cluster.proxy().url, mosquitto.url))
        start(cluster, release, urls)
        cluster.settles(new=15, old=15)
        assert cluster.run("set", "total", 20, "--broker", urls).returncode == 0
        cluster.settles(new=10, old=10)


def test_its_node_is_kept_out_where_they_do_not(release, mosquitto, tmp_path):
    with LiveCluster(mosquitto, tmp_path) as cluster, Broker("mosquitto") as other:
        start(cluster, release, f"{mosquitto.url},{other.url}")
        why = cluster.settles(missing=["old"], new=26, old=4)["kept_out"]["old"]
        assert why == "its node is too old for brokers that are not clustered; upgrade it"
        cluster.nodes["old"].says(why)
