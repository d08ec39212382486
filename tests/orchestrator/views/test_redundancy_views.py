"""What the views say of three orchestrators, beside a simulated cluster."""

from functools import partial

import pytest

from apportion.protocol.wire import topics
from apportion_orchestrator.recording.reader import read_recording
from apportion_orchestrator.simulator.hosts import Host
from apportion_orchestrator.views.dashboard.metrics import metrics_of
from apportion_orchestrator.views.home_assistant.discovery import AVAILABLE, Description
from apportion_orchestrator.views.home_assistant.entities import values_of
from apportion_orchestrator.views.home_assistant.publisher import DiscoveryPublisher
from apportion_orchestrator.views.text import format_result
from tests.home_assistant import HomeAssistant
from tests.orchestrator.control.test_redundancy import GRACE, Hosts
from tests.simulated import equals
from tests.watched import Watched, watched_trio

KINDS = ("orchestrator", "takeover", "redundancy_lost", "redundancy_restored", "differs")


@pytest.fixture
def watched():
    watched = watched_trio(Hosts())
    assert watched.cluster.acting.number == 1
    return watched


def news(lines):
    return [line.text for line in lines if line.type == "event" and line.kind in KINDS]


def raised(watched):
    """The metrics of redundancy that are 1."""
    lines = metrics_of(watched.snapshot).replace('cluster="default"', "").splitlines()
    ours = [x for x in lines if x.startswith(("apportion_replica", "apportion_redundancy"))]
    return {x.split()[0].removeprefix("apportion_") for x in ours if x.endswith(" 1")}


def test_intact_redundancy_is_shown_and_is_no_news(watched):
    assert news([*watched.first, *watched.after(10)]) == []
    words = "intact: replica 1 acts, and 2 and 3 stand by"
    assert f"redundancy {words}" in watched.screen()
    assert f"redundancy  {words}" in format_result(watched.snapshot.result)
    assert watched.page_state.health.headline == "All is well"
    assert raised(watched) == {
        "redundancy_intact{}",
        'replica_acting{,replica="1"}',
        'replica_standby{,replica="2"}',
        'replica_standby{,replica="3"}',
    }


def test_one_orchestrator_has_no_word_of_it():
    watched = Watched(equals(2, 10))
    lines = "".join(line.encode() for line in watched.first)
    shown = [
        *watched.screen(),
        format_result(watched.snapshot.result),
        metrics_of(watched.snapshot),
    ]
    assert "redundancy" not in " ".join([lines, *shown]).lower()


def test_a_takeover_and_the_return_are_told_and_recorded(watched, tmp_path):
    watched.cluster.replicas[0].crash()
    lines = watched.after(2.2)
    assert "NO ORCHESTRATOR ACTS: a takeover is under way" in watched.screen()
    assert watched.page_state.health[:2] == ("warning", "A takeover is under way")
    assert "redundancy_intact{}" not in raised(watched)
    lines += watched.after(8)
    assert "REDUNDANCY LOST: replica 2 acts; replica 1 is not heard" in watched.screen()
    assert watched.page_state.health[:2] == ("warning", "Redundancy is lost")
    assert {'replica_absent{,replica="1"}', 'replica_acting{,replica="2"}'} < raised(watched)
    watched.cluster.replicas[0].start()
    lines += watched.after(8)
    assert news(lines) == [
        "no orchestrator acts: a takeover is under way",
        "redundancy is lost: replica 1 is not heard",
        "replica 2 acts now",
        "redundancy is restored",
    ]
    last = [line for line in lines if line.type == "state"][-1].redundancy
    assert (last.acting, last.intact, last.replicas) == (2, True, ["standby", "acting", "standby"])
    path = tmp_path / "day.jsonl"
    path.write_text("".join(line.encode() for line in [*watched.first, *lines]))
    assert len(read_recording(path).takeovers) == 1


def test_one_that_is_replaced_before_it_is_missed_is_not_said_to_wait():
    watched = watched_trio(Hosts(grace=8))
    watched.cluster.replicas[0].crash()
    assert set(news(watched.after(4))) == {
        "replica 2 acts now",
        "redundancy is lost: replica 1 is not heard",
    }


def test_without_a_majority_nobody_is_said_to_take_over(watched):
    for host in watched.cluster.replicas[:2]:
        host.crash()
    assert "no orchestrator acts: there is no majority" in news(watched.after(5))
    text = format_result(watched.snapshot.result)
    assert "; no orchestrator acts: there is no majority" in text
    assert "lost: none acts; replicas 1 and 2 are not heard" in text
    assert watched.page_state.health[:2] == ("bad", "The orchestrators have no majority")


def test_a_replica_with_another_scenario_is_named(watched):
    odd = watched.cluster.replicas[1]
    odd.crash()
    odd.scenario = watched.cluster.scenario.model_copy(update={"total": 31})
    odd.start()
    assert news(watched.after(10))[-1].startswith("replica 2 has another scenario: give all")
    assert "Replica 2 has another scenario." in watched.page_state.health.details
    assert 'replica_differs{,replica="2"}' in raised(watched)


class Home:
    """Each replica has its publisher, and Home Assistant knows the second server."""

    def __init__(self):
        self.hosts = hosts = Hosts()
        self.assistant, self.words, self.publishers = HomeAssistant(), [], []
        for replica in hosts.replicas:
            host = Host(f"publisher {replica.number}", hosts.clock, hosts.broker, hosts.rng)
            host.wires = replica.wires
            host.boot(
                DiscoveryPublisher(
                    Description("default", None, None, "1"),
                    partial(self._look, replica.machine),
                    hosts.incarnation(),
                    replicated=True,
                )
            )
            self.publishers.append(host)
        hosts.broker.copy_taps.append(lambda message, _, at: at == 1 and self._hear(message))
        assert self.after(3)["a1 share"] == "10.0"

    def _look(self, replica):
        acting = replica.orchestrator
        return acting and values_of(acting, self.hosts.scenario, controls=False)

    def _hear(self, message):
        topic = topics.on_broker(topics.prefix("default"), message.topic)
        self.assistant.take(topic, message.payload, self.hosts.clock.now)
        if message.topic == AVAILABLE and self.words[-1:] != [message.payload]:
            self.words.append(message.payload)

    def kill(self, number):
        self.hosts.replicas[number - 1].crash()
        self.publishers[number - 1].crash()

    def after(self, seconds):
        self.hosts.clock.run(seconds)
        return self.assistant.states(self.hosts.clock.now)


def test_home_assistant_does_not_notice_the_death_of_a_standby():
    home = Home()
    home.kill(3)
    assert home.after(5)["a1 share"] == "10.0"
    assert home.words == [b"online"]


def test_home_assistant_follows_a_takeover_and_the_deposed_stays_quiet():
    home = Home()
    home.hosts.replicas[0].isolate()
    home.after(10)
    home.hosts.replicas[0].cable.open()
    home.hosts.ask("total/set", total=36)
    assert home.after(GRACE)["a1 share"] == "12.0"
    home.kill(1)
    assert home.after(5)["State"] == "settled"
    first, *between, last = home.words  # its own word, and its will unless the broker loses that
    assert (first, set(between), last) == (b"online", {b"offline"}, b"online")
    home.kill(3)
    assert set(home.after(4).values()) == {None}  # well before the values expire
