"""examples/exec-robot, run as its fleet.yaml says."""

import sys

import pytest

from tests.live import LiveCluster, wait_for
from tests.releases import ROOT

EXAMPLE = ROOT / "examples" / "exec-robot"


@pytest.mark.slow
def test_one_robot_speeds_up_once_the_other_has_slowed_down(mosquitto, tmp_path):
    def pace(name):
        file = tmp_path / f"{name}.pace"
        return float(file.read_text()) if file.exists() else 0.0

    def reach(left, right):
        def there():
            # Left only slows down here, so it was at least this fast when right was read.
            second, first = pace("right"), pace("left")
            assert first + second <= 60 + 1e-9
            return (first, second) == (left, right)

        wait_for(there, f"paces of {left} and {right}")

    with LiveCluster(mosquitto, tmp_path) as cluster:
        for name in ("left", "right"):
            cluster.node(
                name, flags=["--exec", sys.executable, EXAMPLE / "drive.py", f"{name}.pace"]
            )
        cluster.start("orchestrate", EXAMPLE / "fleet.yaml")
        cluster.settles(left=40, right=20)
        assert (pace("left"), pace("right")) == (40, 20)
        cluster.recorder.publish("agent/left/set", {"max": 10})
        reach(10, 50)
        assert cluster.nodes["right"].stop() == 0
        assert pace("right") == 0
