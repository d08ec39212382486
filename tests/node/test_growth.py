"""A busy site keeps nothing of the negotiations that are over."""

import gc
import itertools
import random

import pytest

from apportion import Scenario
from apportion_node.round.handover import HandOver
from tests.busy import busy_site, changes
from tests.simulated import objects_in, settled

CHARGERS = 4


@pytest.fixture
def without_the_collector():
    gc.collect()
    gc.disable()
    yield
    gc.enable()


def hand_overs():
    return sum(type(item) is HandOver for item in gc.get_objects())


def test_negotiations_are_freed_at_once_also_those_that_were_overtaken(without_the_collector):
    """One that has lived long would wait for a full collection, and those are rare."""
    others, rng = hand_overs(), random.Random(0)
    cluster = settled(Scenario(**busy_site(CHARGERS)))
    for total in range(3 * CHARGERS, 10 * CHARGERS + 1):
        cluster.checker.total.allow(total)
    parts = [cluster.orchestrator, *(host.machine for host in cluster.agents.values())]
    last, sizes = list(itertools.islice(changes(CHARGERS, rng), 40)), []
    for count in (10, 80):  # both end on the same changes, and so on like tables
        for topic, payload in [*itertools.islice(changes(CHARGERS, rng), count), *last]:
            cluster.send(topic, payload)
            cluster.clock.run(rng.choice([0.002, 0.01, 0.5]))
        cluster.after(10)
        assert hand_overs() - others <= 2 * CHARGERS
        sizes.append(objects_in(parts))
    assert sizes[1] <= sizes[0] + 60, sizes
