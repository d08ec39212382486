"""What released parts cannot do, beside present ones that can."""

import pytest

from tests.devices import Devices
from tests.live import LiveCluster, agent, equal_agents, scenario, wait_for
from tests.releases import having, lacking

pytestmark = pytest.mark.slow


@pytest.fixture
def cluster(mosquitto, tmp_path):
    with LiveCluster(mosquitto, tmp_path) as cluster:
        yield cluster


@lacking("lease")
def test_its_node_is_kept_out_where_the_orchestrator_grants_leases(release, cluster):
    cluster.node("new")
    cluster.node("old", by=release.command)
    cluster.orchestrate(
        scenario(30, [agent("new"), agent("old", fallback=4)], lease="orchestrator")
    )
    cluster.settles(missing=["old"], new=26, old=4)
    shown = cluster.run("status").stdout
    assert "old (4 reserved)" in shown
    assert "old: its node is too old for `lease: orchestrator`; upgrade it" in shown
    assert set(cluster.recorder.history("old")) == {4}
    cluster.nodes["old"].stop()
    cluster.node("old")
    assert cluster.settles(new=15, old=15)["kept_out"] == {}


@having("device", "site")
def test_its_node_is_kept_out_by_a_later_key_and_can_read_why(release, cluster):
    def wired(name, **more):
        return {"device": {"topic": f"{name}/set", **more}}

    later = {
        "hard_max": {"hard_max": 500},
        "below": {"min": 6, "max": 5, "can_stop": True},
        "off": wired("a", off={"topic": "a/stop", "payload": "1"}),
        "time": wired("b", template="$share $time"),
        "scale": wired("c", actual={"topic": "c/kw", "scale": 1000}),
        "key": wired("d", actual={"topic": "d/state", "key": ["", "Power"]}),
        "draw": wired("e", draw={"topic": "e/amps"}),
        "ramp": {"ramp": 2},
    }
    entries = [agent(name, fallback=1) | keys for name, keys in later.items()]
    cluster.node("plain", *later, by=release.command)
    cluster.orchestrate(scenario(30, [agent("plain"), *entries]))
    result = cluster.settles(missing=list(later), plain=22, **dict.fromkeys(later, 1))
    for name in later:
        assert "too old for" in result["kept_out"][name] and name in result["kept_out"][name]
        cluster.nodes[name].says(result["kept_out"][name])


@having("site")
@pytest.mark.parametrize("key", ["phases", "kinds"])
def test_its_node_is_kept_out_of_rows_that_overlap_until_it_is_upgraded(release, cluster, key):
    if key == "phases":
        site = scenario(30, [agent(name, fallback=4, phases=["L1"]) for name in ("new", "old")])
    else:
        haul = {"max": 100, "fallback": 4, "cost": {"kind": "polynomial", "c2": 1}}
        robots = [{"id": name, "max": 100, "kinds": {"haul": haul}} for name in ("new", "old")]
        site = scenario(None, robots, totals={"haul": 30})
    cluster.node("new")
    cluster.node("old", by=release.command)
    cluster.orchestrate(site)
    result = cluster.settles(missing=["old"], new=26, old=4)
    assert "too old for phases, `limits` or `totals`" in result["kept_out"]["old"]
    cluster.nodes["old"].stop()
    cluster.node("old")
    assert cluster.settles(new=15, old=15)["kept_out"] == {}


def test_its_nodes_cover_for_a_stuck_device(release, cluster):
    devices = Devices(cluster)
    devices.start("b")
    cluster.node("a", "c", by=release.command)
    cluster.orchestrate(scenario(30, [agent("a"), {"id": "b"}, agent("c")]))
    cluster.settles(a=10, b=10, c=10)
    devices.jam("b", "fails")
    cluster.recorder.publish("total/set", "18")
    assert cluster.settles(a=4, b=10, c=4)["stuck"] == ["b"]
    devices.free("b", "fails")
    assert cluster.settles(a=6, b=6, c=6)["stuck"] == []


def test_a_retained_request_that_it_had_seen_does_not_count_again(release, cluster):
    def start(**by):
        cluster.node("a", "b", flags=["--state", "state"], **by)
        cluster.orchestrate(scenario(30, equal_agents("a", "b")), "--state", "state", **by)
        cluster.orchestrator.says("is settled")

    def stop():
        assert (cluster.orchestrator.stop(), cluster.nodes["a"].stop()) == (0, 0)

    start(by=release.command)
    cluster.recorder.publish("total/set", "8", retain=True)
    cluster.recorder.publish("agent/a/set", {"max": 1}, retain=True)
    cluster.settles(a=1, b=7)
    cluster.recorder.publish("total/set", "20")
    cluster.recorder.publish("agent/a/set", {"max": 5})
    cluster.settles(a=5, b=15)
    for _ in range(2):  # from its files, and then from those that this code has made of them
        stop()
        start()
        assert cluster.settles(a=5, b=15)["total"] == 20
    stop()
    cluster.recorder.publish("total/set", "12", retain=True)
    start()
    cluster.settles(a=5, b=7)


@lacking("forget")
def test_its_node_takes_a_waiting_request_and_its_orchestrator_cannot_forget(release, cluster):
    cluster.node("a", "b", by=release.command)
    cluster.orchestrate(scenario(30, equal_agents("a", "b")), by=release.command)
    cluster.settles(a=15, b=15)
    done = cluster.run("forget", "g", "--timeout", 1)
    assert (done.returncode, "cannot forget guests (upgrade it)" in done.stderr) == (1, True)
    cluster.nodes["a"].stop()
    waiting = cluster.start("set", "agent", "a", "max=4", "--timeout", 60)
    wait_for(lambda: cluster.recorder.payloads("agent/a/set"), "the request")
    cluster.node("a", "b", by=release.command)
    assert waiting.wait() == 0, waiting.log
    cluster.settles(a=4, b=26)
