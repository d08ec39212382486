"""Links that point one way or change, a frozen root, and trades, with real processes."""

import json

import pytest

from tests.live import PATIENCE_S, LiveCluster, agent, equal_agents, scenario, shares_of, wait_for

pytestmark = pytest.mark.slow

LONG_GRACE_S = 3600  # so that nothing here can have waited for a lease to end
REPORTED = {"topology": {"reported": True}, "grace": LONG_GRACE_S}


@pytest.fixture
def cluster(mosquitto, tmp_path):
    with LiveCluster(mosquitto, tmp_path) as cluster:
        yield cluster


def test_a_one_way_ring_is_exact_and_sends_nothing_against_a_link(cluster):
    agents = [agent(name, c2=c2) for name, c2 in zip("abcd", (1, 2, 3, 6), strict=True)]
    ring = {"directed": True, "shape": "ring"}
    cluster.launch(scenario(24, agents, topology=ring, grace=LONG_GRACE_S), "ac", "bd")
    cluster.settles(a=12, b=6, c=4, d=2)
    cluster.recorder.publish("agent/a/set", {"max": 6})
    cluster.settles(a=6, b=9, c=6, d=3)
    topics = {message.topic for message in cluster.recorder.messages[:]}
    for sender, receiver in ("ab", "bc", "cd", "da"):
        assert f"link/{sender}/{receiver}" in topics
        assert f"link/{receiver}/{sender}" not in topics
    done = cluster.run("set", "agent", "a", "hears=b", "--timeout", PATIENCE_S)
    assert (done.returncode, "{reported: true}" in done.stderr) == (2, True)


def test_a_cut_goes_round_a_frozen_root_and_names_it(cluster):
    document = scenario(60, equal_agents(*"abc"), topology="path", grace=LONG_GRACE_S)
    cluster.launch(document, "ac", "b")
    cluster.settles(a=20, b=20, c=20)
    roster = cluster.recorder.json("roster")
    assert roster["members"][roster["root"]] == "b"
    cluster.nodes["b"].freeze()
    cluster.recorder.publish("total/set", "30")
    wait_for(lambda: sum(cluster.recorder.shares.values()) <= 30 + 1e-9, "the cut")
    cluster.reaches(state="waiting", silent=["b"])
    result = cluster.status()
    assert ("b" in result["silent"], result["reserved"]["b"]) == (True, pytest.approx(20))
    cluster.nodes["b"].thaw()
    assert cluster.settles(a=10, b=10, c=10)["silent"] == []


def test_set_changes_whom_an_agent_hears(cluster):
    def hears(name, text):
        done = cluster.run("set", "agent", name, f"hears={text}", "--timeout", PATIENCE_S)
        assert done.returncode == 0, done.stderr
        return done.stdout

    odd = "Dock 1, Süd"
    agents = [agent("a", hears=["007"]), agent("007", hears=["a"]), {"id": odd}]
    cluster.write("own.json", agent(odd, hears=["a"]))
    cluster.start("node", "--agent", "own.json")
    cluster.launch(scenario(30, agents, **REPORTED), ["a", "007"])
    cluster.settles(a=15)
    cluster.reaches(state="settled", unreachable=[odd])

    assert hears("a", f'[007, "{odd}"]') == f"a now hears '007', '{odd}'.\n"
    assert cluster.settles(a=10)["unreachable"] == []
    hears("007", "a, later")  # the links stay as they are, so no negotiation follows
    assert cluster.status("--wait", PATIENCE_S)["state"] == "settled"
    assert hears("007", "") == "007 now hears nobody.\n"
    cluster.reaches(state="settled", unreachable=["007"])
    cluster.holds(a=15, **{"007": 0})


def test_status_waits_for_trades_on_the_latest_total_or_for_the_exact_answer(cluster):
    agents = [agent("a", hears=["b"]), agent("b", c2=2, hears=["a"]), agent("c", hears=["a"])]
    trading = {"drives_shares": True, "exact_after": 0}
    cluster.launch(scenario(30, agents, replicator=trading, **REPORTED), "abc")
    cluster.recorder.allowed = 60
    assert cluster.run("set", "total", 60, "--timeout", PATIENCE_S).returncode == 0
    done = cluster.run("status", "--wait", 10 * PATIENCE_S, "--json")
    result = json.loads(done.stdout)
    assert (done.returncode, result["state"], result["cost"]) == (0, "trading", None)
    assert 55 < result["allocated"] <= 60 + 1e-9  # a gift may be on its way
    assert cluster.run("status", "--wait", 0.1, "--exact").returncode == 1

    cluster.recorder.publish("agent/a/set", {"hears": ["b", "c"]})
    result = cluster.status("--wait", PATIENCE_S, "--exact")
    assert result["state"] == "settled"
    assert shares_of(result) == pytest.approx({"a": 24, "b": 12, "c": 24})


def test_run_ends_when_trades_that_cannot_settle_have_come_to_rest(cluster):
    agents = [agent("a", hears=["b"]), agent("b", c2=2, hears=["a"]), agent("c")]
    cluster.write("f.json", scenario(30, agents, replicator={"drives_shares": True}, **REPORTED))
    done = cluster.run("run", "f.json", "--json", "--timeout", 10 * PATIENCE_S)
    assert (done.returncode, json.loads(done.stdout)["state"]) == (0, "trading")
