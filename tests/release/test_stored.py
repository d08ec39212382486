"""State files, recordings and deploy folders, written by the release and opened by this code."""

import json

import pytest

from apportion_node import InputError, join
from apportion_node.api.deployed import read_folder
from apportion_orchestrator.cli import main
from tests.deployments import Machines
from tests.live import LiveCluster, agent, equal_agents, scenario, wait_for
from tests.ports import reserved_port
from tests.release.written import assert_states_open_whole, read_whole
from tests.releases import assert_keeps, having
from tests.simulated import equals
from tests.watched import Watched
from tests.wired import device_of

THREE = scenario(30, equal_agents("a", "b", "c"), unit="kW")


@pytest.mark.slow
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

    assert_states_open_whole(tmp_path / "state")
    mosquitto.kill()  # so that only the files remember
    mosquitto.start()
    with LiveCluster(mosquitto, tmp_path) as cluster:
        start(cluster)
        assert cluster.settles(**changed)["total"] == 60


@pytest.mark.slow
@having("site")
def test_its_state_files_bring_back_a_site(release, mosquitto, tmp_path):
    def charger(name, **more):
        return {"id": name, "min": 6, "max": 16, "can_stop": True, "cost": {"kind": "fair"}, **more}

    agents = [charger("a", group="row"), charger("b", group="row"), charger("lost", group="yard")]
    groups = [{"id": "row", "max": 32}, {"id": "yard", "max": 20}]
    site = scenario(60, agents, groups=groups, total_is="ceiling", on_loss="hold", grace=5)
    state = ("--state", "state")
    with LiveCluster(mosquitto, tmp_path) as cluster:
        cluster.write("guest.json", charger("guest", group="yard"))
        cluster.node("a", "b", flags=state, by=release.command)
        cluster.node("lost", flags=state, by=release.command)
        guest = cluster.start("node", "--agent", "guest.json", *state, by=release.command)
        cluster.orchestrate(site, *state, by=release.command)
        cluster.settles(a=16, b=16, lost=10, guest=10)
        cluster.recorder.publish("group/row/set", {"max": 23})
        cluster.recorder.publish("group/yard/set", {"min": 3, "max": 18})
        cluster.recorder.publish("agent/b/set", {"cost": {"kind": "fair", "priority": 1}})
        cluster.settles(a=7, b=16, lost=9, guest=9)
        guest.kill()
        cluster.nodes["lost"].kill()
        cluster.reaches(state="settled", missing=["lost", "guest"])

    saved = assert_states_open_whole(tmp_path / "state")
    assert saved["orchestrator"]["held"] == {"lost": 9, "guest": 9}
    mosquitto.kill()
    mosquitto.start()
    with LiveCluster(mosquitto, tmp_path) as cluster:
        cluster.node("a", "b", flags=state)
        cluster.holds(a=7, b=16)  # with no orchestrator yet, so from their own files
        cluster.orchestrate(site, *state)
        cluster.settles(missing=["lost", "guest"], a=7, b=16)
        result = cluster.status("--wait", 60)
    assert result["reserved"] == {"lost": 9, "guest": 9}
    row, yard = (result["groups"][name] for name in ("row", "yard"))
    assert (row["max"], yard["min"], yard["max"], yard["allocated"]) == (23, 3, 18, 18)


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
    read = read_whole(path)
    assert (read.unfinished, read.unit, read.end) == (None, "kW", lines[-1]["time"])
    assert len(read.losses) == 1
    assert list(read.curves.names) == [x for x in lines if x["type"] == "negotiation"][-1]["names"]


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


@pytest.mark.slow
@having("replicas", "device")
def test_its_folder_for_three_hosts_is_read_and_keeps_its_keys_and_settings(
    release, tmp_path, capsys
):
    """No part is started, so nothing is sent to these hosts."""

    def kept():
        patterns = ("*.pem", "nats.conf", "scenario.yaml", "agent.yaml")
        paths = [path for each in patterns for path in out.rglob(each) if "crl" not in path.name]
        return {path: path.read_bytes() for path in paths}

    def assert_joinable():
        found = read_folder(out / "agents/a")
        assert (found.cluster, sorted(found.broker.split(","))) == ("plant", urls)
        assert (found.fields(None)["max"], found.fields(None)["device"].repeat) == (7, 5)
        join("a", folder=out / "agents/a")
        with pytest.raises(InputError, match="is above max"):
            join(folder=out / "agents/a", min=8)

    file, out = tmp_path / "scenario.json", tmp_path / "out"
    agents = [agent("a", high=7, device=device_of("a", repeat=5)), agent("b")]
    file.write_text(json.dumps(scenario(20, agents, orchestrators=3, grace=20)))
    hosts = ["192.0.2.1", "192.0.2.2", "192.0.2.3"]
    urls = [f"mqtts://{host}:8899" for host in hosts]
    flags = ("--cluster", "plant", "--broker-host", ",".join(hosts), "--broker-port", 8899)
    flags += ("--route-port", 6333, "--days", 90, "--home-assistant-controls")
    flags += ("--for", "b", "--exec", "/usr/bin/drive", "--slowly")
    ((status, _, err),) = release.outputs([["deploy", file, "--out", out, *flags]])
    assert status == 0, err
    before, manifest = kept(), json.loads((out / "manifest.json").read_bytes())
    assert manifest["version"] == 2 and out / "broker-3/nats.conf" in before
    assert_joinable()

    assert main(["deploy", str(file), "--out", str(out), "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert (printed["broker"], printed["revoked"]) == (",".join(urls), [])
    assert kept() == before
    assert_keeps(json.loads((out / "manifest.json").read_bytes()), manifest)
    assert "/usr/bin/drive" in (out / "agents/b/start").read_text()
    assert_joinable()


def test_it_opens_our_recording_of_a_cluster_that_is_no_site(release, tmp_path):
    path = tmp_path / "run.jsonl"
    path.write_text("".join(line.encode() for line in Watched(equals(2, 12, unit="kW")).first))
    ((status, _, err),) = release.outputs([["plot", path, "--out", tmp_path / "run.svg"]])
    assert status == 0, err
    assert "kW" in (tmp_path / "run.svg").read_text()
