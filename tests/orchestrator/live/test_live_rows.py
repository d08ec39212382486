"""Phases, weighted limits and kinds, changed by `apportion set` on a real broker."""

import json

import pytest

from tests.live import STEADY_GRACE_S, LiveCluster
from tests.orchestrator.control.test_rows import fleet, garage

pytestmark = pytest.mark.slow


def written(scenario):
    return {**scenario.model_dump(mode="json"), "grace": STEADY_GRACE_S}


def test_a_site_with_phases_takes_a_phases_max_and_a_limits(mosquitto, tmp_path):
    with LiveCluster(mosquitto, tmp_path) as cluster:
        cluster.launch(written(garage()), ["van", "a", "b", "c"])
        cluster.reaches(state="settled", total=None)
        assert "max on L1" in cluster.run("set", "group", "garage", "max=40", "L1=20").stdout
        assert cluster.run("set", "limit", "the cable", "max=20").returncode == 0
        result = cluster.status("--wait", 60)
        phases = result["groups"]["garage"]["phases"]
        assert [phase["max"] for phase in phases.values()] == [20, 40, 40]
        assert (
            result["limits"]["the cable"]["allocated"] <= result["limits"]["the cable"]["max"] == 20
        )


def test_a_fleet_takes_totals_and_a_robots_max_by_kind(mosquitto, tmp_path):
    with LiveCluster(mosquitto, tmp_path) as cluster:
        cluster.launch(written(fleet()), ["r1", "r2", "r3"])
        cluster.reaches(state="settled")
        done = cluster.run("set", "total", "haul=20", "scan=5", "sacn=1")
        assert (done.returncode, done.stdout.count("is now")) == (2, 2)
        assert cluster.run("set", "agent", "r1", "haul.max=5").returncode == 0
        result = cluster.status("--wait", 60)
        assert result["agents"]["r2"]["shares"] == pytest.approx({"haul": 10, "scan": 2})
        assert json.loads(cluster.recorder.payloads("agent/r1/share/haul")[-1]) == pytest.approx(5)
