"""How long a calm cluster may take: over a cut, a raise, and a device that overdraws.

for n agents, after          the devices must                     within
an agent's lower max         obey it                              2 messages, 2 of its moves
a lower total or row's max   keep it, slow ones at their min      3n + 3 messages, 2 moves
an overdraw                  keep every limit again               1.25 grace, 6n + 6, 2 moves
a higher total, at no site   have been given it, if none is slow  2.2 s, 12n + 12, 3 moves
"""

import json
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from functools import partial

from apportion.model.scenario import Scenario
from apportion.model.topology import as_graph
from apportion.protocol import machine as m
from apportion.protocol.wire import topics
from apportion.protocol.wire.codec import decode
from apportion.protocol.wire.requests import Reply
from apportion_orchestrator.simulator.broker import VirtualBroker
from apportion_orchestrator.simulator.calm import Calm
from apportion_orchestrator.simulator.checker import SafetyChecker
from apportion_orchestrator.simulator.clock import Clock
from apportion_orchestrator.simulator.ledger import EVERYBODY, Violation
from apportion_orchestrator.simulator.limits import Limit
from apportion_orchestrator.simulator.subjects import AgentSubject

SPARE_SECONDS = 0.02
DOUBT_SECONDS = 2.2  # for the negotiation that is running, and for the next

_Judge = Callable[[], str | None]


class Deadlines:
    """Time is counted in messages and in moves of a device. Where messages are lost, it is not."""

    def __init__(
        self,
        scenario: Scenario,
        checker: SafetyChecker,
        calm: Calm,
        clock: Clock,
        broker: VirtualBroker,
    ) -> None:
        self.timed: Counter[str] = Counter()
        self._checker, self._calm, self._clock, self._network = checker, calm, clock, broker.network
        self._grace, self._steps, self._is_site = scenario.grace, scenario.steps, scenario.is_site
        graph = as_graph(scenario.topology)
        self._relayed = graph.directed or graph.reported
        self._asked: dict[str, list[float]] = defaultdict(list)  # by row
        self._asked_at = self._hindered_at = -math.inf
        self._taken: set[str | None] = set()
        self._missed: dict[str | None, str] = {}  # by requests that may yet be refused
        broker.taps.append(self._on_message)

    def cut(self, row: str, limit: float, request: str | None = None) -> None:
        """From now on, this is the limit of the total or of a row."""
        asked, now = self._asked[row], self._clock.now
        asked.append(limit)
        place = len(asked) - 1
        judge = lambda: self._excess(row, max(asked[place:]), now)  # noqa: E731
        self._await("cuts", self._seconds(self._hops_of_a_cut), judge, request)

    def allow(self, row: str, limit: float) -> None:
        """The limit may rise to this."""
        self._asked[row].append(limit)

    def hinder_raises(self, until: float) -> None:
        self._hindered_at = max(self._hindered_at, until)

    def overdraw(self, agent: AgentSubject) -> None:
        device, since = agent.mqtt, self._clock.now
        assert device is not None
        excess, self._asked_at = device.excess, since

        def judge() -> str | None:
            if device.excess != excess or agent.mute_at >= since or not agent.hosts[0].machine:
                return None
            device.noticed = True
            self._checker.recount(agent)
            rows = self._checker.devices.rows_of(agent.key)
            found = (self._excess(r, max(self._checker.limit_of(r).recent), since) for r in rows)
            return next(filter(None, found), None)

        seconds = 1.25 * self._grace + self._seconds(2 * self._hops_of_a_cut)
        self._await("overdraws", seconds, judge, None)

    @property
    def _hops_of_a_cut(self) -> int:
        """To the orchestrator and the root, and then down, up and down a tree of any depth."""
        count = sum(agent.kind is None for agent in self._checker.agents.values())
        return 3 * count * (count if self._relayed else 1) + 3

    def _seconds(self, hops: int, moves: int = 2, agents: Iterable[AgentSubject] = ()) -> float:
        """Of two moves, one is under way. Three servers take up to twice as long over a message."""
        agents, network = agents or self._checker.agents.values(), self._network
        move = max(agent.move_seconds for agent in agents)
        return 1.5 * hops * (network.delay + network.jitter) + moves * move + SPARE_SECONDS

    def _await(self, kind: str, seconds: float, judge: _Judge, request: str | None) -> None:
        since = self._clock.now

        def check() -> None:
            if self._calm.since > since:
                return
            self.timed[kind] += 1
            if (found := judge()) is not None:
                self._missed[request] = f"too late: {seconds:.3f} s after {since:.3f}, {found}"
                if request is None or request in self._taken:
                    raise Violation(self._missed[request])

        if self._network.loss:
            self.hinder_raises(since)
        elif self._calm.since <= since:
            self._clock.after(seconds, check)

    def _on_message(self, message: m.Publish, origin: object) -> None:
        topic = message.topic
        if topic.endswith("/" + topics.REPLY) and (reply := decode(Reply, message.payload)).ok:
            self._taken.add(reply.request)
            if reply.request in self._missed:
                raise Violation(self._missed[reply.request])
        elif origin is None and topic.endswith("/" + topics.SET):
            self._on_request(topic, json.loads(message.payload))

    def _on_request(self, topic: str, fields: dict[str, object]) -> None:
        checker, request = self._checker, str(fields.get("request"))
        self._asked_at = now = self._clock.now
        agent = checker.agent_at(topic)
        for each, changes in agent.asked(fields) if agent else ():
            if isinstance(high := changes.get("max"), float):
                asked = self._asked[f"agent/{each.key}"]
                asked.append(high)
                judge = partial(self._above_max, each, len(asked) - 1, now)
                self._await("cuts", self._seconds(2, agents=[each]), judge, request)
        for row, bounds in checker.rows.asked(topic, fields):
            if isinstance(bounds["max"], float):
                self.cut(row, bounds["max"], request)
        if topic == topics.TOTAL_SET and isinstance(total := fields.get("total"), float):
            self.cut(EVERYBODY, total, request)
            seconds = DOUBT_SECONDS + self._seconds(4 * self._hops_of_a_cut, moves=3)
            if not self._is_site and seconds < self._grace:
                self._await("raises", seconds, partial(self._shortfall, total, now), request)

    def _above_max(self, agent: AgentSubject, place: int, since: float) -> str | None:
        high = max(self._asked[f"agent/{agent.key}"][place:] + [0.0] * agent.can_stop)
        if self._is_slow(agent, since) or not agent.hosts[0].machine:
            return None
        if agent.load == agent.fallback and agent.min_asked_at > self._calm.since - 2 * self._grace:
            return None  # no verdict has lifted it to its min
        if agent.load <= high + self._checker.devices.slack:
            return None
        return f"{agent.key} takes {agent.load}, above its max of {high}"

    def _excess(self, row: str, limit: float, since: float) -> str | None:
        """However slow some devices are, all others must have made their part of the cut."""
        checker, ledger = self._checker, self._checker.devices
        inside = [agent for key, agent in checker.agents.items() if row in ledger.rows_of(key)]
        running = [agent for agent in inside if agent.hosts[0].machine]
        slow = [
            a for a in running if self._is_slow(a, since) or self._checker.is_in_doubt(a, since)
        ]
        held, limit = ledger.sum_of(row), limit + ledger.slack
        room = limit - held + self._spared(row, slow)
        least = all(checker.is_least(a, ledger.counted(a.key)) for a in running if a not in slow)
        if held <= limit:
            if not least:
                checker.excuses.needed |= ledger.needed(row, room, [agent.key for agent in slow])
        elif room >= 0:
            checker.excuses.needed |= set() if least else {Limit.STUCK}
        elif least:
            checker.excuses.needed.add(Limit.MINIMUM)
        else:
            return f"the devices {f'in {row} ' if row else ''}take {held}, above {limit}"
        return None

    def _spared(self, row: str, slow: Iterable[AgentSubject]) -> float:
        """What slow devices may have been asked to give up. One that overdraws gives up nothing."""
        ledger = self._checker.devices
        return math.fsum(
            ledger.rows_of(agent.key)[row] * max(ledger.counted(agent.key) - agent.lowest, 0.0)
            for agent in slow
            if not (agent.mqtt and agent.mqtt.noticed)
        )

    def _shortfall(self, total: float, since: float) -> str | None:
        """A total must be given out, but for what a device may still be about to take."""
        checker, lately = self._checker, since - self._grace
        agents = checker.agents.values()
        if self._asked_at > since or self._hindered_at > lately:
            return None
        if any(not a.hosts[0].machine or a.can_stop or self._is_slow(a, lately) for a in agents):
            return None
        given = math.fsum(agent.most_since(lately - self._grace) for agent in agents)
        most = math.fsum(min(agent.settings["max"].possible) for agent in agents)
        if given >= min(total, most) - 1e-6:
            return None
        return f"the devices have been given no more than {given} of {total}"

    def _is_slow(self, agent: AgentSubject, since: float) -> bool:
        """One that was stuck takes no part until the negotiation after it has moved again."""
        return agent.is_ailing or agent.ailed_at > since - 1.5 * self._grace
