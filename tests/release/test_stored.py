"""State files, recordings and deploy folders, written by the release and opened by this code."""

import json
import math

import pytest

from apportion_orchestrator.cli import main
from apportion_orchestrator.recording.reader import read_recording
from tests.deployments import Machines
from tests.live import LiveCluster, agent, equal_agents, scenario, wait_for
from tests.ports import reserved_port
from tests.simulated import equals
from tests.watched import Watched

THREE = scenario(30, equal_agents("a", "b", "c"), unit="kW")


def test_its_state_files_bring_back_every_live_change(release, mosquitto, tmp_path):
    def start(cluster, **by):
        cluster.node("a", "b", "c", flags=["--state", "state"], **by)
        cluster.start("node", "--agent", "guest.json", "--state", "state", **by)
        cluster.orchestrate(THREE, "--state", "state", **by)

    changed = {"a": 4, "b": 10, "c": 20, "guest": 26}
    with LiveCluster(mosquitto, tmp_path) as cluster:
        cluster.write("guest.json", agent("guest"))
        start(cluster, by=release.command)
        cluster.settles(a=7.5, b=7.5, c=7.5, guest=7.5)
        cluster.recorder.publish("total/set", "60")
        cluster.recorder.publish("agent/a/set", {"max": 4})
        cluster.recorder.publish("agent/b/set", {"cost": {"kind": "polynomial", "c2": 2}})
        cluster.recorder.publish("agent/guest/set", {"min": 26})
        cluster.settles(**changed)

    mosquitto.kill()  # so that only the files remember
    mosquitto.start()
    with LiveCluster(mosquitto, tmp_path) as cluster:
        start(cluster)
        assert cluster.settles(**changed)["total"] == 60


@pytest.mark.slow
def test_its_recording_is_read_to_the_end_and_drawn(release, mosquitto, tmp_path):
    path = tmp_path / "run.jsonl"
    with LiveCluster(mosquitto, tmp_path) as cluster:
        watch = cluster.start("watch", "--record", path, by=release.command)
        cluster.node("a", "b", by=release.command)
        cluster.node("c", by=release.command)
        cluster.orchestrate(THREE, by=release.command)
        cluster.settles(a=10, b=10, c=10)
        watch.says('"allocated":30.0')
        watch.says('"negotiation"')
        cluster.nodes["c"].stop()
        cluster.settles(missing=["c"], a=15, b=15)
        watch.says('"loss"')
        wait_for(lambda: watch.log.count('"share":15.0') >= 2, "the new shares to be recorded")
        assert watch.stop() == 0
        assert cluster.run("plot", path, "--out", "run.svg").returncode == 0
    assert "kW" in (tmp_path / "run.svg").read_text()

    lines = [json.loads(line) for line in path.read_text().splitlines()]
    states = [line for line in lines if line["type"] == "state"]
    read = read_recording(path)
    assert (read.unfinished, read.unit, read.end) == (None, "kW", lines[-1]["time"])
    assert len(read.losses) == 1
    assert list(read.curves.names) == [x for x in lines if x["type"] == "negotiation"][-1]["names"]
    moments = [moment for moment in read.moments if not math.isnan(moment.total)]
    for moment, state in zip(moments, states, strict=True):
        assert (moment.time, moment.total) == (state["time"], state["total"])
        for name, entry in state["agents"].items():
            assert moment.shares[read.names[name]] == entry["share"]


@pytest.fixture
def out(release, tmp_path):
    """A folder that the release deployed."""
    file, out = tmp_path / "scenario.json", tmp_path / "out"
    file.write_text(json.dumps(scenario(20, equal_agents("a", "b"))))
    flags = ("--out", out, "--cluster", "plant", "--broker-port", reserved_port())
    ((status, _, err),) = release.outputs([["deploy", file, *flags]])
    assert status == 0, err
    return out


@pytest.mark.slow
def test_its_deploy_folder_runs_this_code_with_its_scripts_and_access_rules(out, tmp_path):
    with Machines(out, tmp_path) as machines:
        for folder in ("broker", "agents/a", "agents/b", "orchestrator"):
            machines.start(folder)
        observer = machines.start("observer")
        assert machines.settled_shares() == pytest.approx({"a": 10, "b": 10})
        for change in (["total", 30], ["agent", "a", "max=4"]):
            done = machines.ctl("orchestrator", "set", *change)
            assert done.returncode == 0, done.stderr
        observer.says('"share":26.0')
        assert machines.ctl("agents/a", "health", "a").returncode == 0


def test_deploying_the_same_again_adds_nothing_to_the_files_that_a_released_part_reads(
    out, tmp_path
):
    files = [out / "orchestrator/scenario.yaml", out / "agents/a/agent.yaml"]
    # The release wrote this section unasked. It would now run the replicator on every revision.
    unasked = "replicator: {step: auto, rounds: 10}\n"
    before = [file.read_text().replace(unasked, "") for file in files]
    assert main(["deploy", str(tmp_path / "scenario.json"), "--out", str(out)]) == 0
    assert [file.read_text() for file in files] == before


def test_deploying_again_keeps_its_keys_and_settings(out, tmp_path, capsys):
    def keys():
        return {path: path.read_bytes() for path in out.rglob("*.pem") if "crl" not in path.name}

    before, manifest = keys(), json.loads((out / "manifest.json").read_bytes())
    file = tmp_path / "scenario.json"
    file.write_text(json.dumps(scenario(30, equal_agents("a", "b", "c"))))
    assert main(["deploy", str(file), "--out", str(out), "--json"]) == 0

    printed = json.loads(capsys.readouterr().out)
    assert (printed["cluster"], printed["revoked"]) == ("plant", [])
    assert printed["broker"].endswith(f":{manifest['broker']['port']}")
    assert before and before.items() <= keys().items()
    with Machines(out, tmp_path) as machines:
        for folder in ("broker", "agents/a", "agents/b", "agents/c", "orchestrator"):
            machines.start(folder)
        assert machines.settled_shares() == pytest.approx({"a": 10, "b": 10, "c": 10})


def test_it_opens_our_recording_of_a_cluster_that_is_no_site(release, tmp_path):
    path = tmp_path / "run.jsonl"
    path.write_text("".join(line.encode() for line in Watched(equals(2, 12, unit="kW")).first))
    ((status, _, err),) = release.outputs([["plot", path, "--out", tmp_path / "run.svg"]])
    assert status == 0, err
    assert "kW" in (tmp_path / "run.svg").read_text()
