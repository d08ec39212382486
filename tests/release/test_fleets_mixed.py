"""A released node beside present ones, where links point one way, are reported, or trade."""

import pytest

from tests.live import PATIENCE_S, STEADY_GRACE_S, LiveCluster, agent, scenario, wait_for

pytestmark = pytest.mark.slow

HEARS = {"a": ["b", "old"], "b": ["a", "old"], "old": ["a", "b"]}
EDGES = [["a", "b"], ["b", "a"], ["b", "old"], ["old", "a"]]


def test_its_node_is_kept_out_of_a_fleet_that_moves_and_serves_in_any_other(
    release, mosquitto, tmp_path
):
    with LiveCluster(mosquitto, tmp_path) as cluster:

        def orchestrate(total, hears=None, **settings):
            if cluster.orchestrator:
                assert cluster.orchestrator.stop() == 0
            agents = [agent(name, fallback=4, hears=hears and hears[name]) for name in HEARS]
            cluster.orchestrate(scenario(total, agents, grace=STEADY_GRACE_S, **settings))

        def is_kept_out():
            why = cluster.recorder.json("status").get("kept_out", {}).get("old", "")
            return "too old for one-way or reported links, or for trading" in why

        cluster.node("a", "b").says("waiting for the orchestrator's plan")
        old = cluster.node("old", by=release.command)
        old.says("waiting for the orchestrator's plan")
        for total, settings in {
            20: {"topology": {"directed": True, "edges": EDGES}},
            22: {"topology": {"reported": True}, "hears": HEARS},
            24: {"replicator": {"drives_shares": True, "exact_after": 0}},
        }.items():
            orchestrate(total, **settings)
            cluster.settles(missing=["old"], a=total / 2 - 2, b=total / 2 - 2, old=4)
            wait_for(is_kept_out)
        assert set(cluster.recorder.history("old")) == {4}
        done = cluster.run("set", "agent", "old", "hears=a", "--timeout", PATIENCE_S)
        assert (done.returncode, "too old for `hears`" in done.stderr) == (2, True), done.stderr

        orchestrate(30, topology={"shape": "ring"})
        cluster.settles(a=10, b=10, old=10)
        cluster.recorder.publish("total/set", "15")
        assert cluster.settles(a=5, b=5, old=5)["kept_out"] == {}
