"""What users ask of a cluster during a storm."""

import json
import random
from collections.abc import Callable

from apportion.model.costs import Cost, Fair
from apportion.protocol import machine as m
from apportion.protocol.wire import topics
from apportion.protocol.wire.codec import decode
from apportion.protocol.wire.requests import Reply
from apportion_orchestrator.simulator.cluster import Cluster
from apportion_orchestrator.simulator.examples import random_cost, random_fair
from apportion_orchestrator.simulator.ledger import EVERYBODY
from apportion_orchestrator.simulator.parts import AgentHost
from apportion_orchestrator.simulator.rows import of_kind
from apportion_orchestrator.simulator.subjects import AgentSubject


class Requests:
    def __init__(self, cluster: Cluster, rng: random.Random) -> None:
        self.kinds = [self._set_total, self._set_total, self._set_agent, self._change_own]
        self.kinds += [self._set_any_row] * 2 if cluster.checker.rows.bounds else []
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
        limits = [_limits(host.subject) for host in self._cluster.agents.values()]
        low, high = map(sum, zip(*limits, strict=True))
        self.set_total(low + (high - low) * self._rng.uniform(-0.1, 1.1))

    def set_total(self, total: float) -> None:
        """With several kinds, one of them is given its part."""
        if kinds := list(self._cluster.scenario.totals or ()):
            self.set_row(of_kind(EVERYBODY, self._rng.choice(kinds)), total / len(kinds))
        elif self.on_total is None:
            self.request(topics.TOTAL_SET, total=total)
        else:
            self.on_total(total)

    def set_row(self, row: str, high: float, **more: float) -> None:
        topic, fields = self._cluster.checker.rows.request(row, high)
        self.request(topic, **fields, **more)

    def set_agent(self, agent: AgentSubject, **fields: object) -> None:
        fields = fields if agent.kind is None else {"kinds": {agent.kind: fields}}
        self.request(topics.agent(agent.node, topics.SET), **fields)

    def _set_any_row(self) -> None:
        rng = self._rng
        row, settings = rng.choice(list(self._cluster.checker.rows.bounds.items()))
        high = settings["max"].ever[0]
        high += (abs(high) + 1) * rng.uniform(-0.9, 0.5)
        floored = rng.random() < 0.1 and not row.startswith("/")
        self.set_row(row, high, **({"min": high - rng.uniform(1, 20)} if floored else {}))

    def _any_agent(self) -> tuple[AgentHost, AgentSubject]:
        """A robot stands for its capacity, or for one of its kinds."""
        host = self._rng.choice(list(self._cluster.agents.values()))
        return host, self._rng.choice(host.subject.family) if host.subject.kinds else host.subject

    def _cost_for(self, agent: AgentSubject, *, custom: bool = False) -> Cost:
        """Where rows overlap, costs keep their sort, or agents would be kept out."""
        rng = self._rng
        if self._cluster.scenario.overlaps:
            fair = type(agent.settings["cost"].ever[0]) is Fair and agent.kind is None
        else:
            fair = not custom and rng.random() < 0.2
        return random_fair(rng) if fair else random_cost(rng, custom=custom)

    def _set_agent(self) -> None:
        rng, (_, agent) = self._rng, self._any_agent()
        low, high = _limits(agent)
        width = abs(high - low) + 1
        fields: dict[str, object] = {"max": high + width * rng.uniform(-0.8, 0.5)}
        if rng.random() < 0.3 and not agent.kinds:
            fields["min"] = low + width * rng.uniform(-0.3, 0.5)
        if rng.random() < 0.3 and not agent.kinds:
            cost = self._cost_for(agent)
            fields["cost"] = cost.model_dump()
            if cost.kind == "fair" and self._cluster.checker.trading:  # or it may be kept out
                fields["cost"] = {**cost.model_dump(), "priority": 0}
        self.set_agent(agent, **fields)

    def _change_own(self) -> None:
        host, agent = self._any_agent()
        if not agent.kinds:
            self._cluster.say(f"{agent.key} changes its cost")
            fields: dict[str, object] = {"cost": self._cost_for(agent, custom=True)}
            host.post(m.Change({"kinds": {agent.kind: fields}} if agent.kind else fields))

    def _on_reply(self, message: m.Publish, _: object) -> None:
        answer = decode(Reply, message.payload) if message.topic == topics.TOTAL_REPLY else None
        if answer is not None and answer.request == self._retained:
            self._retained = None


def _limits(agent: AgentSubject) -> tuple[float, float]:
    return agent.settings["min"].possible[-1], agent.settings["max"].possible[-1]
