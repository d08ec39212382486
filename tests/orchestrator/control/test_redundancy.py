"""Three orchestrators on three servers, in the simulator, judged at the devices."""

import json

import pytest
from pydantic import ValidationError

from apportion import Group, Scenario
from apportion.model.scenario import REDUNDANT_GRACE
from apportion.protocol.machine import Leave, Publish
from apportion.protocol.wire import abilities
from apportion.protocol.wire.election import ReplicaBeat
from apportion_orchestrator.client.watcher import Watcher
from apportion_orchestrator.control.replication.election import Election
from apportion_orchestrator.simulator.cluster import Cluster
from apportion_orchestrator.simulator.hosts import Host
from apportion_orchestrator.simulator.replicated import ReplicatedCluster
from tests.simulated import Observed, agent, equals

GRACE = 20
PAIRS = [(0, 1), (0, 2), (1, 2)]


class Hosts(Observed, ReplicatedCluster):
    """Each host has a server and an orchestrator. The nodes are elsewhere."""

    def __init__(self, seed=0, *, stateless=False, independent=True, wired=None, **settings):
        self.log, self.messages = [], []
        agents = [agent("a1", group="row"), agent("a2", group="row"), agent("a3")]
        groups = [Group(id="row", max=32)]
        settings = {"total": 30, "grace": GRACE, "groups": groups, "agents": agents, **settings}
        ReplicatedCluster.__init__(
            self,
            Scenario(orchestrators=3, **settings),
            seed,
            None,
            self.log.append,
            independent=independent,
        )
        self.broker.taps.append(lambda message, _: self.messages.append(message))
        for host in self.replicas:
            host.stateless = stateless
        if wired:
            self.agents[wired].wire(self.scenario.agents[0].device)
        self.start()
        self.comes_to(a1=10, a2=10, a3=10, within=2 * GRACE)
        self.clock.run(1)

    def comes_to(self, within=GRACE, **shares):
        def reached():
            return self.finished and all(self.shares[k] == v for k, v in shares.items())

        assert self.clock.run(within, until=reached), (self.shares, self.log[-10:])

    def ask(self, topic, pause=2, **fields):
        """Repeat a request, as `set` does, until it is acknowledged."""
        request = f"r{len(self.messages)}"

        def replies():
            return [r for r in self.sent(topic.replace("set", "reply")) if r["request"] == request]

        for attempt in range(GRACE // 2):
            again = {"again": True} if attempt else {}
            self.send(topic, json.dumps({**fields, "request": request, **again}))
            self.clock.run(0.05)
            if replies():
                assert replies()[0]["ok"], replies()
                return
            self.clock.run(pause)
        pytest.fail(f"no reply to {fields}")

    def lose(self, number, how):
        host, server = self.replicas[number - 1], number - 1
        self.checker.disturb()
        if how == "kill":
            self.broker.kill(server)
            host.crash()
        elif how == "freeze":
            self.broker.freeze(server)
            host.freeze()
        else:
            self.split(*(pair for pair in PAIRS if server in pair))

    def mend(self):
        self.broker.dead.clear()
        self.split()
        for host in self.replicas:
            self.broker.thaw(host.server)
            host.thaw() if host.machine else host.start()

    def observer(self):
        """A newcomer who is given all servers."""
        host = Host("observer", self.clock, self.broker, self.rng)
        host.use_all_servers()
        host.boot(Watcher(self.incarnation()))
        return host

    def seen(self, within=3.5):
        host = self.observer()
        watcher = host.machine
        assert self.clock.run(within, until=lambda: watcher.informed)
        host.crash()
        return watcher.result()


@pytest.mark.parametrize("how", ["kill", "freeze", "isolate"])
@pytest.mark.parametrize("number", [1, 2, 3])
@pytest.mark.parametrize("independent", [True, False])
def test_no_device_notices_the_loss_of_a_host(number, how, independent):
    hosts = Hosts(seed=number, independent=independent)
    since = hosts.clock.now
    hosts.lose(number, how)
    if not independent:
        hosts.broker.stalled_until = since + 13  # the longest that NATS was seen to take
    hosts.ask("total/set", total=36)
    hosts.comes_to(a1=12, a2=12, a3=12, within=since + GRACE - hosts.clock.now)
    hosts.clock.run(GRACE)
    assert not hosts.seen().redundancy.intact
    hosts.mend()
    hosts.clock.run(3 * GRACE)
    assert hosts.seen().redundancy.intact
    # The agents still hear one that is cut off and acts. What it has not acknowledged is undone.
    moves = [12, 10, 12] if (number, how, independent) == (1, "isolate", True) else [12]
    assert [hosts.moves(name, since) for name in hosts.agents] == [moves] * 3


@pytest.mark.parametrize("pair", PAIRS)
@pytest.mark.parametrize("independent", [True, False])
def test_nor_a_route_that_is_severed(pair, independent):
    hosts = Hosts(independent=independent)
    since = hosts.clock.now
    hosts.split(pair)
    hosts.ask("total/set", total=36)
    hosts.comes_to(a1=12, a2=12, a3=12)
    hosts.clock.run(2 * GRACE)
    assert [hosts.moves(name, since) for name in hosts.agents] == [[12]] * 3


@pytest.mark.parametrize("how", ["kill", "freeze"])
def test_a_new_total_is_in_force_within_4_s_of_losing_the_host_that_acts(how):
    hosts = Hosts(grace=REDUNDANT_GRACE)
    since = hosts.clock.now
    hosts.lose(hosts.acting.number, how)
    hosts.ask("total/set", pause=0.5, total=36)
    hosts.comes_to(a1=12, a2=12, a3=12)
    assert hosts.clock.now < since + 4
    hosts.clock.run(GRACE)
    assert [hosts.moves(name, since) for name in hosts.agents] == [[12]] * 3


@pytest.mark.parametrize("how", ["kill", "freeze"])
@pytest.mark.parametrize("server", [0, 1, 2])
def test_the_loss_of_a_server_pauses_nothing(server, how):
    hosts = Hosts()
    getattr(hosts.broker, how)(server)
    for total in range(48, 21, -3):  # before it is given up, and after
        hosts.send("total/set", str(total))
        hosts.clock.run(0.02)
        assert list(hosts.shares.values()) == [total / 3] * 3
        hosts.clock.run(0.4)
    since = hosts.clock.now
    hosts.mend()
    assert hosts.after(GRACE).total == 24
    assert hosts.moves("a1", since) == []


def test_a_device_gets_no_old_command_when_its_server_thaws():
    device = {"topic": "a1", "repeat": 1, "actual": {"topic": "a1-is"}}
    hosts = Hosts(agents=[agent("a1", device=device), agent("a2"), agent("a3")], wired="a1")
    heard, server = [], hosts.agents["a1"].subject.mqtt.server
    hosts.broker.copy_taps.append(
        lambda message, _, at: (message.topic, at) == ("\0a1", server) and heard.append(message)
    )
    hosts.broker.freeze(server)
    for total in (36, 24, 12):
        hosts.ask("total/set", total=total)
        hosts.clock.run(GRACE / 4)
    hosts.mend()
    hosts.comes_to(a1=4, a2=4, a3=4)
    assert {float(command.payload) for command in heard} == {4}


@pytest.mark.parametrize("stateless", [False, True])
def test_what_was_acknowledged_outlasts_the_one_that_acknowledged_it(stateless):
    hosts = Hosts(stateless=stateless)
    guest = hosts.add("guest", agent("guest", fallback=3))
    guest.start()
    hosts.comes_to(guest=7.5)
    guest.crash()
    hosts.comes_to(a3=9, within=2 * GRACE)
    changes = [
        ("total/set", {"total": 24}, {"a1": 7, "a3": 7}),
        ("group/row/set", {"max": 8}, {"a1": 4, "a3": 13}),
        ("guests/set", {"forget": "guest"}, {"a1": 4, "a3": 16}),
    ]
    for topic, fields, shares in changes:
        hosts.ask(topic, **fields)
        hosts.acting.crash()
        hosts.comes_to(**shares)
        hosts.mend()
        hosts.clock.run(GRACE / 2)


def test_nothing_is_acknowledged_that_no_other_orchestrator_has():
    hosts = Hosts()
    leader = hosts.acting
    for host in hosts.replicas:
        if host is not leader:
            host.freeze()
    hosts.send("total/set", '{"total": 12, "request": "r"}')
    hosts.comes_to(a1=4, within=1)  # a cut does not wait for that
    hosts.clock.run(GRACE)
    assert hosts.sent("total/reply") == []


def test_without_a_majority_all_fall_back_and_then_recover():
    hosts = Hosts()
    hosts.ask("total/set", total=24)
    hosts.lose(2, "kill")
    hosts.lose(3, "freeze")
    hosts.clock.run(GRACE + 3)
    assert set(hosts.shares.values()) == {0}
    assert hosts.seen().redundancy.acting is None
    hosts.mend()
    hosts.comes_to(a1=8, a2=8, a3=8, within=2 * GRACE)


def test_a_successor_does_not_wait_for_an_agent_that_was_missing_already():
    hosts = Hosts()
    hosts.agents["a3"].crash()
    hosts.comes_to(a1=15, within=2 * GRACE)
    hosts.acting.crash()
    hosts.clock.run(5)
    hosts.ask("total/set", total=32)
    hosts.comes_to(a1=16, within=1)


def test_what_the_broker_lost_with_a_host_is_published_again(monkeypatch):
    hosts = Hosts()
    hosts.lose(3, "kill")
    hosts.clock.run(5)
    monkeypatch.setattr("apportion_orchestrator.simulator.broker._FORGETFULNESS", 0)
    for store in hosts.broker.stores:
        store.clear()
    hosts.clock.run(GRACE)
    seen = hosts.seen()
    assert (seen.state, [a.share for a in seen.agents.values()]) == ("settled", [10] * 3)
    assert seen.redundancy.replicas == ["acting", "standby", "absent"]


def with_stale_storage(hosts):
    """The total goes to 36, and then every server has again what it retained before that."""
    old = dict(hosts.broker.retained)
    hosts.ask("total/set", total=36)
    hosts.comes_to(a1=12, a2=12, a3=12)
    hosts.clock.run(5 * GRACE)
    hosts.broker.stores = [dict(old) for _ in hosts.broker.stores]
    return hosts


def shows_36(watcher):
    result = watcher.result() if watcher.informed else None
    return result is not None and (result.state, result.allocated) == ("settled", 36)


@pytest.mark.parametrize("severed", [[], *([pair] for pair in PAIRS)])
def test_a_newcomer_catches_up_although_no_orchestrator_has_noticed_a_loss(severed):
    hosts = Hosts()
    hosts.split(*severed)
    watcher = with_stale_storage(hosts).observer().machine
    assert hosts.clock.run(2 * GRACE, until=lambda: shows_36(watcher))


def test_a_node_that_repeats_its_report_stays_settled_meanwhile():
    hosts = Hosts()
    hosts.messages.clear()
    nodes = [host.machine for host in hosts.agents.values()]
    assert not hosts.clock.run(
        3 * GRACE, until=lambda: not all(node.rounds.concluded for node in nodes)
    )
    assert 4 <= len(hosts.sent("agent/a1/report")) <= 6
    assert {status["state"] for status in hosts.sent("status")} == {"settled"}


def test_until_it_plans_its_status_has_what_the_members_hold():
    hosts = Hosts()
    hosts.lose(hosts.acting.number, "freeze")
    hosts.agents["a1"].isolate()
    hosts.clock.run(GRACE / 2)
    waiting = [status for status in hosts.sent("status") if status["silent"] == ["a1"]]
    assert waiting
    assert all((s["state"], s["allocated"], s["missing"]) == ("waiting", 30, []) for s in waiting)


def test_it_waits_out_the_lease_of_one_that_it_does_not_hear():
    hosts = Hosts()
    hosts.agents["a3"].isolate()
    hosts.acting.crash()
    hosts.comes_to(a1=15, a3=0, within=2 * GRACE)
    assert hosts.agents["a1"].moves[-1][0] > hosts.agents["a3"].moves[-1][0]


@pytest.mark.parametrize("stateless", [False, True])
def test_and_of_a_guest_even_if_all_three_have_forgotten_it(stateless):
    hosts = Hosts(stateless=stateless)
    guest = hosts.add("guest", agent("guest"))
    guest.start()
    hosts.comes_to(guest=7.5)
    guest.isolate()
    for host in hosts.replicas if stateless else [hosts.acting]:
        host.crash()
    for store in hosts.broker.stores:
        store.clear()
    hosts.mend()
    hosts.comes_to(a1=10, guest=0, within=2 * GRACE)
    assert hosts.agents["a1"].moves[-1][0] > guest.moves[-1][0]


def test_and_of_one_whose_twin_it_hears():
    hosts = Hosts()
    first = hosts.agents["a3"]
    first.isolate()
    twin = hosts.twin_of("a3")
    twin.start()
    hosts.acting.crash()
    assert hosts.clock.run(2 * GRACE, until=lambda: twin.share == 10)
    assert first.share == 0


def test_one_that_is_told_to_stop_hands_over_at_once():
    hosts = Hosts()
    hosts.acting.post(Leave())
    hosts.clock.run(0.1)
    assert hosts.finished


def test_one_with_another_scenario_says_so_and_two_with_it_take_over():
    hosts = Hosts()
    hosts.ask("total/set", total=24)
    edited = hosts.scenario.model_copy(update={"unit": "kW"})
    since = hosts.clock.now
    for host, states in zip(hosts.replicas, ("differs", "acting", "acting"), strict=True):
        host.scenario = edited
        hosts.restart(host, disk=False)
        hosts.clock.run(GRACE + 8)
        assert hosts.seen().redundancy.replicas[0] == states
        assert hosts.result().unit == (None if states == "differs" else "kW")
    assert hosts.said("orchestrator 1: its scenario differs from that of replica")
    assert hosts.moves("a1", since + 0.5) == []
    assert hosts.result().total == 24


def test_a_second_process_with_one_number_stops():
    hosts = Hosts()
    first = hosts.replicas[0]
    second = type(first)(1, hosts)
    second.start()
    hosts.clock.run(3)
    assert second.error == "another orchestrator runs as replica 1; this one stops"
    assert hosts.acting is first


def test_a_successor_knows_the_meters_last_reading():
    hosts = Hosts(feed={"topic": "meter", "expires": 300})
    hosts.checker.total.allow(36)
    hosts.send("\0meter", "36")
    hosts.comes_to(a1=12)
    since = hosts.clock.now
    hosts.acting.crash()
    assert hosts.after(GRACE).total == 36
    assert hosts.moves("a1", since + 0.01) == []


def test_a_successor_that_has_just_started_keeps_a_total_that_has_lasted():
    hosts = Hosts(feed={"topic": "meter", "expires": 300, "raise_after": 60})
    hosts.checker.total.allow(36)
    hosts.send("\0meter", "36")
    hosts.comes_to(a1=12, within=60 + GRACE)
    since, first = hosts.clock.now, hosts.acting
    for host in hosts.replicas:
        if host is not first:
            hosts.restart(host)
            hosts.clock.run(10)
    first.crash()
    assert hosts.after(GRACE).total == 36
    assert hosts.moves("a1", since + 0.01) == []


def test_a_successor_does_not_raise_on_a_first_reading_that_has_not_lasted():
    hosts = Hosts(feed={"topic": "meter", "expires": 300, "raise_after": 60})
    hosts.send("\0meter", "48")
    assert hosts.after(1).total == 30
    hosts.acting.crash()
    assert hosts.after(GRACE).total == 30


def test_a_raise_does_not_last_while_no_replica_can_listen():
    hosts = Hosts(feed={"topic": "meter", "expires": 300, "raise_after": 10})
    for reading in ("30", "48"):
        hosts.send("\0meter", reading)
        hosts.clock.run(1)
    hosts.checker.disturb()
    for server in range(3):
        hosts.broker.kill(server)
    hosts.clock.run(12)
    hosts.mend()
    assert hosts.after(3 * GRACE).total == 30


@pytest.mark.parametrize("raise_after", [0, 60])
def test_even_one_that_it_has_missed(raise_after):
    hosts = Hosts(feed={"topic": "meter", "expires": 300, "raise_after": raise_after})
    hosts.checker.orchestrator.forget_for_good()
    for total in (12, 36):
        hosts.checker.total.allow(total)
    hosts.send("\0meter", "36")
    hosts.comes_to(a1=12, within=raise_after + GRACE)
    hosts.lose(2, "isolate")
    for reading in ("12", "36")[: 2 if raise_after else 1]:
        hosts.send("\0meter", reading)
        hosts.clock.run(0.5)
    hosts.mend()
    hosts.comes_to(a1=4)
    since = hosts.clock.now
    hosts.clock.run(2)
    for host in hosts.replicas:
        hosts.restart(host)
        hosts.clock.run(10)
    assert hosts.result().total == 12
    assert hosts.moves("a1", since + 0.01) == []


def test_a_forget_whose_reply_was_lost_is_confirmed_when_it_is_repeated():
    hosts = Hosts()
    guest = hosts.add("guest", agent("guest", fallback=3))
    guest.start()
    hosts.comes_to(guest=7.5)
    guest.crash()
    hosts.comes_to(a3=9, within=2 * GRACE)
    for _ in range(2):
        hosts.send("guests/set", '{"forget": "guest", "request": "r", "again": true}')
        hosts.clock.run(1)
        hosts.restart(hosts.acting)
        hosts.clock.run(10)
    assert [reply["ok"] for reply in hosts.sent("guests/reply")] == [True, True]


def test_a_late_beat_from_before_a_bid_releases_no_backer():
    def beat(number, role):
        fields = {"replica": 1, "incarnation": "one", "digest": "d", "term": 0, "version": (0, 0)}
        return ReplicaBeat(number=number, role=role, sound=False, hears={}, **fields)

    election = Election(2, "two", "d", GRACE, now=0)
    election.expire(10)
    for number, role, bound in ((7, "bidding", True), (3, "waiting", True), (8, "free", False)):
        election.answer(beat(number, role), (0, 0), 10)
        assert (election.role == "backing") == bound


def test_a_repeated_request_gives_way_only_to_what_was_taken_since_it_was_first_sent():
    hosts = Hosts()
    hosts.checker.orchestrator.forget_for_good()  # the checker knows no repetitions
    before = hosts.sent("replica/")[-1]["version"]
    hosts.ask("total/set", total=24)
    after = hosts.sent("replica/")[-1]["version"]
    hosts.acting.crash()
    hosts.clock.run(5)
    for total, version, taken in ((45, before, 24), (27, after, 27)):
        request = {"total": total, "request": str(total), "again": True, "after": version}
        hosts.send("total/set", json.dumps(request))
        assert hosts.after(1).total == taken


def test_a_retained_request_does_not_count():
    hosts = Hosts()
    hosts.broker.stop()
    hosts.broker.publish(Publish("total/set", b"3", retain=True))
    hosts.broker.start({"total/set": b"3"})
    assert hosts.after(GRACE).total == 30
    assert hosts.said("ignoring the retained request on total/set")


def test_a_node_that_cannot_follow_a_successor_is_kept_out(monkeypatch):
    hosts = Hosts(independent=False)
    monkeypatch.setattr(abilities, "ALL", abilities.JOINT)
    hosts.clock.run(GRACE)
    assert "too old for several orchestrators" in hosts.orchestrator.status.kept_out["a1"]


def test_a_node_with_several_servers_refuses_the_brokers_lease():
    cluster = Cluster(equals(2, 10), servers=2, independent=True)
    for host in (cluster.orchestrator_host, *cluster.agents.values()):
        host.server = 0
    cluster.agents["a1"].use_all_servers()
    cluster.start()
    assert cluster.settle(30).missing == ["a1"]
    assert "several servers need `lease: orchestrator`" in cluster.agents["a1"].error


def test_the_key_implies_the_lease_and_a_longer_grace():
    scenario = Scenario(total=1, agents=[agent("a")], orchestrators=3)
    assert (scenario.lease, scenario.grace) == ("orchestrator", 10)
    assert equals(1, 1, orchestrators=3, grace=7).grace == 7
    assert "orchestrators" not in equals(1, 1).model_dump()  # which older releases would refuse


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"orchestrators": 2}, "must be 1, or 3"),
        ({"orchestrators": 3, "lease": "broker"}, "leave `lease` out"),
        ({"orchestrators": 3, "on_loss": "hold"}, "use `redistribute`"),
    ],
)
def test_what_does_not_go_with_it_is_refused(settings, cause):
    with pytest.raises(ValidationError, match=cause):
        equals(2, 10, **settings)
