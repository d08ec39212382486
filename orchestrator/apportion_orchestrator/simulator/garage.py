"""A garage that answers back: the chargers, cars and meters of a scenario, on its own topics.

It is a machine, so it plays in virtual time and on a real broker. Its currents change in steps,
and are scored between those, so the score is exact and owes nothing to what the nodes say.
"""

import json
import math
import random
import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from string import Template
from typing import Any

from apportion.model.agent import Agent
from apportion.model.device import Device
from apportion.model.errors import InputError
from apportion.model.names import key_of
from apportion.model.readings import JsonKey, Sensor
from apportion.model.scenario import Scenario, require_described
from apportion.protocol import machine as m
from apportion.protocol.wire import topics
from apportion_orchestrator.simulator.clock import Clock

WATCHDOG_REPEATS = 3
SLOWEST_CAR_SECONDS = 5.0
TOLERANCE = 0.5  # by which a fuse must be passed to count as overloaded
METER = "the meter"  # among the `mute`, where no charger can have this name

_Field = tuple[str, JsonKey | None, Callable[[], Any]]  # whose it is, its key, and its value


@dataclass
class Score:
    """`energy` is in ampere-seconds, on all phases together."""

    energy: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    possible: float = 0.0  # the energy that the fuses had room for
    overload: float = 0.0  # seconds, but for those just after the building's load rose
    reaction: float = 0.0  # the longest that a fuse was overloaded after such a rise
    stops: int = 0  # of cars that wanted to go on

    @property
    def delivered(self) -> float:
        return sum(self.energy.values()) / self.possible


@dataclass
class Charger:
    agent: Agent
    device: Device
    lag: float = 1.0  # after which its car obeys a limit
    wanted: float = 0.0  # the most that its car takes now, or 0 with no car
    limit: float = 0.0
    obeyed: float = 0.0
    told_at: float = 0.0

    @property
    def draw(self) -> float:
        return min(self.obeyed, self.wanted)

    def limit_in(self, command: bytes) -> float | None:
        text = Template(self.device.template).substitute(share="\0", count="\1", time="\1")
        pattern = re.escape(text).replace("\0", r"(\d+(?:\.\d+)?)").replace("\1", r"[\w:.-]+")
        found = re.fullmatch(pattern.encode(), command)
        return None if found is None else float(found[1])


class _Agenda(Clock):
    @property
    def next(self) -> float:
        return self._queue[0][0] if self._queue else math.inf


class Garage:
    client_id, will = "apportion-garage", None

    def __init__(
        self,
        scenario: Scenario,
        source: str = "scenario",
        *,
        seed: int = 0,
        period: float = 1.0,
        noise: float = 0.0,
        late: float = 0.0,
    ) -> None:
        """Readings come every `period` seconds, are off by up to `noise`, and up to `late` old."""
        self.chargers = _chargers_of(scenario, source)
        self.rows, self.rng, self.clock = scenario.rows, random.Random(seed), _Agenda()
        self.score, self.mute = Score(), set[str]()
        self.on_change: Callable[[], None] = lambda: None
        self.most: Callable[[], float] = lambda: 0.0  # that the cars could take now, for the score
        # The building's load, by row. It is behind the first fuse that has a meter.
        main = next((group.id for group in scenario.groups if group.meter), None)
        self.building = {key: 0.0 for key, row in self.rows.items() if row.owner == main}
        self._period, self._noise, self._late = period, noise, late
        self._excused = 3 * period + late + SLOWEST_CAR_SECONDS  # two readings may be doubted
        self._began, self._scored_at = math.inf, 0.0
        self._rose_at: dict[str, float] = defaultdict(lambda: -math.inf)
        self._commanded = {topics.outside(c.device.topic): c for c in self.chargers.values()}
        self._fields: dict[str, list[_Field]] = defaultdict(list)
        self._outbox = m.Outbox()
        self._wire(scenario)
        for topic in self._fields:
            self.clock.at(self.rng.uniform(0, period), partial(self._read, topic))

    @property
    def subscriptions(self) -> list[str]:
        return list(self._commanded)

    @property
    def deadline(self) -> float:
        return self._began + self.clock.next

    def handle(self, event: m.Event, now: float) -> list[m.Effect]:
        self._began = min(self._began, now)
        self.clock.run(max(now - self._began + 1e-6 - self.clock.now, 0.0))  # past any rounding
        if isinstance(event, m.Received) and (charger := self._commanded.get(event.topic)):
            if (limit := charger.limit_in(event.payload)) is not None:
                self._tell(charger, limit)
        elif isinstance(event, m.Leave):
            self._outbox.add(m.Stop())
        return self._outbox.drain()

    def load(self, row: str) -> float:
        draws = (weight * self.chargers[key].draw for key, weight in self.rows[row].weights.items())
        return self._other_load(row) + sum(draws)

    def park(self, key: str, wanted: float) -> None:
        """A car comes, or takes another current, or with 0 it leaves."""
        self.tally()
        self.chargers[key].wanted = wanted
        self.on_change()

    def switch(self, row: str, more: float) -> None:
        """The building takes so much more, or less."""
        self.tally()
        self.building[row] += more
        if more > 0:
            self._rose_at[row] = self.clock.now
        self.on_change()

    def tally(self) -> Score:
        """Score the time since the currents last changed."""
        score, since, now = self.score, self._scored_at, self.clock.now
        self._scored_at = now
        for charger in self.chargers.values():
            phases = len(charger.agent.phases or "1")
            score.energy[charger.agent.id] += (now - since) * phases * charger.draw
        score.possible += (now - since) * self.most() if now > since else 0.0
        over = [key for key, row in self.rows.items() if self.load(key) > row.max + TOLERANCE]
        if over and now > since:
            rose_at = min(self._rose_at[key] for key in over)
            score.overload += max(now - max(since, rose_at + self._excused), 0.0)
            if since < rose_at + self._excused:
                score.reaction = max(score.reaction, now - rose_at)
        return score

    def _other_load(self, row: str) -> float:
        return self.building.get(row, 0.0)

    def _tell(self, charger: Charger, limit: float) -> None:
        def obey() -> None:
            self.tally()
            self.score.stops += charger.draw > 0 and not limit
            charger.obeyed = limit
            self.on_change()

        def watch() -> None:
            if charger.told_at == now:
                self._tell(charger, 0.0)

        limit = limit if limit >= charger.agent.min else 0.0
        charger.told_at = now = self.clock.now
        if limit != charger.limit:
            charger.limit = limit
            self.clock.after(charger.lag, obey)
        if limit and charger.device.repeat:
            self.clock.after(WATCHDOG_REPEATS * charger.device.repeat, watch)

    def _wire(self, scenario: Scenario) -> None:
        def measure(who: str, sensor: Sensor, value: Callable[[], float], noise: float) -> None:
            def reading() -> float:
                noisy = (true := value()) and max(true + self.rng.uniform(-noise, noise), 0.0)
                return (round(noisy, 1) - sensor.offset) / sensor.scale

            self._fields[sensor.topic].append((who, sensor.key, reading))

        def plugged(charger: Charger, values: tuple[str, ...] | None) -> object:
            return (values[0] if charger.wanted else "no car") if values else charger.wanted > 0

        for key, charger in self.chargers.items():
            device = charger.device
            if device.actual:
                measure(key, device.actual, partial(getattr, charger, "limit"), 0.0)
            if device.draw:
                measure(key, device.draw, partial(getattr, charger, "draw"), self._noise)
            if wants := device.wants:
                value = partial(plugged, charger, wants.values)
                self._fields[wants.topic].append((key, wants.key, value))
        meters = {group.id: group.meter for group in scenario.groups}
        for key, row in self.rows.items():
            if not row.weighted and (meter := meters[row.owner]):
                load = self.load if meter.includes_agents else self._other_load
                measure(METER, meter.sensor(row.phase), partial(load, key), self._noise)

    def _read(self, topic: str) -> None:
        self.clock.after(self._period, partial(self._read, topic))
        values: dict[tuple[str, ...], Any] = {}
        for who, key, value in self._fields[topic]:
            if who not in self.mute:  # one reading for several phases is that of the fullest
                steps, new = tuple(key.split(".") if isinstance(key, str) else key or ()), value()
                values[steps] = max(values[steps], new) if steps in values else new
        if values:
            message = m.Publish(topics.outside(topic), json.dumps(_nested(values)).encode())
            self.clock.after(self.rng.uniform(0, self._late), partial(self._outbox.add, message))


def _nested(values: dict[tuple[str, ...], object]) -> object:
    if () in values:
        return values[()]
    heads = dict.fromkeys(steps[0] for steps in values)
    return {h: _nested({s[1:]: v for s, v in values.items() if s[0] == h}) for h in heads}


def _chargers_of(scenario: Scenario, source: str) -> dict[str, Charger]:
    if scenario.feed or scenario.totals:
        raise InputError(f"{source}: the garage plays a group's `meter`, and no `feed` or `totals`")
    chargers = {}
    for agent in require_described(scenario, source):
        if agent.device is None or agent.device.switches or agent.min < 0:
            raise InputError(
                f"{source}: agent {agent.id!r} is no charger that the garage can play. Each needs "
                "a `device` with no `off` or `on`, and no min below 0, as in `init chargers`"
            )
        chargers[key_of(agent.id)] = Charger(agent, agent.device)
    return chargers


def start_traffic(garage: Garage, stay: float) -> None:
    """Cars come for about `stay` seconds, and half of them taper. Appliances go on and off."""
    rng, clock = garage.rng, garage.clock

    def visit(key: str) -> None:
        charger, seconds = garage.chargers[key], stay * rng.uniform(0.5, 1.5)
        least, top = charger.agent.min + 1, min(charger.agent.max, rng.choice((10, 16, 16, 32)))
        garage.park(key, top)
        tapers = seconds * rng.choice((1, rng.uniform(0.2, 0.8)))
        for less in range(1, int(top - least) + 1):
            if (after := tapers + less * stay / 40) < seconds:
                clock.after(after, partial(garage.park, key, top - less))
        clock.after(seconds, partial(garage.park, key, 0.0))
        clock.after(seconds + stay * rng.uniform(0.1, 1), partial(visit, key))

    def cook() -> None:
        row, seconds = rng.choice(list(garage.building)), stay * rng.uniform(0.05, 0.3)
        more = garage.rows[row].max * rng.uniform(0.1, 0.3)
        garage.switch(row, more)
        clock.after(seconds, partial(garage.switch, row, -more))
        clock.after(seconds + stay * rng.uniform(0.05, 0.3), cook)

    for key, charger in garage.chargers.items():
        charger.lag = rng.uniform(2, SLOWEST_CAR_SECONDS)
        clock.after(stay * rng.choice((0, rng.random())), partial(visit, key))
    if garage.building:
        clock.after(stay * rng.uniform(0.05, 0.3), cook)
