"""`lease: orchestrator`, on a broker of three servers."""

import pytest
from pydantic import ValidationError

from apportion.protocol.machine import Leave
from apportion_orchestrator.simulator.ledger import Violation
from tests.simulated import Observed, equals


def spread_over_servers(lease, seed=0):
    """a3 is alone on the third server."""
    cluster = Observed(equals(3, 30, high=30, lease=lease), seed, servers=3)
    for host, server in zip(
        (cluster.orchestrator_host, *cluster.agents.values()), (0, 0, 1, 2), strict=True
    ):
        host.server = server
    cluster.start()
    assert cluster.settle(60).state == "settled"
    return cluster


def test_the_brokers_lease_overshoots_when_a_server_is_isolated():
    cluster = spread_over_servers("broker")
    cluster.split((0, 2), (1, 2))
    with pytest.raises(Violation, match="overshoot"):
        cluster.clock.run(10)


@pytest.mark.parametrize("seed", range(3))
def test_an_agent_beyond_a_split_takes_its_fallback_before_the_others_take_its_share(seed):
    cluster = spread_over_servers("orchestrator", seed)
    cluster.split((0, 2), (1, 2))
    assert cluster.after(20).missing == ["a3"]
    assert cluster.shares == {"a1": 15, "a2": 15, "a3": 0}
    assert cluster.said("a3: no answer from the orchestrator for 2 s: takes its fallback")
    cluster.split()
    cluster.after(10)
    assert cluster.shares == {"a1": 10, "a2": 10, "a3": 10}


def test_all_fall_back_without_an_orchestrator_but_not_over_a_quick_restart():
    cluster = spread_over_servers("orchestrator")
    since = cluster.clock.now
    cluster.orchestrator_host.post(Leave())
    cluster.clock.run(0.1)
    cluster.broker.stores[0].pop("orchestrator/presence", None)
    cluster.orchestrator_host.start()
    cluster.after(10)
    assert cluster.moves("a1", since + 0.01) == []
    cluster.orchestrator_host.crash()
    cluster.clock.run(2)
    assert set(cluster.shares.values()) == {0}
    cluster.clock.run(60)
    assert set(cluster.shares.values()) == {0}


def test_a_withdrawn_seat_that_comes_late_does_not_undo_the_seat_that_followed_it():
    cluster, seats = spread_over_servers("orchestrator"), []
    cluster.orchestrator_host.crash()
    cluster.orchestrator_host.stateless = True  # so that it waits out a lease
    cluster.orchestrator_host.start()  # a3 goes and comes before its first plan
    cluster.broker.taps.append(
        lambda message, _: message.topic == "agent/a3/seat" and seats.append(message)
    )
    cluster.clock.run(1.8)
    cluster.agents["a3"].post(Leave())
    cluster.clock.run(0.1)
    [withdrawn] = [seat for seat in seats if b'"member":false' in seat.payload]
    cluster.agents["a3"].start()
    assert cluster.after(10).state == "settled"
    cluster.broker.publish(withdrawn)
    assert cluster.after(10).state == "settled"
    assert cluster.shares == {"a1": 10, "a2": 10, "a3": 10}


def test_a_twin_beyond_a_split_gets_no_share():
    cluster = spread_over_servers("orchestrator")
    cluster.split((1, 2))
    twin = cluster.twin_of("a3")
    twin.server = 1
    twin.start()
    cluster.clock.run(30)
    assert twin.share in (None, 0)
    assert cluster.shares["a3"] == 10


def test_hold_is_refused():
    with pytest.raises(ValidationError, match="use `redistribute`"):
        equals(2, 10, lease="orchestrator", on_loss="hold")
