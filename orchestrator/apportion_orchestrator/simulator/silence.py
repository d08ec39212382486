"""Switches traces off at the end of some storms, and checks that there are none from then on."""

import random

from apportion.protocol import machine as m
from apportion.protocol.wire import topics
from apportion.protocol.wire.codec import Stamp, decode
from apportion.protocol.wire.control import Trace, decode_plan
from apportion_orchestrator.simulator.cluster import Cluster
from apportion_orchestrator.simulator.ledger import Violation
from apportion_orchestrator.simulator.parts import PartHost

CHANCE = 0.1
_SUFFIX = "/" + topics.TRACE


class Silence:
    """It comes last, since every message that is not sent gives a storm another course."""

    def __init__(self, cluster: Cluster, seed: int) -> None:
        self._cluster, self._rng = cluster, random.Random(f"traces {seed}")
        self.is_drawn = self._rng.random() < CHANCE
        self._quiet: set[Stamp] = set()  # the plans that say so

    def begin(self, orchestrators: list[PartHost]) -> None:
        """The orchestrators stop for the edit, and some nodes with them."""
        cluster = self._cluster
        cluster.say("the scenario is edited: no traces")
        cluster.broker.taps.append(self._on_message)
        for host in orchestrators:
            host.crash()
        for agent in cluster.agents.values():
            if self._rng.random() < 0.2 and agent.machine is not None:
                agent.crash()
        cluster.edit(cluster.scenario.model_copy(update={"traces": False}))

    def check(self) -> None:
        """A broker of several servers may lose a write, and so keep what was cleared."""
        broker = self._cluster.broker
        kept = [topic for topic in broker.retained if topic.endswith(_SUFFIX)]
        if kept and len(broker.stores) == 1:
            raise Violation(f"{kept[0]} is still retained under `traces: false`")

    def _on_message(self, message: m.Publish, _: object) -> None:
        topic, payload = message.topic, message.payload
        if payload and topic == topics.PLAN and not (plan := decode_plan(payload)).traces:
            self._quiet.add(plan.stamp)
        elif payload and topic.endswith(_SUFFIX) and decode(Trace, payload).plan in self._quiet:
            raise Violation(f"{topic} is published under `traces: false`")
