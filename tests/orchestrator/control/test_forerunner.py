"""A start waits out a lease only where somebody unheard may hold one."""

import pytest

from tests.simulated import Observed, agent, equals, settled

GRACE = 40


def site(count=3, **settings):
    return equals(count, 30, **{"grace": GRACE, "lease": "orchestrator", **settings})


def seconds_to_plan(cluster):
    began = cluster.clock.now
    cluster.clock.run(3 * GRACE, until=lambda: cluster.finished)
    assert cluster.finished
    return cluster.clock.now - began


def restart(cluster, *, disk=True, retained=True):
    cluster.orchestrator_host.crash()
    cluster.clock.run(0.1)
    if not retained:
        cluster.broker.stores[0].clear()
    cluster.restart(cluster.orchestrator_host, disk=disk)


@pytest.mark.parametrize("guests", [False, True])
def test_a_first_start_waits_only_if_there_may_be_guests(guests):
    cluster = Observed(site(guests=guests))
    cluster.start()
    assert (seconds_to_plan(cluster) > GRACE) == guests


@pytest.mark.parametrize("lease", ["broker", "orchestrator"])
@pytest.mark.parametrize("retained", [True, False])
@pytest.mark.parametrize("guests", [False, True])
def test_a_restart_that_knows_the_members_does_not_wait(lease, retained, guests):
    cluster = settled(site(guests=guests, lease=lease))
    began = cluster.clock.now
    restart(cluster, disk=guests, retained=retained)
    assert seconds_to_plan(cluster) < 3
    assert not any(cluster.moves(name, began + 1e-6) for name in cluster.agents)


def test_a_restart_waits_for_a_twin_that_is_cut_off():
    cluster = settled(site(guests=False))
    cluster.agents["a1"].isolate()
    cluster.twin_of("a1").start()
    restart(cluster)
    assert seconds_to_plan(cluster) > GRACE


def test_a_restart_waits_for_a_former_guest_that_is_cut_off():
    cluster = settled(site())
    guest = cluster.add("g", agent("g"))
    guest.start()
    cluster.after(10)
    guest.isolate()
    cluster.edit(site(guests=False))
    restart(cluster, retained=False)
    assert seconds_to_plan(cluster) > GRACE


def test_without_guests_an_unlisted_node_is_kept_out():
    cluster = settled(site(guests=False))
    cluster.add("g", agent("g")).start()
    cluster.after(10)
    assert "`guests: false`" in cluster.orchestrator.status.kept_out["g"]
    assert cluster.shares == {"a1": 10, "a2": 10, "a3": 10, "g": 0}
