"""Two nodes of one name share one MQTT device. The one without the seat leaves it alone."""

import pytest

from apportion import Scenario
from apportion.protocol.machine import Leave
from apportion_orchestrator.simulator.broker import Network
from tests.node.test_mqtt_device import Site, wired
from tests.simulated import agent


def replaced(seed=0, pause=5, servers=1, **settings):
    """a's node is frozen, and another has taken its place."""
    a = agent("a", high=20, c2=9, fallback=6, device=wired("a", repeat=0.5).device)
    site = Site(
        Scenario(total=20, grace=3, agents=[a, wired("b")], **settings),
        seed,
        Network(delay=0.002, jitter=0.02),
        servers,
    )
    for host in (site.orchestrator_host, *site.agents.values()):
        host.server = 0
    site.start()
    site.after(10)
    old, new = site.agents["a"], site.twin_of("a")
    old.freeze()
    site.clock.run(pause)
    new.server = 0
    new.start()
    site.after(10)
    assert site.pair == pytest.approx((2, 18))
    return site, old, new


@pytest.mark.parametrize("lease", ["broker", "orchestrator"])
@pytest.mark.parametrize("pause", [0.1, 5], ids=["at once", "after its loss"])
@pytest.mark.parametrize("seed", range(4))
def test_a_node_that_wakes_to_find_itself_replaced_commands_nothing(lease, pause, seed):
    site, old, new = replaced(seed, pause, lease=lease)
    since = site.clock.now
    old.thaw()
    site.after(10)
    assert set(site.a.told(since)) == {2}
    assert ("already running" in old.error, new.error) == (True, None)


def test_nor_at_its_exit():
    site, old, _ = replaced()
    since = site.clock.now
    old.post(Leave())
    old.thaw()
    site.after(10)
    assert (set(site.a.told(since)), old.machine) == ({2}, None)


def test_nor_beyond_a_split_once_it_sees_that_the_other_has_the_lease():
    site, old, new = replaced(lease="orchestrator", servers=3)
    old.server, new.server = 1, 2
    site.restart(new)
    site.after(10)
    site.split((1, 2))
    old.thaw()
    site.clock.run(2)
    since = site.clock.now
    site.after(10)
    assert (set(site.a.told(since)), old.error) == ({2}, None)
