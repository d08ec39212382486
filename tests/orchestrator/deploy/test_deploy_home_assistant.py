"""Home Assistant's identity, and an orchestrator that announces to it, on the deployed broker."""

import json

import paho.mqtt.client as paho
import pytest

from apportion_orchestrator.cli import main
from tests.deployments import secure
from tests.home_assistant import HomeAssistant
from tests.live import PATIENCE_S, equal_agents, scenario, wait_for
from tests.ports import reserved_port

pytestmark = pytest.mark.usefixtures("without_source")


@pytest.fixture
def deploy(machines, tmp_path):
    def run(*flags, **settings):
        file = tmp_path / "site.json"
        file.write_text(json.dumps(scenario(10, equal_agents("a"), **settings)))
        assert main(["deploy", str(file), "--out", str(machines.out), *flags]) == 0
        sections = (machines.out / "broker/acl").read_text().split("user ")
        rules = next((each for each in sections if each.startswith("home-assistant\n")), "")
        return {line.split()[2] for line in rules.splitlines() if "write" in line}

    return run


def test_what_it_may_write_is_chosen_kept_and_taken_back(machines, deploy, capsys):
    start = machines.out / "orchestrator/start"
    own = {"homeassistant/status", "homeassistant/device/apportion_default/config"}
    limits = {"apportion/default/group/+/set", "apportion/default/agent/+/set"}
    assert not deploy()
    plain = start.read_text(), (machines.out / "broker/acl").read_text()
    assert deploy("--home-assistant") == deploy() == own
    assert " --home-assistant " in start.read_text()
    assert deploy("--home-assistant-controls") == own | limits | {"apportion/default/total/set"}
    assert deploy(feed={"topic": "site/meter"}) == own | limits | {"site/meter"}
    assert not deploy("--no-home-assistant")
    assert "Revoked: meter, home-assistant" in capsys.readouterr().out
    assert (start.read_text(), (machines.out / "broker/acl").read_text()) == plain
    assert "home_assistant" not in (machines.out / "manifest.json").read_text()


@pytest.mark.slow
def test_it_sees_the_cluster_sets_its_total_and_learns_of_the_orchestrators_death(machines, deploy):
    port, assistant = reserved_port(), HomeAssistant()
    deploy("--home-assistant-controls", "--broker-port", str(port))
    *_, orchestrator = map(machines.start, ("broker", "agents/a", "orchestrator"))
    heard = []
    client = paho.Client(paho.CallbackAPIVersion.VERSION2)
    secure(machines.out / "home-assistant")(client)
    client.on_connect = lambda *_: client.subscribe([("homeassistant/#", 0), ("apportion/#", 0)])
    client.on_message = lambda _, __, message: heard.append(message)
    client.connect("127.0.0.1", port, PATIENCE_S)

    def shows(name, value):
        def look():
            client.loop(0.02)
            while heard:
                message = heard.pop(0)
                assert message.topic.startswith(
                    ("homeassistant/", "apportion/default/home-assistant/")
                )
                assistant.take(message.topic, message.payload, 0)
            return assistant.states(0).get(name, "absent") == value

        wait_for(look, lambda: f"{name} to be {value}: {assistant.states(0)}")

    shows("a share", "10.0")
    client.publish(*assistant.command("Set total", 7))
    shows("a share", "7.0")
    orchestrator.kill()
    shows("a share", None)
    client.disconnect()
