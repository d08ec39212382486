"""What users ask of a cluster during a storm."""

import json
import random
from collections.abc import Callable

from apportion.protocol import machine as m
from apportion.protocol.wire import topics
from apportion.protocol.wire.codec import decode
from apportion.protocol.wire.requests import Reply
from apportion_orchestrator.simulator.cluster import Cluster
from apportion_orchestrator.simulator.examples import random_cost, random_fair
from apportion_orchestrator.simulator.parts import AgentHost


class Requests:
    def __init__(self, cluster: Cluster, rng: random.Random) -> None:
        self.kinds = [self._set_total, self._set_total, self._set_agent, self._change_own]
        self.kinds += [self._set_group] * 2 if cluster.scenario.groups else []
        self.on_total: Callable[[float], None] | None = None  # in place of a request
        self._cluster, self._rng = cluster, rng
        self._retained: str | None = None  # the last retained total's id, until it is answered
        cluster.broker.taps.append(self._on_reply)

    @property
    def complaint(self) -> str | None:
        """A retained total must count, unless the broker lost it."""
        cluster, request = self._cluster, self._retained
        asked = json.loads(cluster.broker.retained.get(topics.TOTAL_SET, b"{}"))
        if request is None or asked.get("request") != request or cluster.orchestrator is None:
            return None
        ever = cluster.checker.total.ever
        if cluster.orchestrator.total in ever[ever.index(asked["total"]) :]:
            return None
        return f"the retained total {asked['total']} was never taken"

    def request(self, topic: str, **fields: object) -> None:
        cluster = self._cluster
        request = f"{cluster.clock.now}-{self._rng.random()}"
        # Where servers miss retained messages, an old request may turn up unseen at any time.
        retain = self._rng.random() < 0.2 and len(cluster.broker.stores) == 1
        cluster.say(f"{topic}: {fields}{', retained' if retain else ''}")
        if retain and topic == topics.TOTAL_SET and cluster.broker.up:
            self._retained = request
        cluster.send(topic, json.dumps({**fields, "request": request}), retain=retain)

    def _set_total(self) -> None:
        limits = [_limits(host) for host in self._cluster.agents.values()]
        low, high = map(sum, zip(*limits, strict=True))
        self.set_total(low + (high - low) * self._rng.uniform(-0.1, 1.1))

    def set_total(self, total: float) -> None:
        if self.on_total is None:
            self.request(topics.TOTAL_SET, total=total)
        else:
            self.on_total(total)

    def _set_group(self) -> None:
        rng = self._rng
        key, settings = rng.choice(list(self._cluster.checker.rows.bounds.items()))
        high = settings["max"].ever[0]
        fields = {"max": high + (abs(high) + 1) * rng.uniform(-0.9, 0.5)}
        if rng.random() < 0.1:
            fields["min"] = fields["max"] - rng.uniform(1, 20)
        self.request(topics.group(key, topics.SET), **fields)

    def _set_agent(self) -> None:
        rng = self._rng
        host = rng.choice(list(self._cluster.agents.values()))
        low, high = _limits(host)
        width = abs(high - low) + 1
        fields: dict[str, object] = {"max": high + width * rng.uniform(-0.8, 0.5)}
        if rng.random() < 0.3:
            fields["min"] = low + width * rng.uniform(-0.3, 0.5)
        if rng.random() < 0.3:
            cost = random_fair(rng) if rng.random() < 0.2 else random_cost(rng)
            fields["cost"] = cost.model_dump()
            if cost.kind == "fair" and self._cluster.checker.trading:  # or it may be kept out
                fields["cost"] = {**cost.model_dump(), "priority": 0}
        self.request(topics.agent(host.key, topics.SET), **fields)

    def _change_own(self) -> None:
        host = self._rng.choice(list(self._cluster.agents.values()))
        self._cluster.say(f"{host.label} changes its cost")
        host.post(m.Change({"cost": random_cost(self._rng, custom=True)}))

    def _on_reply(self, message: m.Publish, _: object) -> None:
        answer = decode(Reply, message.payload) if message.topic == topics.TOTAL_REPLY else None
        if answer is not None and answer.request == self._retained:
            self._retained = None


def _limits(host: AgentHost) -> tuple[float, float]:
    settings = host.subject.settings
    return settings["min"].possible[-1], settings["max"].possible[-1]
