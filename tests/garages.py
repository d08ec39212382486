"""A garage and the real nodes in virtual time. Only the garage's currents judge them."""

import random
from functools import cache
from unittest.mock import patch

from scipy.optimize import linprog

from apportion.model.phases import PHASES
from apportion.model.scenario import Scenario
from apportion.protocol import machine as m
from apportion.protocol import presence
from apportion.protocol.wire.codec import decode
from apportion.protocol.wire.stored import OrchestratorMemory
from apportion_node.node import Node
from apportion_orchestrator.control.orchestrator import Orchestrator
from apportion_orchestrator.simulator.broker import Network, VirtualBroker
from apportion_orchestrator.simulator.clock import Clock
from apportion_orchestrator.simulator.garage import Garage, start_traffic
from apportion_orchestrator.simulator.hosts import Host


def site(wiring, fuse, *, period=1, sub=None, defaults=(), **settings):
    """`wiring` has the keys of each charger, such as its phases. All report every `period`."""
    state, expires = "garage/$id/state", max(10, 4 * period)
    meter = {"topic": "garage/meter", "keys": ["l1", "l2", "l3"], "includes_agents": True}
    meter |= {"expires": expires, "raise_after": max(5, 2 * period)}
    device = {
        "topic": "garage/$id/set",
        "repeat": max(5, 3 * period),
        "responds": max(10, 2 * period),
        "expires": expires,
        "actual": {"topic": state, "key": "limit", "tolerance": 0.3},
        "draw": {"topic": state, "key": "amps", "tolerance": 0.3},
        "wants": {"topic": state, "key": "plugged"},
    }
    groups = [{"id": "main", "max": fuse, "meter": meter}]
    groups += [{"id": "sub", "max": sub, "group": "main"}] if sub else []
    charger = {"min": 6, "max": 16, "can_stop": True, "cost": {"kind": "fair"}, "group": "main"}
    charger |= {"min_on": 60, "min_off": 20, "device": device, **dict(defaults)}
    plain = {"unit": "A", "total_is": "ceiling", "resolution": 1, "guests": False}
    return Scenario.model_validate(
        {**plain, "grace": 8 * device["repeat"], "groups": groups, "defaults": charger}
        | {"agents": [{"id": f"c{k + 1}", **keys} for k, keys in enumerate(wiring)], **settings}
    )


def random_wiring(rng, count):
    """Three in ten take three phases, and one in three is behind the second fuse."""
    return [
        {
            "phases": PHASES if rng.random() < 0.3 else [rng.choice(PHASES)],
            "max": rng.choice((16, 16, 32)),
            "group": "sub" if k % 3 == 2 else "main",
        }
        for k in range(count)
    ]


def busy(seed, count, stay, *, period=1, **flaws):
    """A random garage with traffic. Its fuse is too small for a full house."""
    rng = random.Random(seed)
    fuse = 5 * count + 10
    scenario = site(random_wiring(rng, count), fuse, period=period, sub=20)
    played = Played(scenario, seed=seed, period=period, **flaws)
    for row in played.garage.building:
        played.garage.switch(row, fuse * rng.uniform(0.12, 0.38))
    start_traffic(played.garage, stay)
    return played


def bound_of(garage):
    """The most that the cars could take, by a linear program with no minimum, step or delay."""
    chargers = garage.chargers
    rows = [[row.weights.get(key, 0) for key in chargers] for row in garage.rows.values()]
    gains = [-len(charger.agent.phases or "1") for charger in chargers.values()]

    @cache
    def most(wanted, room):
        return -linprog(gains, A_ub=rows, b_ub=room, bounds=[(0, top) for top in wanted]).fun

    return lambda: most(
        tuple(charger.wanted for charger in chargers.values()),
        tuple(max(row.max - garage.building.get(key, 0), 0) for key, row in garage.rows.items()),
    )


class _Host(Host):
    def _actuate(self, machine, share):
        self._clock.after(0.0, lambda: self.post(m.Actuated()))

    def _carry_out(self, machine, effect):
        if isinstance(effect, m.Load):
            self._clock.after(0.0, lambda: self.post(m.Loaded(self.file)))
        super()._carry_out(machine, effect)


class Played:
    """With slow readings, heartbeats are slow too. They would be most of the cost of a day."""

    def __init__(self, scenario, *, seed=0, period=1, **readings):
        self.scenario, self.clock, self.log = scenario, Clock(), []
        self._rng = random.Random(seed)
        self._beat = None if period <= 1 else scenario.grace / 4
        self.broker = VirtualBroker(self.clock, self._rng, Network(0.005, 0.005))
        self.garage = Garage(scenario, seed=seed, period=period, **readings)
        self.garage.most = bound_of(self.garage)
        self._garage, self.orchestrator = self._host("garage"), self._host("orchestrator")
        self._garage.boot(self.garage)
        self.start_orchestrator()
        for agent in scenario.agents:
            self._boot(self._host(agent.id), Node(agent.id, self._incarnation(), self.clock.now))

    def start_orchestrator(self):
        host = self.orchestrator
        saved = host.disk and decode(OrchestratorMemory, host.disk)
        disk = not host.stateless
        self._boot(host, Orchestrator(self.scenario, self._incarnation(), saved=saved, disk=disk))

    def reload(self, scenario):
        self.scenario = self.orchestrator.file = scenario
        self.orchestrator.post(m.Reload())

    def run(self, seconds, until=lambda: False):
        """Returns how long it took. The garage is then at the same time, and may be changed."""
        began = self.clock.now
        self._garage.post(m.Tick())
        with patch.object(presence, "LONGEST_INTERVAL", self._beat or presence.LONGEST_INTERVAL):
            self.clock.run(seconds, until)
        self._garage.post(m.Tick())
        return self.clock.now - began

    @property
    def limits(self):
        return [charger.limit for charger in self.garage.chargers.values()]

    @property
    def is_settled(self):
        status = self.orchestrator.machine.status
        return status is not None and status.state == "settled"

    def _boot(self, host, part):
        part.presence._longest_interval = self._beat or part.presence._longest_interval
        host.boot(part)

    def _host(self, label):
        host = _Host(label, self.clock, self.broker, self._rng)
        host.stateless, host.on_log = True, self.log.append
        return host

    def _incarnation(self):
        return f"{self._rng.getrandbits(32):08x}"
