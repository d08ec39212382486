"""Under `on_loss: hold`, what a restarted node does with its device."""

import json

import pytest

from apportion.protocol.machine import Leave
from tests.simulated import Observed, agent, equals, settled


def lowered_since_the_broker_saved(*, stateless=False):
    cluster = settled(equals(2, 20, on_loss="hold"))
    cluster.agents["a1"].stateless = stateless
    old_copy = dict(cluster.broker.retained)
    cluster.send("total/set", "4")
    cluster.after(1)
    return cluster, old_copy


@pytest.mark.parametrize("disk", [True, False])
def test_a_share_that_is_found_on_the_broker_raises_no_device(disk):
    cluster, old_copy = lowered_since_the_broker_saved(stateless=not disk)
    since = cluster.clock.now
    cluster.broker.stop()
    cluster.restart(cluster.agents["a1"], disk=disk)
    cluster.broker.start(old_copy)
    cluster.after(10)
    assert cluster.moves("a1", since) == ([2] if disk else [0, 2])


def test_an_old_plan_on_the_broker_is_not_acted_on_by_nodes_with_state():
    cluster, old_copy = lowered_since_the_broker_saved()
    since = cluster.clock.now
    cluster.broker.stop()
    cluster.orchestrator_host.crash()
    for host in cluster.agents.values():
        cluster.restart(host)
    cluster.broker.start(old_copy)
    cluster.clock.run(20)
    cluster.orchestrator_host.start()
    assert cluster.after(10).total == 4
    assert set(cluster.moves("a1", since) + cluster.moves("a2", since)) == {2}


def test_nodes_with_state_follow_an_orchestrator_that_starts_from_nothing():
    cluster, _ = lowered_since_the_broker_saved()
    cluster.broker.stop()
    cluster.restart(cluster.orchestrator_host, disk=False)
    for host in cluster.agents.values():
        cluster.restart(host)
    cluster.broker.start({})
    assert cluster.after(3).total == 20


@pytest.mark.parametrize("disk", [True, False])
def test_a_restart_keeps_the_share(disk):
    cluster = settled(equals(2, 10, on_loss="hold"))
    cluster.messages.clear()
    since = cluster.clock.now
    cluster.restart(cluster.agents["a1"], disk=disk)
    assert cluster.after(1).revision == 2
    assert set(cluster.sent("agent/a1/share")) == set(cluster.moves("a1", since)) == {5}


def test_a_node_with_state_that_restarts_while_cut_off_keeps_the_share_that_is_counted():
    cluster = settled(equals(2, 10, on_loss="hold"))
    host = cluster.agents["a1"]
    host.isolate()
    cluster.after(5)
    since = cluster.clock.now
    cluster.restart(host)
    assert cluster.after(20).reserved == {"a1": 5}
    assert cluster.moves("a1", since) == [5]


def test_a_first_call_that_outlasts_the_process_is_not_undone_by_the_next():
    cluster = settled(equals(2, 10, on_loss="hold"))
    host, since = cluster.agents["a1"], cluster.clock.now
    host.isolate()
    host.device_seconds, host.device_is_steady = 4.0, True  # longer than a node waits to leave
    cluster.restart(host)
    host.post(Leave())
    cluster.clock.run(5)
    assert host.machine is None
    host.start()
    cluster.clock.run(10)
    assert cluster.moves("a1", since) == [0, 0]


def test_a_node_that_a_twin_has_ousted_does_not_return_to_its_old_share():
    cluster = settled(equals(2, 10, on_loss="hold"))
    host, twin = cluster.agents["a1"], cluster.twin_of("a1")
    host.freeze()
    twin.start()
    cluster.after(10)
    twin.isolate()  # so that both hold the name for a while
    host.thaw()
    cluster.clock.run(10)
    twin.cable.open()
    cluster.clock.run(10)
    [ousted] = [each for each in (host, twin) if each.error]
    assert ousted.share == json.loads(ousted.disk)["held"] == 0


@pytest.mark.parametrize("own", [False, True])
@pytest.mark.parametrize("on_loss", ["hold", "redistribute"])
def test_the_scenarios_fallback_is_remembered_by_a_node_that_restarts_while_cut_off(on_loss, own):
    scenario = equals(2, 10, on_loss=on_loss)
    agents = [agent("a1", low=3, fallback=2), agent("a2")]
    cluster = Observed(scenario.model_copy(update={"agents": tuple(agents)}))
    host = cluster.agents["a1"]
    host.own = agent("a1", low=3) if own else None
    cluster.start()
    cluster.settle(60)
    host.isolate()
    cluster.restart(host)
    since = cluster.clock.now
    cluster.clock.run(6)
    host.post(Leave())
    cluster.clock.run(1)
    assert cluster.moves("a1", since) == ([5, 2] if on_loss == "hold" else [2])
