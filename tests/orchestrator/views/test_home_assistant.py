"""The publisher beside a simulated cluster, judged by what a Home Assistant would show."""

import json
import re

import pytest

from apportion import InputError, Scenario
from apportion.protocol import machine as m
from apportion.protocol.wire import topics
from apportion.protocol.wire.codec import decode
from apportion_orchestrator.simulator.hosts import Host
from apportion_orchestrator.views.home_assistant.discovery import Description
from apportion_orchestrator.views.home_assistant.entities import check_size, values_of
from apportion_orchestrator.views.home_assistant.publisher import DiscoveryPublisher, KnownEntities
from tests.home_assistant import HomeAssistant
from tests.metered import read, site
from tests.simulated import agent, equals, settled

PREFIX = topics.prefix("default")
CONFIG = topics.outside("homeassistant/device/apportion_default/config")
SHOWN = {
    "State": "settled",
    "Total": "10.0",
    "Allocated": "10.0",
    "a1 share": "5.0",
    "a2 share": "5.0",
}


class Home:
    def __init__(self, scenario=None, controls=False):
        self.cluster = cluster = settled(scenario or equals(2, 10))
        self.assistant, self.listening, self.controls = HomeAssistant(), True, controls
        self.host = Host("publisher", cluster.clock, cluster.broker, cluster.rng)
        self.host.on_log = cluster.log.append
        cluster.broker.taps.append(lambda message, _: self._hear(message.topic, message.payload))
        self.announce()

    def _hear(self, topic, payload):
        if self.listening:
            self.assistant.take(topics.on_broker(PREFIX, topic), payload, self.cluster.clock.now)

    def announce(self):
        cluster, disk = self.cluster, self.host.disk
        orchestrator, scenario = cluster.orchestrator, cluster.scenario
        self.host.boot(
            DiscoveryPublisher(
                Description("default", scenario.unit, scenario.resolution, "1"),
                lambda: values_of(orchestrator, scenario, controls=self.controls),
                cluster.incarnation(),
                saved=disk and decode(KnownEntities, disk),
            )
        )

    def crash(self):
        self.host.crash()
        self.cluster.orchestrator_host.crash()

    def start(self):
        self.cluster.orchestrator_host.start()
        self.announce()

    def restart_assistant(self):
        self.assistant.restart()
        self.listening, retained = True, self.cluster.broker.retained
        for topic in sorted(retained, key=lambda topic: topic != CONFIG):
            self._hear(topic, retained[topic])
        self.cluster.send(topics.outside("homeassistant/status"), "online")

    def after(self, seconds):
        self.cluster.clock.run(seconds)
        return self.assistant.states(self.cluster.clock.now)


@pytest.fixture
def home():
    home = Home()
    assert home.after(0.5) == SHOWN
    return home


def test_the_device_stays_available_follows_changes_and_has_no_controls(home):
    assert all(home.after(1) == SHOWN for _ in range(25))
    home.cluster.send(topics.TOTAL_SET, "14")
    assert home.after(0.5)["a1 share"] == "7.0"
    assert b"command_topic" not in home.cluster.broker.retained[CONFIG]
    assert len(home.cluster.sent(CONFIG)) == 1


def test_a_lost_agent_is_unavailable_until_it_returns(home):
    home.cluster.agents["a2"].crash()
    assert home.after(0.5)["a2 share"] is None
    assert home.after(4) == SHOWN | {"a1 share": "10.0", "a2 share": None}
    home.cluster.agents["a2"].start()
    assert home.after(3) == SHOWN


@pytest.mark.parametrize("end", ["crash", "leave", "cut off"])
def test_nothing_is_available_without_the_orchestrator(home, end):
    if end == "crash":
        home.crash()
    elif end == "leave":
        home.host.post(m.Leave())
    else:
        home.cluster.orchestrator_host.isolate()
    assert home.after(2.5 if end == "cut off" else 0.1) == dict.fromkeys(SHOWN)


def test_an_old_online_that_a_killed_broker_brings_back_shows_nothing(home):
    broker = home.cluster.broker
    broker.stop()
    home.crash()
    broker.start(broker.retained)
    assert broker.retained["home-assistant/available"] == b"online"
    assert home.after(10) == dict.fromkeys(SHOWN)
    home.restart_assistant()
    assert home.after(0.1) == dict.fromkeys(SHOWN)


def test_the_device_returns_after_either_end_has_lost_it(home):
    home.cluster.broker.stop()
    home.cluster.broker.start({})
    home.after(5)
    home.restart_assistant()
    assert home.after(1.5) == SHOWN
    home.assistant = HomeAssistant()
    home.cluster.send(CONFIG, "", retain=True)  # as when a user deletes an entity
    assert home.after(1.5) == SHOWN
    home.cluster.send("home-assistant/available", "offline", retain=True)  # a late will
    assert home.after(0.5) == SHOWN


@pytest.mark.parametrize("lost", ["nothing", "the disk", "the broker's store"])
@pytest.mark.parametrize("assistant_is_down", [False, True])
def test_an_agent_that_is_removed_while_the_orchestrator_is_down_disappears(
    home, lost, assistant_is_down
):
    cluster = home.cluster
    home.crash()
    cluster.agents["a2"].crash()
    home.listening = not assistant_is_down
    if lost == "the disk":
        home.host.disk = None
    elif lost != "nothing":
        cluster.broker.stop()
        cluster.broker.start({})
    cluster.edit(equals(1, 10))
    home.start()
    home.after(6)
    if assistant_is_down:
        home.restart_assistant()
    assert home.after(1.5) == {"State": "settled"} | dict.fromkeys(
        ("Total", "Allocated", "a1 share"), "10.0"
    )
    assert b"a2" not in cluster.broker.retained[CONFIG]
    home.restart_assistant()
    home.after(0.5)
    assert b"a2" not in home.host.disk


def test_a_guest_comes_and_goes(home):
    guest = home.cluster.add("guest", agent("guest"))
    guest.start()
    assert float(home.after(3)["guest share"]) == pytest.approx(10 / 3)
    guest.post(m.Leave())
    assert home.after(3) == SHOWN


def test_an_orchestrator_that_is_not_live_yet_says_nothing_in_the_name_of_another(home):
    twin = DiscoveryPublisher(Description("default", None, None, "1"), lambda: None, "twin")
    events = (m.Connected(), m.Tick(), m.Leave())
    assert [effect for event in events for effect in twin.handle(event, 0)] == [m.Stop()]


def test_it_warns_if_the_broker_drops_its_announcement():
    publisher = DiscoveryPublisher(Description("default", None, None, "1"), dict, "x")
    publisher.handle(m.Connected(), 0)
    publisher.handle(m.Tick(), 0)
    (warning,) = [each for each in publisher.handle(m.Tick(), 10) if isinstance(each, m.Log)]
    assert "access rules (ACL)" in warning.text


def test_controls_set_the_total_and_the_limits():
    agents = [agent(name, group="row") for name in ("a", "b")]
    home = Home(Scenario(total=10, groups=[{"id": "row", "max": 30}], agents=agents), controls=True)
    home.after(0.5)
    for name, value, shares in [
        ("Set total", 20, (10, 10)),
        ("a max", 6.5, (6.5, 13.5)),
        ("Group row max", 12, (6, 6)),
        ("b min", 8, (4, 8)),
    ]:
        topic, payload = home.assistant.command(name, value)
        home.cluster.send(topics.from_broker(PREFIX, topic), payload)
        assert float(home.after(1)[name]) == value
        assert tuple(home.cluster.shares.values()) == shares
    home.crash()
    home.controls = False
    home.start()
    assert "a max" not in home.after(4)


def test_a_control_ends_at_the_hard_max_and_a_low_max_switches_off():
    agents = [agent("a", 6, can_stop=True, hard_max=20, group="row"), agent("b")]
    groups = [{"id": "row", "max": 30, "hard_max": 32}]
    home = Home(Scenario(total=12, groups=groups, agents=agents), controls=True)
    home.cluster.add("guest", agent("guest", hard_max=25)).start()
    home.after(2)
    ends = {
        each["name"]: each.get("max") for each in home.cluster.sent(CONFIG)[-1]["cmps"].values()
    }
    assert [ends[f"{name} max"] for name in ("a", "guest", "Group row", "b")] == [20, 25, 32, 1e9]
    home.cluster.send("agent/a/set", home.assistant.command("a max", 5)[1])
    states = home.after(1)
    assert (states["a max"], states["a share"]) == ("5.0", "0.0")


def test_a_feed_has_a_sensor_and_leaves_no_control_for_the_total():
    home = Home(site(expires=5), controls=True)
    assert home.after(0.5)["Meter"] == "ON"
    read(home.cluster, 30)
    states = home.after(0.5)
    assert (states["Meter"], states["Total"], states["a share"]) == ("OFF", "30.0", "10.0")
    assert "Set total" not in states


def test_names_stay_text():
    names = ["{{ 7*7 }}", '{% if "', "a/#", "+", "Süd", "Sud", "x", "x_share", "x/share"]
    home = Home(Scenario(total=9, unit="{{ u }}", agents=list(map(agent, names))), controls=True)
    states = home.after(0.5)
    assert [states[f"{name} share"] for name in names] == ["1.0"] * 9
    components = json.loads(home.cluster.broker.retained[CONFIG])["cmps"]
    assert len({fields["unique_id"] for fields in components.values()}) == 4 + 3 * 9
    for key, fields in components.items():
        plain = [key, fields["state_topic"], fields.get("command_topic", "")]
        assert re.fullmatch(r"[A-Za-z0-9_/-]+", "".join(plain))
        templates = {value for name, value in fields.items() if "template" in name}
        assert templates <= {f'{{"{word}": {{{{ value }}}} }}' for word in ("total", "min", "max")}


def test_too_many_agents_are_refused():
    check_size(equals(200, 10))
    with pytest.raises(InputError, match="the limit is 200 agents, not 201"):
        check_size(equals(201, 10))
