"""Which of several requests counts, with real processes that stop and start."""

import pytest

from tests.live import STEADY_GRACE_S, LiveCluster, equal_agents, scenario, wait_for

pytestmark = pytest.mark.slow

RACES = 2
TWO = scenario(30, equal_agents("a", "b"), grace=STEADY_GRACE_S)


@pytest.fixture
def cluster(mosquitto, tmp_path):
    with LiveCluster(mosquitto, tmp_path) as cluster:
        cluster.launch(TWO)
        cluster.settles(a=15, b=15)
        yield cluster


def waiting_set(cluster, topic, *words):
    """Start `set`, and return once its request has passed the broker."""
    since = len(cluster.recorder.messages)
    part = cluster.start("set", *words, "--timeout", 60)
    wait_for(lambda: cluster.recorder.payloads(topic, since), "the request")
    return part


def answer(cluster, topic, request):
    def found():
        reply = cluster.recorder.json(topic.removesuffix("set") + "reply")
        return reply.get("request") == request["request"] and reply

    cluster.recorder.publish(topic, request)
    return wait_for(found, "the reply")


def test_a_kind_is_refused_where_there_are_none(cluster):
    done = cluster.run("set", "total", "haul=1")
    assert (done.returncode, "no `totals`" in done.stderr) == (2, True)


def test_the_later_of_two_waiting_totals_wins(cluster):
    for race in range(RACES):
        cluster.orchestrator.stop()
        earlier = waiting_set(cluster, "total/set", "total", 60)
        later = waiting_set(cluster, "total/set", "total", 15 + race)
        cluster.orchestrate()
        assert (earlier.wait(), later.wait()) == (1, 0)
        assert "a later request has replaced this one" in earlier.log
        assert cluster.settles(a=(15 + race) / 2)["total"] == 15 + race


def test_the_later_of_two_waiting_limits_wins_and_the_rest_of_the_earlier_holds(cluster):
    for race in range(RACES):
        cluster.nodes["a"].stop()
        first = waiting_set(cluster, "agent/a/set", "agent", "a", "max=60")
        second = waiting_set(cluster, "agent/a/set", "agent", "a", f"min={race / 100}", "max=50")
        third = waiting_set(cluster, "agent/a/set", "agent", "a", f"max={4 + race / 4}")
        cluster.node("a")
        assert (first.wait(), second.wait(), third.wait()) == (1, 0, 0)
        assert second.log == "a has taken the new min.\nA later request has replaced the max.\n"
        cluster.settles(a=4 + race / 4)
        assert cluster.recorder.json("agent/a/report")["min"] == race / 100


def test_a_retained_total_counts_once(cluster):
    cluster.orchestrator.stop()
    cluster.recorder.publish("total/set", "8", retain=True)
    cluster.orchestrate()
    cluster.settles(a=4, b=4)
    assert cluster.run("set", "total", 20).returncode == 0
    cluster.orchestrator.kill()
    cluster.orchestrate().says("is settled")
    assert cluster.settles(a=10, b=10)["total"] == 20


def test_a_retained_limit_counts_once(cluster):
    cluster.nodes["a"].stop()
    cluster.recorder.publish("agent/a/set", {"max": 6}, retain=True)
    cluster.node("a")
    cluster.settles(a=6, b=24)
    assert cluster.run("set", "agent", "a", "max=9").returncode == 0
    cluster.nodes["a"].stop()
    cluster.node("a").says("is a member")
    cluster.settles(a=9, b=21)


def test_a_new_unit_keeps_live_changes_and_refuses_other_units(cluster):
    assert answer(cluster, "agent/a/set", {"max": 2, "request": "1"})["ok"]
    assert answer(cluster, "total/set", {"total": 20, "request": "2"})["ok"]
    cluster.settles(a=2, b=18)
    since = len(cluster.recorder.messages)
    cluster.orchestrator.stop()
    cluster.orchestrate({**TWO, "unit": "kW"}).says("is settled")
    cluster.settles(a=2, b=18)
    assert set(cluster.recorder.history("a", since)) <= {2}

    refusal = answer(cluster, "total/set", {"total": 12500, "unit": "W", "request": "3"})
    assert (refusal["ok"], "counts in 'kW', not in 'W'" in refusal["error"]) == (False, True)
    reply = answer(cluster, "total/set", {"total": 12, "unit": "kW", "power": 5, "request": "4"})
    assert (reply["ok"], reply["ignored"]) == (True, ["power"])
    cluster.orchestrator.says("ignoring 'power'")
    cluster.settles(a=2, b=10)

    cluster.orchestrator.stop()
    cluster.orchestrate(
        scenario(30, equal_agents("a", "b", high=50), unit="kW", grace=STEADY_GRACE_S)
    )
    cluster.settles(a=6, b=6)
    cluster.nodes["a"].says("contradicts the live change of max")
