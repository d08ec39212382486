"""What a storm's cluster is wired to, and how that fails: MQTT devices, a meter, and disks."""

import math
import random
from collections.abc import Callable
from functools import partial

from apportion_orchestrator.simulator.calm import Calm
from apportion_orchestrator.simulator.cluster import Cluster
from apportion_orchestrator.simulator.deadlines import Deadlines
from apportion_orchestrator.simulator.faults import Faults
from apportion_orchestrator.simulator.ledger import EVERYBODY
from apportion_orchestrator.simulator.meter import SimulatedMeter
from apportion_orchestrator.simulator.parts import AgentHost, PartHost
from apportion_orchestrator.simulator.replica_faults import ReplicaFaults
from apportion_orchestrator.simulator.requests import Requests

REPORT_GRACES = 0.25  # between the readings of a device that reports regularly
METER_GRACES = 0.5


class Equipment:
    plays_feed = True

    def __init__(
        self, cluster: Cluster, faults: Faults, requests: Requests, rng: random.Random
    ) -> None:
        scenario, checker, clock = cluster.scenario, cluster.checker, cluster.clock
        self._cluster, self._faults, self._requests, self._rng = cluster, faults, requests, rng
        self._grace, self._say = scenario.grace, cluster.say
        self.calm = calm = Calm(checker, clock, cluster.broker, scenario.grace)
        self.deadlines = Deadlines(scenario, checker, calm, clock, cluster.broker)
        self._reporting: list[str] = []
        for name, host in cluster.agents.items():
            self._wire(name, host)
        self.kinds: list[Callable[[], None]] = [self.cut_behind_a_slow_device, self._spoil_disk]
        self.kinds += [self._spoil_disk] * 2 if scenario.on_loss == "hold" else []
        if self._reporting:
            self.kinds += [self._overdraw, self._overdraw, self._mute]
        self._meter: SimulatedMeter | None = None
        if scenario.feed is not None and self.plays_feed:
            self._meter = meter = SimulatedMeter(
                cluster, calm, self.deadlines, METER_GRACES * scenario.grace
            )
            requests.on_total = partial(self._change_load, meter)
            self.kinds += [partial(fault, meter) for fault in (self._stop_meter, self._misread) * 2]
        else:
            self.kinds += [self._waver]
        if isinstance(faults, ReplicaFaults):
            self.kinds += [faults.restart_the_standbys]

    @property
    def complaint(self) -> str | None:
        return self._meter.complaint if self._meter else None

    def _wire(self, name: str, host: AgentHost) -> None:
        entries = [
            host.own,
            *(entry for entry in self._cluster.scenario.agents if entry.id == name),
        ]
        device = next(filter(None, (getattr(entry, "device", None) for entry in entries)), None)
        if device is None:
            return
        watched = self._cluster.scenario.on_loss == "redistribute"
        mqtt = host.wire(device, 2 * device.repeat if watched and device.repeat else math.inf)
        if device.actual is not None:
            self._reporting.append(name)
            if self._rng.random() < 0.4:
                mqtt.answers = self._rng.random() < 0.5
                mqtt.report(every=REPORT_GRACES * self._grace)
            if self._rng.random() < 0.05:
                self._overdraw(name)

    def _overdraw(self, name: str | None = None) -> None:
        rng = self._rng
        name = name or rng.choice(self._reporting)
        agent = self._cluster.agents[name].subject
        if (mqtt := agent.mqtt) is not None and not mqtt.overdraws:
            mqtt.overdraw(mqtt.takes + rng.uniform(1, 12))
            self._say(f"the device of {name} takes {mqtt.excess}, whatever it is told")
            self.deadlines.overdraw(agent)
            if rng.random() < 0.8:
                self._faults.for_a_while(partial(mqtt.overdraw, -math.inf), graces=2)

    def _mute(self) -> None:
        name = self._rng.choice(self._reporting)
        agent = self._cluster.agents[name].subject
        if (mqtt := agent.mqtt) is None or mqtt.mute:
            return

        def mend() -> None:
            mqtt.on_change()
            mqtt.mute = False
            mqtt.report()

        self._say(f"the device of {name} falls silent")
        mqtt.mute = True
        mqtt.on_change()
        self._faults.for_a_while(mend, graces=2)

    def _change_load(self, meter: SimulatedMeter, total: float) -> None:
        self._say(f"the meter leaves {total}")
        meter.room = total
        meter.read()

    def _stop_meter(self, meter: SimulatedMeter) -> None:
        def mend() -> None:
            meter.silent = False
            self._misread(meter)

        if not meter.silent:
            self._say("the meter falls silent")
            meter.silent = True
            meter.say("unavailable")
            feed = self._cluster.scenario.feed
            if self._rng.random() < 0.8 or feed is None or feed.expires is None:
                self._faults.for_a_while(mend, graces=2)

    def _misread(self, meter: SimulatedMeter) -> None:
        total = meter.room + (abs(meter.room) + 5) * self._rng.uniform(-0.5, 1.5)
        self._say(f"a false reading leaves {total}")
        meter.read(total)

    def cut_behind_a_slow_device(self) -> None:
        """A negotiation waits for one device, and meanwhile other limits change."""
        host = self._faults.slow_device()
        if self._rng.random() < 0.4:
            self._cut(host)
        else:
            rows = [*self._cluster.checker.devices.rows_of(host.subject.family[-1].key)]
            self._cut_a_sum(rows[-1], 0.3)
        for change in (self._cut_a_sum, self._move_a_limit):
            if self._rng.random() < 0.7:
                self._cluster.clock.after(self._rng.uniform(0, 0.3) * self._grace, change)

    def _cut_a_sum(self, row: str | None = None, most: float = 0.95) -> None:
        checker, requests = self._cluster.checker, self._requests
        row = (
            self._rng.choice([EVERYBODY, *checker.rows.bounds, *checker.rows.bounds])
            if row is None
            else row
        )
        held = checker.devices.held_in(row)
        limit = held - abs(held) * self._rng.uniform(most / 3, most)
        if row == EVERYBODY:
            requests.set_total(limit)
        else:
            requests.set_row(row, limit)

    def _move_a_limit(self) -> None:
        """Past the share of an agent, and best of one whose fallback is no way down."""
        hosts = list(self._cluster.agents.values())
        low = [host for host in hosts if 0 != host.subject.fallback >= (host.share or 0.0)]
        host = self._rng.choice(low or hosts)
        if (host.share or 0.0) < host.subject.fallback or self._rng.random() < 0.2:
            self._raise_min(host)
        else:
            self._cut(host)

    def try_high_fallback(self) -> None:
        """If an agent has its fallback at its max, its limits change while no verdict can come."""
        cluster, faults = self._cluster, self._faults
        hosts = [host for host in cluster.agents.values() if host.machine]
        high = [
            host
            for host in hosts
            if host.subject.fallback != 0
            and host.subject.fallback
            == cluster.scenario.steps.down(host.subject.settings["max"].ever[0])
        ]
        if not high or len(hosts) < 2:
            return
        host = high[0]
        other = self._rng.choice([each for each in hosts if each is not host])
        if host.share == host.subject.fallback:
            self._cut(faults.slow_device(other))
            cluster.clock.after(self._grace / 20, partial(self._cut, host))
        else:
            self._say(f"{other.label} is cut off")
            other.isolate()
            faults.for_a_while(other.cable.open, graces=3)
            self._raise_min(host)

    def _raise_min(self, host: AgentHost) -> None:
        agent = self._rng.choice(host.subject.family[1:]) if host.subject.kinds else host.subject
        share, high = host.taken_by(agent) or 0.0, agent.settings["max"].ever[0]
        self._requests.set_agent(agent, min=share + 1, max=max(share + 2, high))

    def _spoil_disk(self) -> None:
        """A share may fall meanwhile, and the part then restart where no broker tells it so."""
        cluster, rng, faults = self._cluster, self._rng, self._faults
        hosts: list[PartHost] = [*cluster.agents.values()]
        hosts += faults.orchestrators if cluster.scenario.orchestrators == 1 else []
        if not (hosts := [host for host in hosts if not host.stateless]):
            return
        host = rng.choice(hosts)

        def mend() -> None:
            host.disk_seconds, host.disk_state = 0.0, "sound"
            self.deadlines.hinder_raises(cluster.clock.now + 1)

        def restart() -> None:
            faults.resolve_twins()
            self._say(f"{host.label} crashes, and restarts")
            host.crash()
            faults.revive(host)
            if rng.random() < 0.5 and not host.cable.shut:
                self._say(f"{host.label} is cut off")
                host.isolate()
                faults.for_a_while(host.cable.open, graces=3)

        if rng.random() < 0.4:
            host.disk_seconds = rng.choice((0.25, 1.0))
        else:
            host.disk_state = "dead" if rng.random() < 0.5 else "full"
        self._say(f"the disk of {host.label} is {host.disk_state}, and takes {host.disk_seconds} s")
        self.deadlines.hinder_raises(faults.for_a_while(mend, graces=2))
        if isinstance(host, AgentHost):
            self._cut(host)
        if rng.random() < 0.5:
            faults.for_a_while(restart, graces=0.5)

    def _cut(self, host: AgentHost) -> None:
        low = host.subject.settings["min"].possible[-1]
        high = low + round(max(host.share or 0.0, low) - low, 3) * self._rng.uniform(-0.1, 1)
        self._requests.set_agent(host.subject, max=high)

    def _waver(self) -> None:
        """The total rises a little, falls back between two readings, and then rises far."""
        cluster, clock = self._cluster, self._cluster.clock
        total, network = cluster.checker.devices.sum_of(EVERYBODY), cluster.broker.network
        pause = (len(cluster.agents) + 4) * (network.delay + network.jitter)
        for step, more in enumerate((-3, -2.5, -3, 3)):
            ask = partial(self._requests.set_total, total + more)
            clock.after(step and self._grace / 2 + step * pause, ask)
        for agent in cluster.checker.agents.values():
            if agent.mqtt is not None:
                clock.after(
                    self._grace / 2,
                    partial(agent.mqtt.skip_readings, min(3 * pause + 0.5, self._grace / 4)),
                )
