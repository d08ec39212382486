"""Judges a site by what flows and what is commanded, beside the checker, whose excuses it takes."""

import math
from collections import defaultdict, deque
from itertools import pairwise

from apportion.protocol import machine as m
from apportion.protocol.wire import topics
from apportion.protocol.wire.codec import decode
from apportion.protocol.wire.control import Plan
from apportion_orchestrator.simulator.calm import Calm
from apportion_orchestrator.simulator.checker import Origin
from apportion_orchestrator.simulator.cluster import Cluster
from apportion_orchestrator.simulator.ledger import EVERYBODY, Violation
from apportion_orchestrator.simulator.limits import Limit
from apportion_orchestrator.simulator.parts import AgentHost
from apportion_orchestrator.simulator.site.examples import EXPIRES, GRACE, RAISE_AFTER, TOLERANCE
from apportion_orchestrator.simulator.site.loads import (
    NOISE,
    REACT_SECONDS,
    SLOWEST_SECONDS,
    Building,
    SiteLoad,
)

TROUBLE_SECONDS = REACT_SECONDS + EXPIRES + 2 * GRACE  # the same whatever fails, with `expires`
RAMP_SECONDS = 52.0  # of the longest ramp, whose steps may hide as much of a rise
_LAG = SLOWEST_SECONDS + 1


class SiteJudge:
    """A row may hold the most room that it has had since the `horizon`, and no more."""

    def __init__(
        self, cluster: Cluster, calm: Calm, loads: list[SiteLoad], building: Building
    ) -> None:
        self.horizon = self.amiss_at = -math.inf
        self._cluster, self._checker, self._clock = cluster, cluster.checker, cluster.clock
        self._calm, self._loads, self._building = calm, loads, building
        self._rooms: dict[str, deque[tuple[float, float]]] = defaultdict(deque)  # falling, by time
        self._fuses: dict[str, deque[tuple[float, float, float]]] = defaultdict(deque)
        self._excused_at: dict[SiteLoad, float] = defaultdict(lambda: -math.inf)
        self._commands: dict[tuple[AgentHost, int], list[tuple[float, float]]] = defaultdict(list)
        self._surges: dict[SiteLoad, float] = {}  # what is left out of each one's count
        self._planned: list[tuple[float, Plan]] = []
        cluster.on_send, cluster.on_command = self._on_send, self._on_command
        cluster.checker.devices.on_rise = lambda: self._clock.after(0.0, self.check_rows)

    def room(self, row: str, *, stale: bool = False) -> float:
        """What the fuse, or the total, leaves for the agents now."""
        scenario, building = self._cluster.scenario, self._building
        if scenario.feed and row == EVERYBODY:
            return scenario.numeric_total if stale else scenario.feed.offset - building.other[row]
        fuse = max(self._checker.limit_of(row).possible)
        if stale and row in building.other:
            return min(fuse, getattr(building.meter, "stale_max", 0.0))
        return fuse - building.other.get(row, 0.0)

    def note_rooms(self, error: float = 0.0) -> None:
        """With the `error` of a false reading, which counts unless true ones surely follow."""
        for row in (EVERYBODY, *self._checker.rows.bounds):
            rooms, room = self._rooms[row], max(self.room(row) - error, self.room(row, stale=True))
            if row and row in self._building.other:
                room = max(room, self._room_of_a_new_fuse(row, error))
            while rooms and rooms[-1][1] <= room:
                rooms.pop()
            rooms.append((self._clock.now, room))
            while rooms[0][0] < self.horizon - RAMP_SECONDS:
                rooms.popleft()

    def _room_of_a_new_fuse(self, row: str, error: float) -> float:
        """A fuse rises at once, and the other load that comes off it may be an earlier one."""
        past, other = self._fuses[row], self._building.other[row]
        fuse = self.room(row) + other
        while past and past[0][0] < self.horizon:
            past.popleft()
        has_risen = bool(past) and fuse > past[-1][1] + 1e-9
        past.append((self._clock.now, fuse, other + error))
        return fuse - min(load for _, _, load in past) if has_risen else -math.inf

    def doubt_reading(self, error: float) -> None:
        def count() -> None:
            if not self.is_sound(_LAG):
                self.note_rooms(error)

        self._clock.after(RAISE_AFTER - 1, count)

    def is_sound(self, seconds: float) -> bool:
        """Whether all parts, devices and readings have been as they should for so long."""
        return self._calm.quiet_for(seconds) > self.amiss_at

    def tick(self) -> None:
        now, meter = self._clock.now, self._building.meter
        ailing = any(load.subject.is_ailing or load.lie is not None for load in self._loads)
        if ailing or self._building.dead or self._cluster.broker.network.loss:
            self.amiss_at = now
        if self.is_sound(REACT_SECONDS + 1.5 * GRACE):
            self.horizon = now - REACT_SECONDS
        elif meter and meter.expires:
            self.horizon = max(self.horizon, now - TROUBLE_SECONDS)
        self.check_rows()

    def check_rows(self) -> None:
        self.note_rooms()
        self._surges.clear()
        ledger, counts = self._checker.devices, {load: self._count(load) for load in self._loads}
        other, meter = self._building.other, self._building.meter
        for row, rooms in self._rooms.items():
            inside = {a: w for a in self._loads if (w := ledger.rows_of(a.subject.key).get(row))}
            held = math.fsum(weight * counts[load] for load, weight in inside.items())
            most = max(next(room for at, room in rooms if at >= self.horizon), self.room(row))
            if held > most and row in other and meter and meter.includes_agents:
                most = min(most + sum(load.swing for load in inside), max(rooms[0][1], most))
            most += NOISE * (1 + len(inside))
            if held <= most:
                if held + sum(w * self._surges.get(load, 0.0) for load, w in inside.items()) > most:
                    self._checker.excuses.needed.add(Limit.SURGE)
                if held > self.room(row) + 1 and row in other:
                    self._checker.excuses.needed.add(Limit.REACTS)
            elif any(self._could_lower(load, counts[load]) for load in inside):
                raise Violation(
                    f"overload: the devices {f'in {row} ' if row else ''}may take {held:g}, but "
                    f"there has been room for only {most:.1f} since {max(self.horizon, 0):.2f}"
                )

    def _count(self, load: SiteLoad) -> float:
        """What it draws, or may take if that is more."""
        ledger, agent, now = self._checker.devices, load.subject, self._clock.now
        counted, removed = ledger.counted(agent.key), Limit.DISMISSED
        if removed in ledger.excuses_of(agent.key) and self._is_on_record(load):
            counted = ledger.without(agent.key, removed)
        # A draw is waited for even without `actual`, but not when a lease ends as it is commanded.
        excused = ledger.without(agent.key, Limit.NO_ACTUAL) < ledger.held[agent.key]
        may_lapse = agent.mqtt is None or len(self._cluster.broker.stores) > 1
        if excused or (may_lapse and not counted and self._calm.quiet_for(GRACE) == -math.inf):
            self._excused_at[load] = now
        surges = now < load.grew_at + _LAG or (load.draw <= 0 and load.grew_at >= self.horizon)
        if now < self._excused_at[load] + _LAG:
            return counted
        if surges:
            self._surges[load] = max(load.draw - TOLERANCE - counted, 0.0)
            return counted
        return max(counted, load.draw - TOLERANCE)

    def _is_on_record(self, load: SiteLoad) -> bool:
        """One that an edit has removed is waited for, if the broker has kept word of it."""
        broker = self._cluster.broker
        return len(broker.stores) == 1 and not broker.has_forgotten and not load.subject.sluggish

    def _could_lower(self, load: SiteLoad, count: float) -> bool:
        agent = load.subject
        follows = agent.ailed_at < self.horizon or count > agent.most_since(agent.ailed_at - GRACE)
        follows = follows or not agent.sluggish
        return follows and not agent.is_ailing and count > NOISE

    def _on_send(self, _: Origin, message: m.Publish) -> None:
        if message.topic == topics.PLAN:
            self._planned.append((self._clock.now, decode(Plan, message.payload)))

    def _on_command(self, host: AgentHost, share: float) -> None:
        """A process knows only its own commands, so those are what its pace is judged by."""
        load = next(load for load in self._loads if load.subject is host.subject)
        agent, now, told = load.agent, self._clock.now, self._commands[host, host.boots]
        if told and told[-1][1] == share:
            return
        for at, was in told if agent.ramp and share != agent.fallback else ():
            rate, least = agent.ramp or 0.0, max(was, agent.min)
            most = least + rate * (now - at) + max(rate, self._cluster.scenario.resolution or 0)
            if share > most + 1e-6:
                raise Violation(f"{agent.id} rose from {was} to {share} in {now - at:.2f} s")
        told.append((now, share))
        since = _switched_at(told[:-1])
        if not agent.can_stop or len(told) < 3 or (share > 0) == (told[-2][1] > 0):
            return
        if load.plugged_at > since - _LAG or not self.is_sound(now - since + GRACE):
            return
        if not (load.subject.listed or (load.subject.own and self._cluster.scenario.guests)):
            return  # an edit has taken its place away
        early = now - since < (agent.min_off if share else agent.min_on) - 0.1
        if early and (share or self._all_fit(load)):
            raise Violation(
                f"{agent.id} was switched after {now - since:.2f} s, within a least time"
            )

    def _all_fit(self, stopped: SiteLoad) -> bool:
        """Whether the latest plans had room for the minimums of all that ran, and of this one."""
        lately, rows_of = self._clock.now - 2 * _LAG, self._checker.devices.rows_of
        plans = [plan for at, plan in self._planned if at < lately][-1:]
        plans += [plan for at, plan in self._planned if at >= lately]
        running = [load for load in self._loads if load.subject.most_since(lately) > 0]
        for row in rows_of(stopped.subject.key):
            least = sum(a.agent.min * rows_of(a.subject.key).get(row, 0) for a in running)
            limits = (p.groups[row].max if row else p.total for p in plans)
            if least > min(limits):
                return False
        return all(most >= stopped.agent.min for most in stopped.subject.settings["max"].ever)


def _switched_at(commands: list[tuple[float, float]]) -> float:
    """When the device was last told to start or to stop."""
    flips = (b[0] for a, b in pairwise(commands) if (a[1] > 0) != (b[1] > 0))
    return max(flips, default=-math.inf)
