"""What befalls a site in a storm, and what must be true of it once that is over."""

import math
import random
from functools import partial
from itertools import product

from apportion.model.agent import Agent
from apportion.model.errors import InputError
from apportion.model.phases import PHASES
from apportion.protocol.wire import topics
from apportion_orchestrator.simulator.cluster import Cluster
from apportion_orchestrator.simulator.equipment import Equipment
from apportion_orchestrator.simulator.faults import Faults
from apportion_orchestrator.simulator.ledger import EVERYBODY, Violation
from apportion_orchestrator.simulator.requests import Requests
from apportion_orchestrator.simulator.rows import on_phase
from apportion_orchestrator.simulator.site.examples import GRACE, MIN_ON, ROTATE
from apportion_orchestrator.simulator.site.final_check import (
    site_complaint,
    waiting_behind_their_like,
)
from apportion_orchestrator.simulator.site.judge import SiteJudge
from apportion_orchestrator.simulator.site.loads import (
    NOISE,
    REACT_SECONDS,
    TICKS,
    Building,
    SiteLoad,
)


class Site(Equipment):
    plays_feed = False

    def __init__(
        self, cluster: Cluster, faults: Faults, requests: Requests, rng: random.Random
    ) -> None:
        super().__init__(cluster, faults, requests, rng)
        listed = {entry.id: entry for entry in cluster.scenario.agents}
        agents = [host.own or listed[name] for name, host in cluster.agents.items()]
        self._loads = [
            SiteLoad(agent, cluster, rng) for agent in agents if isinstance(agent, Agent)
        ]
        self._building = Building(cluster, self._loads, late=rng.choice((0, 0.3, 1)))
        self._judge = SiteJudge(cluster, self.calm, self._loads, self._building)
        self._noise = rng.choice((0, NOISE))
        reports = [*(load.report for load in self._loads), self._building.report]
        self._reports = [(report, rng.randrange(TICKS)) for report in reports]
        self.deadlines.hinder_raises(math.inf)  # a load may have no use for a raise
        self.kinds = [self._spoil_disk, self._lie, self._vanish, self._restart_beside_a_lost_node]
        self.kinds += [self._mute, self._vanish] if self._reporting else []
        requests.kinds = [self._change_need] * 3 + [self._plug, self._reload, self._lower_a_limit]
        if self._building.meter:
            self.kinds += [self._kill_meter]
            requests.kinds += [self._switch] * 3 + [self._read_falsely]
        if cluster.scenario.feed:  # the site's judge sees to the totals that it gives
            total, clock = cluster.checker.total, cluster.clock
            cluster.checker.on_plan = lambda plan: total.overrule(plan.total, clock.now)
        self._tick(0)

    @property
    def complaint(self) -> str | None:
        return site_complaint(self._cluster, self._loads, self._building, self._judge)

    def ask_again(self) -> None:
        """The last request for a reload may have been lost."""
        for seconds in (GRACE, 2 * GRACE):
            self._cluster.clock.after(seconds, partial(self._cluster.send, topics.RELOAD, "{}"))

    def live_on(self) -> None:
        """Only the loads change, so that all deadlines are short. Then a device may fall silent."""
        clock, rng, span = self._cluster.clock, self._rng, 2 * MIN_ON
        clock.run(REACT_SECONDS)
        for incident in rng.choices([*self._requests.kinds, self._rewire], k=rng.randint(3, 8)):
            clock.after(rng.uniform(0, span - REACT_SECONDS), incident)
        if self._cluster.scenario.groups and rng.random() < 0.5:
            self._dip()
        clock.run(span)
        self._noise, mqtt = 0.0, rng.choice(self._loads).subject.mqtt
        if mqtt and rng.random() < 0.2:
            mqtt.mute = True
            mqtt.on_change()
        elif self._building.meter and self._building.meter.expires and rng.random() < 0.1:
            self._building.dead = True

    def renew_calmly(self) -> None:
        """A reload, also of a bad file, moves no device. Nor does a restart with no wait."""
        cluster, faults, began = self._cluster, self._faults, self._cluster.clock.now
        if any(load.agent.rotate for load in self._loads):
            self._await_turns()
            return
        if faults.dead:
            return
        while (moved := max(a.subject.loads[-1][0] for a in self._loads)) > cluster.clock.now - 65:
            if cluster.clock.now > began + 300:
                raise Violation("the shares never come to rest, though the loads have")
            cluster.clock.run(moved + 65.1 - cluster.clock.now)
        if not self._judge.is_sound(GRACE):
            return
        host = getattr(cluster, "acting", cluster.orchestrator_host)
        known = len(cluster.broker.stores) == 1 and not (host.stateless and cluster.scenario.guests)
        if (known or cluster.scenario.orchestrators > 1) and self._rng.random() < 0.6:
            self._say(f"{host.label} restarts calmly")
            host.crash()
            host.start()
        else:
            self._reload(edit=False)
        cluster.clock.run(2 * GRACE)
        if late := [a.agent.id for a in self._loads if a.subject.moved_since(moved)]:
            raise Violation(f"a calm reload or restart has moved {late}")

    def _await_turns(self) -> None:
        """No lead counts for more than four turns, so each that waits behind its like must run."""
        cluster, began = self._cluster, self._cluster.clock.now
        if not self._judge.is_sound(GRACE) or self._faults.dead:
            return
        waiting = waiting_behind_their_like(cluster, self._loads)
        patience = 6 * ROTATE * len(self._loads)
        while waiting := [load for load in waiting if not load.subject.most_since(began)]:
            if cluster.clock.now > began + patience:
                raise Violation(f"{waiting[0].agent.id} gets no turn in {patience:g} s")
            cluster.clock.run(ROTATE / 4)

    def _tick(self, count: int) -> None:
        for load in self._loads:
            load.move()
        for report, offset in self._reports:
            if count % TICKS == offset:
                report(self._rng.uniform(-self._noise, self._noise))
        self._judge.tick()
        self._cluster.clock.after(1 / TICKS, partial(self._tick, count + 1))

    def _change_need(self, load: SiteLoad | None = None) -> None:
        load, rng = load or self._rng.choice(self._loads), self._rng
        low = rng.choice((-math.inf, -5, 0)) if load.agent.min < 0 else -math.inf
        high = rng.choice((0, 7, 10, 13, load.agent.max))
        if low > load.low or high > load.high:
            load.grew_at = self._cluster.clock.now
        load.low, load.high = low, high
        self._say(f"the load of {load.agent.id} takes from {low} to {high}")

    def _plug(self, load: SiteLoad | None = None) -> None:
        load = load or self._rng.choice(self._loads)
        if load.agent.min >= 0:
            load.plugged, load.plugged_at = not load.plugged, self._cluster.clock.now
            load.grew_at = load.plugged_at if load.plugged else load.grew_at
            self._say(f"{load.agent.id} is {'plugged in' if load.plugged else 'unplugged'}")

    def _lie(self, load: SiteLoad | None = None, *, absurd: bool = True) -> None:
        load = load or self._rng.choice(self._loads)
        load.lie = self._rng.choice(("unavailable", 65535.0, -999.0)[: 3 if absurd else 1])
        self._say(f"{load.agent.id} reports a draw of {load.lie}")
        self._faults.for_a_while(partial(setattr, load, "lie", None), graces=2)

    def _vanish(self) -> None:
        """The draws stop, and the last one is soon too high."""
        self._lie(load := max(self._loads, key=lambda load: load.draw), absurd=False)
        load.high = 0.0

    def _switch(self) -> None:
        other = self._building.other
        row = self._rng.choice(list(other))
        other[row] = max(round((self._judge.room(row) + other[row]) * self._rng.random()), 0) + 0.5
        self._say(f"the building takes {other[row]} of {row or 'the total'}")

    def _read_falsely(self) -> None:
        if self._judge.is_sound(GRACE) or self._cluster.clock.now < 8 * GRACE:
            self._building.error = error = self._rng.choice((-30.0, -8.0, 20.0))
            self._say(f"the next reading is off by {error}")
            self._judge.doubt_reading(error)

    def _kill_meter(self) -> None:
        self._say("the meter falls silent")
        self._building.dead = True
        self._faults.for_a_while(partial(setattr, self._building, "dead", False), graces=2)

    def _lower_a_limit(self) -> None:
        if rows := list(self._cluster.checker.rows.bounds):
            self._requests.set_row(self._rng.choice(rows), float(self._rng.randint(5, 40)))
        else:
            self._requests.set_total(self._rng.uniform(0, 10 * len(self._loads)))

    def _dip(self) -> None:
        """All must stop, may start again within `min_off`, and are cut again within `min_on`."""
        most = 6 * len(self._loads) + 4
        cut = self._rng.choice((5, self._rng.randint(6, most)))
        for seconds, fuse in ((0, 5), (4, 2 * most), (18, cut)):
            request = partial(self._requests.request, topics.group("main", topics.SET))
            self._cluster.clock.after(seconds, partial(request, max=float(fuse)))

    def _restart_beside_a_lost_node(self) -> None:
        """The new orchestrator does not hear a node that still holds its share."""
        self._faults.resolve_twins()
        name = max(self._loads, key=lambda load: load.limit).agent.id
        if not (host := self._cluster.agents[name]).cable.shut:
            self._say(f"{name} is cut off, and the orchestrator restarts")
            host.isolate()
            self._faults.for_a_while(host.cable.open, graces=2)
            (orchestrator := self._faults.orchestrators[0]).crash()
            self._faults.revive(orchestrator)

    def _rewire(self) -> None:
        """While all are connected, a reload changes the total or a fuse, or moves an agent."""
        cluster, rng, scenario = self._cluster, self._rng, self._cluster.scenario
        if cluster.flaw or scenario.orchestrators > 1:
            return
        groups, agents = list(scenario.groups), list(scenario.agents)
        if not groups:
            edit: dict[str, object] = {"total": rng.uniform(0, 10 * len(agents))}
        elif rng.random() < 0.5:
            k = rng.randrange(len(groups))
            groups[k] = groups[k].model_copy(update={"max": float(rng.randint(5, 40))})
            edit = {"groups": tuple(groups)}
        else:
            k = rng.randrange(len(agents))
            other = next(group.id for group in groups if group.id != agents[k].group)
            agents[k] = agents[k].model_copy(update={"group": other})
            edit = {"agents": tuple(agents)}
        cluster.reload(scenario := scenario.model_copy(update=edit))
        if scenario.total is not None:
            self.deadlines.allow(EVERYBODY, scenario.total)
        for group, phase in product(groups, (None, *PHASES)):
            self.deadlines.allow(on_phase(group.id, phase), group.max_on(phase))
        fuses, homes = [g.max for g in groups], {a.id: a.group for a in agents}
        self._say(f"a reload finds the total {scenario.total}, the fuses {fuses} and {homes}")

    def _reload(self, *, edit: bool = True) -> None:
        """The file may be bad, or have lost its guests or an agent. Three orchestrators refuse."""
        cluster, rng, scenario = self._cluster, self._rng, self._cluster.scenario
        edits: list[dict[str, object]] = [{"unit": f"{scenario.unit or ''}x"}]
        if edit:
            edits += [{"guests": False}, {"agents": scenario.agents[1:] or scenario.agents}]
        if rng.random() < 0.3:
            cluster.flaw = InputError("the file is bad")
            cluster.send(topics.RELOAD, "{}")
            cluster.clock.after(0.5, partial(cluster.send, topics.RELOAD, "{}"))
        elif scenario.orchestrators == 1:
            cluster.edit(scenario.model_copy(update=rng.choice(edits)))
            cluster.send(topics.RELOAD, "{}")
        self._say(f"a reload finds {cluster.flaw or [a.id for a in cluster.scenario.agents]}")
