"""One cluster of released and present parts, as during an upgrade."""

import pytest

from tests.live import APPORTION, LiveCluster, equal_agents, scenario, shares_of
from tests.releases import lacking


@pytest.mark.parametrize("orchestrator", ["old", "new"])
@pytest.mark.slow
def test_it_settles_through_changes_and_losses(release, mosquitto, tmp_path, orchestrator):
    old, new = release.command, APPORTION
    with LiveCluster(mosquitto, tmp_path) as cluster:

        def change(*words, by):
            done = cluster.run("set", *words, by=by)
            assert done.returncode == 0, done.stderr

        # On a ring in this order, every link joins an old node to a new one.
        cluster.node("a", by=old)
        cluster.node("b", "d", by=new)
        cluster.node("c", by=old)
        document = scenario(40, equal_agents(*"abcd"), topology="ring")
        cluster.orchestrate(document, by=old if orchestrator == "old" else new)
        cluster.settles(a=10, b=10, c=10, d=10)

        change("total", 80, by=old)
        cluster.settles(a=20, b=20, c=20, d=20)
        change("agent", "b", "max=5", by=old)
        cluster.settles(a=25, b=5, c=25, d=25)
        change("agent", "a", "cost={kind: polynomial, c2: 2}", by=new)
        cluster.settles(a=15, b=5, c=30, d=30)

        cluster.nodes["c"].kill()
        cluster.settles(missing=["c"], a=25, b=5, d=50)
        for by in (old, new):
            result = cluster.status("--wait", 60, by=by)
            assert (result["state"], result["total"], result["missing"]) == ("settled", 80, ["c"])
            assert shares_of(result) == pytest.approx({"a": 25, "b": 5, "d": 50})

        cluster.node("c", by=new)  # upgraded
        cluster.settles(a=15, b=5, c=30, d=30)
        cluster.nodes["b"].kill()
        cluster.settles(missing=["b", "d"], a=80 / 3, c=160 / 3)


@pytest.mark.slow
@lacking("site")
def test_set_group_says_that_a_released_orchestrator_knows_none(release, mosquitto, tmp_path):
    with LiveCluster(mosquitto, tmp_path) as cluster:
        cluster.node("a")
        cluster.orchestrate(scenario(5, equal_agents("a")), by=release.command)
        cluster.settles(a=5)
        done = cluster.run("set", "group", "row", "max=4", "--timeout", 2)
    assert done.returncode == 1 and "knows no groups (upgrade it)" in done.stderr
