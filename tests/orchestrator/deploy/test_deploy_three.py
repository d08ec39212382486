"""What `apportion deploy` writes, keeps and refuses under `orchestrators: 3`."""

import json
import os
import re
import shutil
import subprocess
from collections import Counter

import pytest
import yaml

import apportion
from apportion_broker import programs
from apportion_node.api.deployed import read_folder
from tests.conftest import need
from tests.deployments import AWKWARD_IDS, deployed, snapshot
from tests.live import agent, equal_agents, scenario

pytestmark = pytest.mark.usefixtures("without_source")

HOSTS = "192.0.2.1,hub.example.org,2001:db8::3"
URLS = ["mqtts://192.0.2.1:8883", "mqtts://hub.example.org:8883", "mqtts://[2001:db8::3]:8883"]
SERVERS = ["broker-1", "broker-2", "broker-3"]
REPLICAS = ["orchestrator-1", "orchestrator-2", "orchestrator-3"]


def three(*agents, **settings):
    return {"total": 20, "agents": agents or equal_agents("a", "b"), "orchestrators": 3, **settings}


def changes(outcome):
    return {each.path: each.change for each in outcome.folders if each.change != "unchanged"}


def listeners(out):
    """Of each server: the native protocol's, MQTT's and the routes'."""
    texts = ((out / server / "nats.conf").read_text() for server in SERVERS)
    return [re.findall(r'host: "(.+)"\s+port: (.+)', text) for text in texts]


def test_the_replicas_have_one_scenario_and_one_list_and_each_its_number(command, out):
    printed = json.loads(command(three(), "--broker-host", HOSTS, "--json")[1])
    assert printed["broker"] == ",".join(URLS)
    assert list(printed["folders"]) == [*SERVERS, *REPLICAS, "observer", "agents/a", "agents/b"]
    assert len({(out / each / "scenario.yaml").read_text() for each in REPLICAS}) == 1
    assert apportion.load(out / "orchestrator-1/scenario.yaml").orchestrators == 3
    services = yaml.safe_load((out / "compose.yaml").read_text())["services"]
    for number, each in enumerate(REPLICAS, 1):
        assert ",".join(URLS) in (out / each / "ctl").read_text()
        assert f" --replica {number} " in (out / each / "start").read_text()
        assert services[each]["healthcheck"]["test"][-2:] == ["--replica", str(number)]


@pytest.mark.parametrize(
    ("version", "chosen", "cores"),
    [("2.10.27", "", "1"), ("2.10.27", "4", "4"), ("2.9.10", "", "")],
)
def test_a_nats_that_can_start_mute_gets_one_core(version, chosen, cores, out, tmp_path):
    deployed(out, "a", orchestrators=3, servers="nats")
    nats = tmp_path / "nats"
    nats.write_text(
        f'#!/bin/sh\n[ "$1" = -c ] && echo "$GOMAXPROCS" || echo "nats-server: v{version}"\n'
    )
    nats.chmod(0o755)
    variables = {**os.environ, "APPORTION_DEPLOY_NATS": str(nats), "GOMAXPROCS": chosen}
    assert subprocess.check_output(out / "broker-1/start", env=variables, text=True) == f"{cores}\n"


def test_agents_spread_over_the_servers_and_stay_when_one_is_added(out):
    names = [f"n{number}" for number in range(30)]
    deployed(out, *names, orchestrators=3, host=HOSTS)
    lists = [read_folder(out / "agents" / name).broker.split(",") for name in names]
    assert all(sorted(each) == sorted(URLS) for each in lists)
    assert min(Counter(each[0] for each in lists)[url] for url in URLS) >= 5
    assert changes(deployed(out, "new", *names, orchestrators=3)) == {
        **dict.fromkeys(SERVERS + REPLICAS, "changed"),
        "agents/new": "new",
    }


@pytest.mark.parametrize(
    ("flags", "addresses", "step"),
    [
        ([], ["127.0.0.1"] * 3, 1),
        (["--broker-host", HOSTS], ["192.0.2.1", "0.0.0.0", "2001:db8::3"], 0),
        (["--broker-host", HOSTS, "--listen", "0.0.0.0"], ["0.0.0.0"] * 3, 0),
        (["--broker-host", "a,b,c", "--listen", "::1,::2,::3"], ["::1", "::2", "::3"], 0),
    ],
)
def test_servers_listen_only_where_they_are_asked_to_and_remember_it(
    command, out, flags, addresses, step
):
    assert command(three(), *flags, "--route-port", "7000")[0] == 0
    assert listeners(out) == [
        [("127.0.0.1", "-1"), (address, str(8883 + k * step)), (address, str(7000 + k * step))]
        for k, address in enumerate(addresses)
    ]
    services = yaml.safe_load((out / "compose.yaml").read_text())["services"]
    assert [services[each]["ports"] for each in SERVERS] == [
        [f"${{APPORTION_BROKER_ADDRESS:-127.0.0.1}}:{port}:8883"] for port in (8883, 8884, 8885)
    ]
    before = snapshot(out)
    assert (command(three())[0], snapshot(out)) == (0, before)


def test_three_mosquittos_differ_only_in_their_listeners_and_keys(command, out):
    document = three(device("car 1.0/set"), feed={"topic": "meter/1.8.0"})
    assert command(document, "--broker-port", "6222")[0] == 0
    for port, server in enumerate(SERVERS, 6222):
        config = (out / server / "mosquitto.conf").read_text().splitlines()
        assert {f"listener {port} 127.0.0.1", "persistence false"} <= set(config)
        assert "listener 6222\n" in (out / server / "container.conf").read_text()
    for name in ("acl", "crl.pem"):
        assert len({(out / server / name).read_bytes() for server in SERVERS}) == 1
    assert not [name for name in snapshot(out) if "nats" in name or "route" in name]
    assert "nats" not in (out / "compose.yaml").read_text()
    for folder in ("meter", "devices/a"):
        assert "It connects to one server" in (out / folder / "README.txt").read_text()
    before = snapshot(out)
    assert (command(document)[0], snapshot(out)) == (0, before)
    status, said = command(document, "--route-port", "7000")
    assert (status, "--servers nats" in said, snapshot(out)) == (2, True, before)


def test_the_servers_change_their_kind_only_when_asked_and_no_key_changes(command, out):
    def state():
        version = json.loads((out / "manifest.json").read_text())["version"]
        keys = {path: path.read_bytes() for path in out.rglob("*key.pem")}
        return version, apportion.load(out / "orchestrator-1/scenario.yaml").grace, keys

    command(three(), "--servers", "nats", "--route-port", "7000")
    keys, routes = state()[2], listeners(out)
    assert (command(three())[0], state()) == (0, (2, 20, keys))
    assert "become Mosquittos" in command(three(), "--servers", "mosquitto")[1]
    assert state() == (3, apportion.Scenario(**three()).grace, keys)
    assert "become" not in command(three(), "--replace", "agents/a")[1]
    keys = state()[2]
    assert "become NATS" in command(three(grace=9), "--servers", "nats")[1]
    assert (state(), listeners(out)) == ((2, 9, keys), routes)


def test_each_nats_and_systemd_find_no_fault(out):
    need(programs.find_nats() and shutil.which("systemd-analyze"), "NATS and systemd-analyze")
    deployed(
        out, *AWKWARD_IDS, orchestrators=3, host=HOSTS, home_assistant="control", servers="nats"
    )
    for program in programs.programs_for("nats"):
        for config in ("nats.conf", "container.conf"):
            subprocess.run(
                [program.executable, "-t", "-c", config], cwd=out / "broker-3", check=True
            )
    units = list(out.glob("*-2/*.service"))
    done = subprocess.run(["systemd-analyze", "verify", *units], capture_output=True, text=True)
    assert (len(units), done.returncode, "apportion" in done.stderr) == (2, 0, False)
    unit, config = (next(out.glob(f"broker-2/{n}")).read_text() for n in ("*.service", "nats.conf"))
    needed = {"start", "nats.conf", *re.findall(r'"(\S+\.(?:pem|conf))"', config)}
    assert set(re.findall("LoadCredential=(.+):", unit)) == needed


def test_renewal_replaces_the_routes_keys_too_and_changes_no_access_rule(out):
    deployed(out, "a", orchestrators=3, servers="nats")
    before = snapshot(out / "broker-1")
    deployed(out, "a", orchestrators=3, renew=True)
    changed = {name for name, text in snapshot(out / "broker-1").items() if text != before[name]}
    assert changed - {"README.txt"} == {"key.pem", "cert.pem", "route-key.pem", "route-cert.pem"}
    assert {path.stat().st_mode & 0o777 for path in out.rglob("*key.pem")} == {0o600}


def test_a_move_to_three_hosts_and_back_keeps_the_agents_keys_and_the_old_folders(out):
    deployed(out, "a", "b", host="192.0.2.1")
    deployed(out, "a", "b", replace=["agents/b"])  # NATS could not tell its two keys apart
    key, old = (out / "agents/a/key.pem").read_bytes(), snapshot(out / "orchestrator")

    outcome = deployed(out, "a", "b", orchestrators=3, host=HOSTS)
    assert changes(outcome) == {
        **dict.fromkeys(SERVERS + REPLICAS, "new"),
        "observer": "changed",
        "agents/a": "changed",
        "agents/b": "new key",
    }
    assert (outcome.revoked, snapshot(out / "removed/orchestrator.1")) == (["orchestrator"], old)
    assert any("Stop all its parts" in warning for warning in outcome.warnings)
    assert json.loads((out / "manifest.json").read_text())["version"] == 3

    assert deployed(out, "a", "b", host="192.0.2.1").revoked == REPLICAS
    manifest = json.loads((out / "manifest.json").read_text())
    assert (manifest["version"], "routes" in manifest) == (1, False)
    assert (out / "agents/a/key.pem").read_bytes() == key
    assert not list(out.glob("*-[123]"))


@pytest.mark.slow
def test_a_released_folder_moves_to_three_hosts(release, command, tmp_path, out):
    file = tmp_path / "old.json"
    file.write_text(json.dumps(scenario(20, equal_agents("a", "b"))))
    [(status, _, error)] = release.outputs([["deploy", file, "--out", out]])
    assert status == 0, error
    keys = {path: path.read_bytes() for path in out.glob("agents/*/*.pem")}
    assert command(three(), "--broker-host", HOSTS)[0] == 0
    assert keys and keys == {path: path.read_bytes() for path in keys}
    assert sorted(read_folder(out / "agents/a").broker.split(",")) == sorted(URLS)


def device(topic, **more):
    return agent("a", device={"topic": topic, **more})


NATS = ["--servers", "nats"]
BAD_INPUT = [
    (scenario(1, [agent("a")]), NATS, "can be NATS"),
    (three(), ["--servers", "mosquitto", "--route-port", "7000"], "have no routes"),
    (three(), ["--broker-host", "a,b"], "neither is a majority"),
    (three(), ["--broker-host", "a,b,c,d"], "one host or three, not 4"),
    (three(), ["--broker-host", "a,b,A."], "a is named twice"),
    (three(), ["--broker-host", "a,b,"], "--broker-host: '' is not a host name"),
    (three(), ["--broker-host", 'a,b,c"}'], "is not a host name"),
    (three(), ["--broker-host", "a,b,localhost"], "cannot reach localhost"),
    (three(), ["--broker-host", "hub"], "as in hub,HOST,HOST"),
    (scenario(1, [agent("a")]), ["--broker-host", "a,b,c"], "need `orchestrators: 3`"),
    (scenario(1, [agent("a")]), ["--route-port", "7000"], "only the servers of"),
    (three(), ["--listen", "::1,::2"], "--listen: give one address"),
    (three(), ["--route-port", "80"], "--route-port: give a port from 1024"),
    (three(), ["--route-port", "8885"], "would share a port"),
    (three(), ["--broker-port", "65534"], "the two after 65534"),
    (three(), ["--replace", "broker-2"], "new CA"),
    (three(), ["--replace", "orchestrator"], "give orchestrator-1, orchestrator-2"),
    (three(device("car 1/set")), NATS, "agent 'a': device: topic: 'car 1/set'"),
    (three(device("car/*/set")), NATS, "the level * for a wildcard"),
    (three(device("car", actual={"topic": "car/>"})), NATS, "actual: topic: 'car/>'"),
    (three(device("car", off={"topic": "car/*", "payload": "0"})), NATS, "off: topic: 'car/*'"),
    (three(feed={"topic": "meter/1.8.0"}), NATS, "takes no dot"),
]


@pytest.mark.parametrize(("document", "flags", "cause"), BAD_INPUT)
def test_bad_input_writes_nothing_and_loses_nothing(command, out, document, flags, cause):
    status, said = command(document, *flags)
    assert (status, cause in said, out.exists()) == (2, True, False), said
    deployed(out, "a", orchestrators=3, servers="nats")
    before = snapshot(out)
    assert (command(document, *flags)[0], snapshot(out)) == (2, before)


def test_a_folder_that_has_lost_the_routes_ca_is_left_alone(command, out):
    command(three(), "--servers", "nats")
    (out / "authority/route-key.pem").unlink()
    before = snapshot(out)
    status, said = command(three())
    assert (status, "route-key.pem and" in said, snapshot(out)) == (2, True, before), said
