"""Real processes that crash, freeze or are cut off. The harness checks that none overshoots."""

import pytest

from tests.live import (
    PATIENCE_S,
    LiveCluster,
    agent,
    equal_agents,
    scenario,
    shares_of,
    wait_for,
)

pytestmark = pytest.mark.slow


def even(names, total=60):
    return dict.fromkeys(names, total / len(names))


def test_the_rest_settle_after_the_death_of_a_leaf_a_cut_vertex_and_the_root(any_broker, tmp_path):
    with LiveCluster(any_broker, tmp_path) as cluster:
        cluster.launch(scenario(60, equal_agents(*"abcdef"), topology="path"), "af", *"bcde")
        cluster.settles(**even("abcdef"))
        roster = cluster.recorder.json("roster")
        root = roster["members"][roster["root"]]
        assert root in "cd"

        cluster.nodes[root].kill()
        rest = "abcdef".replace(root, "")
        cluster.settles(**even(rest), **{root: 0}, missing=[root])

        cluster.nodes["b"].kill()
        rest = rest.replace("b", "")
        cluster.settles(**even(rest), b=0, missing=["b", root])
        assert ["a", rest[1]] in cluster.status()["repairs"]

        cluster.node("b", root)
        cluster.settles(**even("abcdef"))
        assert cluster.status()["repairs"] == []

        cluster.nodes["a"].kill()
        cluster.settles(**even("bcde"), a=0, f=0, missing=["a", "f"])


@pytest.mark.parametrize("victim", ["a", "b", "c"], ids=["leaf", "cut-vertex", "root"])
def test_a_death_in_mid_negotiation(mosquitto, tmp_path, victim):
    """A frozen member holds the negotiation open, so that the kill surely falls within it."""
    rest = "abcde".replace(victim, "")
    with LiveCluster(mosquitto, tmp_path) as cluster:
        cluster.launch(scenario(30, equal_agents(*"abcde"), topology="path"), victim, rest[:3], "e")
        cluster.settles(**even("abcde", 30))
        recorder, start = cluster.recorder, len(cluster.recorder.messages)

        cluster.nodes["e"].freeze()
        recorder.publish("total/set", "60")
        sent = f"link/{victim}/"
        wait_for(lambda: any(m.topic.startswith(sent) for m in recorder.messages[start:]))
        cluster.nodes[victim].kill()
        cluster.nodes["e"].thaw()
        cluster.settles(**even(rest), **{victim: 0}, missing=[victim])


def test_a_frozen_node_is_planned_without_and_returns(any_broker, tmp_path):
    with LiveCluster(any_broker, tmp_path) as cluster:
        cluster.launch(scenario(60, equal_agents(*"abc")), "ab", "c")
        cluster.settles(**even("abc"))
        cluster.nodes["c"].freeze()
        cluster.settles(a=30, b=30, c=0, missing=["c"])
        cluster.nodes["c"].thaw()
        cluster.settles(**even("abc"))
        cluster.nodes["c"].says("takes its fallback")


@pytest.mark.parametrize(
    ("policy", "meanwhile", "action"),
    [("redistribute", 2, "takes its fallback"), ("hold", 20, "keeps its share")],
)
def test_a_node_is_cut_off_until_its_will_fires_and_returns(
    any_broker, tmp_path, policy, meanwhile, action
):
    agents = [agent("a"), agent("b"), agent("c", fallback=2)]
    with LiveCluster(any_broker, tmp_path) as cluster:
        proxy = cluster.proxy()
        remote = cluster.node("c", flags=["--broker", proxy.url])
        cluster.launch(scenario(60, agents, on_loss=policy), "ab")
        cluster.settles(**even("abc"))

        proxy.sever(reset=True)
        wait_for(lambda: cluster.recorder.json("agent/c/presence")["state"] == "offline")
        remote.says(action)
        cluster.settles(**even("ab", 60 - meanwhile), c=meanwhile, missing=["c"])
        cluster.recorder.publish("total/set", "90")
        cluster.settles(**even("ab", 90 - meanwhile), c=meanwhile, missing=["c"])

        proxy.mend()
        cluster.settles(**even("abc", 90))


def test_a_connection_that_goes_silent_is_given_up_and_made_again(mosquitto, tmp_path):
    with LiveCluster(mosquitto, tmp_path) as cluster:
        proxy = cluster.proxy()
        remote = cluster.node("b", flags=["--broker", proxy.url])
        cluster.launch(scenario(60, equal_agents("a", "b")), "a")
        cluster.settles(a=30, b=30)
        proxy.sever()
        remote.says("takes its fallback")
        cluster.settles(a=60, b=0, missing=["b"])
        proxy.mend()
        cluster.settles(a=30, b=30)


def test_nodes_go_on_without_the_orchestrator(any_broker, tmp_path):
    with LiveCluster(any_broker, tmp_path) as cluster:
        cluster.launch(scenario(60, equal_agents(*"abc")), "ab", "c")
        cluster.settles(**even("abc"))
        cluster.orchestrator.kill()
        wait_for(lambda: cluster.recorder.json("orchestrator/presence")["state"] == "offline")

        shown = cluster.run("status")
        assert shown.returncode == 0
        assert "the orchestrator is down" in shown.stdout
        unheard = cluster.run("set", "total", 1, "--timeout", 1)
        assert unheard.returncode == 1
        assert "it is not running; nothing was changed" in unheard.stderr

        assert cluster.run("set", "agent", "a", "max=10").returncode == 0
        result = cluster.status("--wait", PATIENCE_S)
        assert (result["state"], result["orchestrator"]) == ("settled", "down")
        assert shares_of(result) == pytest.approx({"a": 10, "b": 25, "c": 25})

        cluster.nodes["c"].freeze()
        result = cluster.status()
        assert result["state"] == "waiting"
        assert "c" in result["silent"]
        cluster.nodes["c"].kill()
        cluster.node("c")
        result = cluster.status("--wait", PATIENCE_S)
        assert result["state"] == "settled"
        assert shares_of(result) == pytest.approx({"a": 10, "b": 25, "c": 25})
