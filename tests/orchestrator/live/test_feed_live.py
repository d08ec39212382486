"""A meter on a real broker, and the commands that users run beside it."""

import json

import paho.mqtt.publish
import pytest

from apportion_orchestrator.cli import main
from tests.live import LiveCluster, equal_agents, scenario, shares_of, wait_for

FEED = {"topic": "site/meter", "key": "load.amps", "scale": -1, "offset": 63}


@pytest.mark.slow
def test_a_cluster_follows_a_meter_and_its_commands_say_how_that_is_doing(
    any_broker, tmp_path, capsys
):
    def meter(amps):
        payload = json.dumps({"load": {"amps": amps}})
        where = {"hostname": any_broker.host, "port": any_broker.port}
        paho.mqtt.publish.single(FEED["topic"], payload, qos=1, retain=True, **where)

    def run(*words):
        return main([*words, "--broker", any_broker.url]), "".join(capsys.readouterr())

    with LiveCluster(any_broker, tmp_path) as cluster:
        meter(3)
        cluster.launch(scenario(4, equal_agents("a", "b"), feed=FEED), ["a", "b"])
        cluster.settles(a=2, b=2)
        assert run("health")[0] == 0
        status, said = run("health", "--feed")
        assert status == 1 and "it was retained" in said
        meter(23)
        cluster.settles(a=20, b=20)
        feed = json.loads(run("status", "--json", "--wait", "60")[1])["feed"]
        assert not feed["stale"] and 0 <= feed["age"] < 600
        assert run("health", "--feed")[0] == 0
        status, said = run("set", "total", "60")
        assert status == 2 and "follows the meter" in said


@pytest.mark.parametrize("command", ["solve", "simulate"])
def test_a_command_that_answers_for_one_total_says_that_it_reads_no_meter(
    command, tmp_path, capsys
):
    file = tmp_path / "site.json"
    file.write_text(json.dumps(scenario(4, equal_agents("a", "b"), feed=FEED | {"expires": 30})))
    for flags, share, noted in (([], 2, True), (["--total", "6"], 3, False)):
        assert main([command, str(file), "--json", *flags]) == 0
        out, err = capsys.readouterr()
        assert shares_of(json.loads(out)) == {"a": share, "b": share}
        assert ("only `apportion orchestrate` reads the meter" in err) == noted


@pytest.mark.slow
def test_a_group_follows_a_meter_that_counts_the_agents(mosquitto, tmp_path):
    meter = {"topic": "site/meter", "includes_agents": True}
    site = scenario(
        100,
        equal_agents("a", "b", group="main"),
        total_is="ceiling",
        groups=[{"id": "main", "max": 63, "meter": meter, "stale_max": 20}],
    )
    for entry in site["agents"]:
        state = {"topic": f"{entry['id']}/amps"}
        entry |= {
            "cost": {"kind": "fair"},
            "device": {"topic": f"{entry['id']}/set", "draw": state},
        }

    def shows(**expected):
        said = [("a/amps", "10"), ("b/amps", "10"), ("site/meter", "53")]
        paho.mqtt.publish.multiple(said, hostname=mosquitto.host, port=mosquitto.port)
        main = cluster.status()["groups"].get("main", {})
        return expected.items() <= main.items()

    with LiveCluster(mosquitto, tmp_path) as cluster:
        cluster.launch(site, ["a", "b"])
        cluster.holds(a=10, b=10)
        wait_for(lambda: shows(fuse=63, other=33, max=30), "the room that the building leaves")
        assert cluster.status()["agents"]["a"]["draw"] == 10
