"""Three orchestrators, released and present. One Mosquitto serves, so no broker has to recover."""

import paho.mqtt.publish
import pytest

from tests.live import APPORTION, PATIENCE_S, LiveCluster, agent, scenario, wait_for
from tests.release.written import assert_states_open_whole, read_whole, states_in, status_by_both
from tests.releases import having

pytestmark = [pytest.mark.slow, having("replicas", "feed", "site")]

NUMBERS = (1, 2, 3)
STATE = ("--state", "state")
SITE = scenario(
    20,
    [agent("a", group="row"), agent("b")],
    groups=[{"id": "row", "max": 50}],
    orchestrators=3,
    grace=8,  # the first shares wait for it
)


class Replicas:
    """Their processes. Who acts is looked up, never assumed: a busy machine may change that."""

    def __init__(self, cluster, document):
        self.parts, self._cluster = {}, cluster
        cluster.write("scenario.json", document)

    def start(self, number, by):
        if number in self.parts:
            assert self.parts[number].stop() == 0
        self.parts[number] = self._cluster.orchestrate(None, "--replica", number, *STATE, by=by)

    def replace(self, number, by):
        """Returns once the new process could take over, or has."""

        def ready():
            beat = self._beat(number)
            return beat.get("sound") and beat["incarnation"] != before

        before = self._beat(number).get("incarnation")
        self.start(number, by)
        wait_for(ready, f"replica {number} to catch up")

    def acting(self):
        def found():
            return [number for number in self.parts if self._beat(number).get("role") == "acting"]

        return wait_for(found, "a replica to act")[0]

    def _beat(self, number):
        return self._cluster.recorder.json(f"replica/{number}/beat")


def change(cluster, *words, by):
    done = cluster.run("set", *words, "--timeout", PATIENCE_S, by=by)
    assert done.returncode == 0, done.stderr


def test_each_version_takes_over_from_the_other(release, mosquitto, tmp_path):
    old, new, path = release.command, APPORTION, tmp_path / "run.jsonl"
    with LiveCluster(mosquitto, tmp_path) as cluster:
        replicas = Replicas(cluster, SITE | {"feed": {"topic": "site/meter"}})
        for number in NUMBERS:
            replicas.start(number, old)
        watch = cluster.start("watch", "--record", path, by=old)
        cluster.node("a", by=old)
        cluster.node("b", by=new)
        cluster.settles(a=10, b=10)
        # One reading only, so each later process must learn it from the other version.
        paho.mqtt.publish.single("site/meter", 30, 1, hostname=mosquitto.host, port=mosquitto.port)
        cluster.settles(a=15, b=15)

        for leaving, coming, limit in ((old, new, 12), (new, old, 8)):
            acting = replicas.acting()
            for number in sorted(set(NUMBERS) - {acting}, key=replicas.parts.__contains__):
                replicas.replace(number, coming)
            change(cluster, "group", "row", f"max={limit}", by=coming)
            cluster.settles(a=limit, b=30 - limit)
            replicas.parts.pop(acting).kill()
            change(cluster, "group", "row", "min=1", by=leaving)  # only a successor can answer
            cluster.settles(a=limit, b=30 - limit)
            result = status_by_both(cluster, release)
            assert (result["total"], result["groups"]["row"]["max"]) == (30, limit)
            assert result["redundancy"]["acting"] != acting

        watch.says('"takeover"', times=2)
        assert watch.stop() == 0
        assert cluster.run("plot", path, "--out", "run.svg").returncode == 0
    assert len(read_whole(path).takeovers) >= 2
    assert any(state.get("redundancy", {}).get("intact") for state in states_in(path))


def test_their_state_files_bring_back_every_live_change(release, mosquitto, tmp_path):
    def start(cluster, by):
        replicas = Replicas(cluster, SITE)
        for number in NUMBERS:
            replicas.start(number, by)
        cluster.node("a", "b", flags=STATE, by=release.command)

    with LiveCluster(mosquitto, tmp_path) as cluster:
        start(cluster, release.command)
        cluster.settles(a=10, b=10)
        change(cluster, "total", 40, by=release.command)
        change(cluster, "group", "row", "max=15", by=release.command)
        cluster.settles(a=15, b=25)

    saved = assert_states_open_whole(tmp_path / "state")
    term = max(saved[part]["term"] for part in saved if part.startswith("orchestrator."))
    mosquitto.kill()  # so that only the files remember
    mosquitto.start()
    with LiveCluster(mosquitto, tmp_path) as cluster:
        start(cluster, APPORTION)
        assert cluster.settles(a=15, b=25)["total"] == 40
    saved = assert_states_open_whole(tmp_path / "state")
    assert max(saved[part]["term"] for part in saved if part.startswith("orchestrator.")) > term
