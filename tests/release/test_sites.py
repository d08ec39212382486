"""Parts from before there were sites, beside a site."""

import pytest

from tests.live import APPORTION, LiveCluster, agent, equal_agents, scenario, shares_of, wait_for
from tests.releases import lacking

pytestmark = [pytest.mark.slow, lacking("site")]


def why_out(cluster, name):
    return wait_for(lambda: cluster.recorder.json("status").get("kept_out", {}).get(name))


def test_a_released_node_is_kept_out_of_a_site_until_it_is_upgraded(release, mosquitto, tmp_path):
    charger = {"min": 6, "max": 16, "can_stop": True, "cost": {"kind": "fair"}}
    agents = [
        {"id": "a", **charger, "group": "row"},
        {"id": "b", **charger, "group": "row", "fallback": 6},
        {"id": "c", **charger},
    ]
    groups = [{"id": "row", "max": 16}]
    with LiveCluster(mosquitto, tmp_path) as cluster:
        cluster.node("a", "c")
        old = cluster.node("b", by=release.command)
        cluster.orchestrate(scenario(40, agents, groups=groups, total_is="ceiling"))
        cluster.settles(missing=["b"], a=10, b=6, c=16)
        assert "too old" in why_out(cluster, "b")
        result = cluster.status("--wait", 60)
        assert (result["reserved"], result["groups"]["row"]["allocated"]) == ({"b": 6}, 16)
        assert "upgrade it" in result["kept_out"]["b"]

        assert old.stop() == 0
        cluster.node("b")
        cluster.settles(a=8, b=8, c=16)
        cluster.recorder.publish("group/row/set", {"max": 10})
        cluster.settles(a=10, b=0, c=16)
        seen = cluster.status("--wait", 60, by=release.command)
        assert (seen["state"], shares_of(seen)) == ("settled", {"a": 10, "b": 0, "c": 16})


@pytest.mark.parametrize("orchestrator", ["old", "new"])
def test_guests_that_need_a_site_hold_their_fallbacks(release, mosquitto, tmp_path, orchestrator):
    with LiveCluster(mosquitto, tmp_path) as cluster:
        cluster.node("a", "b", by=release.command)
        by = release.command if orchestrator == "old" else APPORTION
        cluster.orchestrate(scenario(30, equal_agents("a", "b")), by=by)
        cluster.settles(a=15, b=15)

        cluster.recorder.allowed = 36  # nothing is reserved for a guest before it is first heard
        files = [
            cluster.write("g.json", agent("g", low=6, can_stop=True, fallback=2)),
            cluster.write("h.json", agent("h", group="row", fallback=4)),
        ]
        stopping, grouped = [cluster.start("node", "--agent", file) for file in files]
        cluster.holds(a=12, b=12, g=2, h=4)
        stopping.says("to be upgraded")
        grouped.says("to be upgraded" if orchestrator == "old" else "no group is called 'row'")
        cluster.reaches(state="settled")
        if orchestrator == "new":
            assert "to be upgraded" in why_out(cluster, "g")
