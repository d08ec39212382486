"""Three chargers behind a meter, for the simulator."""

from apportion import Agent, Scenario
from apportion.protocol.wire import topics

CHARGERS = ("a", "b", "c")
METER = "site/meter"


def site(total=0, grace=2, agents=None, **feed):
    chargers = [Agent(id=n, min=6, max=16, can_stop=True, cost={"kind": "fair"}) for n in CHARGERS]
    return Scenario(
        total=total,
        unit="A",
        total_is="ceiling",
        resolution=1,
        grace=grace,
        feed={"topic": METER, **feed},
        agents=agents or chargers,
    )


def read(cluster, reading, wait=0.0, retain=False):
    """The meter publishes. The audit is told of the total that this allows."""
    if not isinstance(reading, str):
        total = cluster.scenario.steps.down(reading)
        for allowed in {total, total - 1} - set(cluster.checker.total.possible):
            cluster.checker.total.allow(allowed)
    cluster.send(topics.outside(METER), str(reading), retain=retain)
    cluster.clock.run(wait)
