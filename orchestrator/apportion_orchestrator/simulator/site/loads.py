"""What really flows at a site: the load behind each device, and the building's behind the meter."""

import json
import math
import random
from collections import deque
from functools import partial

from apportion.model.agent import Agent
from apportion.model.feed import Feed, GroupMeter
from apportion.model.phases import PHASES
from apportion.protocol import machine as m
from apportion.protocol.wire import topics
from apportion_orchestrator.simulator.cluster import Cluster
from apportion_orchestrator.simulator.ledger import EVERYBODY
from apportion_orchestrator.simulator.parts import AgentHost

TICKS = 4  # in a second. Draws change only at a tick, and readings come once a second
SLOWEST_SECONDS = 3.0  # in which a load follows its device
REACT_SECONDS = 12  # for a late reading to ripen, and for the slowest load to follow the cut
NOISE = 0.05


class SiteLoad:
    """A car, a generator or a battery. It follows its device late, between `low` and `high`."""

    def __init__(self, agent: Agent, cluster: Cluster, rng: random.Random) -> None:
        self.agent, self.subject = agent, cluster.agents[agent.id].subject
        self.low, self.high, self.plugged = -math.inf, agent.max, True
        self.draw = 0.0
        self.lie: object = None  # what it reports in place of its draw
        self.grew_at = self.plugged_at = -math.inf
        self.subject.trails = True
        self._levels = deque([0.0], maxlen=rng.randrange(1, int(SLOWEST_SECONDS * TICKS)))
        self._draws, self._cluster = deque([0.0], maxlen=REACT_SECONDS * TICKS), cluster

    @property
    def limit(self) -> float:
        """Of its device, or of those of twins together."""
        if self.subject.mqtt is not None:
            return self.subject.mqtt.takes
        return sum(device.share or 0.0 for device in self.subject.devices.values())

    @property
    def swing(self) -> float:
        return max(self._draws) - min(self._draws)

    def move(self) -> None:
        self._levels.append(self.limit)
        self.draw = float(min(max(self._levels[0], self.low), self.high * self.plugged))
        self._draws.append(self.draw)
        most = 0.0 if self.agent.min < 0 else -math.inf
        most = math.inf if self._cluster.clock.now < self.grew_at + REACT_SECONDS else most
        self.subject.drawn = min(max(self._draws), most) + NOISE

    def report(self, noise: float) -> None:
        mqtt, hosts, broker = self.subject.mqtt, self.subject.hosts, self._cluster.broker
        if self.lie is not None:
            self.subject.ailed_at = self.subject.sluggish_at = self._cluster.clock.now
        said = self.draw and self.draw + noise if self.lie is None else self.lie
        if mqtt is None:  # a program's draw has no tolerance
            said = self.draw if self.lie is None and len(hosts) == 1 else self.lie
            for host in (h for h in hosts if isinstance(h, AgentHost) and not h.processor.shut):
                host.post(m.Sensed(said if isinstance(said, float) else None, self.plugged))
        elif broker.up and not mqtt.mute and mqtt.device.draw:
            status = "Charging" if self.plugged else "Available"
            state = json.dumps({"amps": said, "plugged": self.plugged, "status": status}).encode()
            message = m.Publish(topics.outside(mqtt.device.draw.topic), state, retain=True)
            broker.publish(message, server=mqtt.server)


class Building:
    """The `other` load on each metered row, and the meter, whose readings may be `late`."""

    def __init__(self, cluster: Cluster, loads: list[SiteLoad], late: float) -> None:
        scenario, self._cluster, self._loads, self._late = cluster.scenario, cluster, loads, late
        self.meter: Feed | GroupMeter | None = next(iter(scenario.meters), None)
        rows = [row for row in cluster.checker.rows.bounds if row.startswith("main")]
        self.other = dict.fromkeys([EVERYBODY] if scenario.feed else rows, 0.5)
        self.dead, self.error = False, 0.0  # of the next reading

    def key_of(self, row: str) -> str:
        """Under which it is read. A meter that is not by phase reads the fullest."""
        by_phase = isinstance(self.meter, GroupMeter) and self.meter.keys
        return row.rpartition("/")[2] if by_phase else PHASES[0]

    def report(self, noise: float) -> None:
        if self.meter is None or self.dead:
            return
        rows_of, readings = self._cluster.checker.devices.rows_of, dict[str, float]()
        for row, other in self.other.items():
            inside = (load.draw for load in self._loads if row in rows_of(load.subject.key))
            load = other + sum(inside) * self.meter.includes_agents + noise + self.error
            readings[self.key_of(row)] = max(readings.get(self.key_of(row), load), load)
        self.error = 0.0
        for topic in self.meter.all_topics:
            message = m.Publish(topics.outside(topic), json.dumps(readings).encode())
            self._cluster.clock.after(self._late, partial(self._publish, message))

    def _publish(self, message: m.Publish) -> None:
        if self._cluster.broker.up:
            self._cluster.broker.publish(message, server=self._cluster.operators_server)
