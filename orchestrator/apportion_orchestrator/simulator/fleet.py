"""The links of a storm's fleet: they die, point one way, or come and go. And costs that raise."""

import math
import random
from collections import Counter
from collections.abc import Callable
from functools import partial
from itertools import pairwise, permutations

from apportion.model.agent import Agent
from apportion.model.costs import Custom
from apportion.model.names import key_of
from apportion.model.scenario import ReplicatorSettings, Scenario
from apportion.model.topology import Graph, as_graph
from apportion.protocol import machine as m
from apportion.protocol.wire import topics
from apportion.protocol.wire.control import decode_plan
from apportion.protocol.wire.link import decode_link
from apportion_orchestrator.simulator.calm import Calm
from apportion_orchestrator.simulator.checker import Origin
from apportion_orchestrator.simulator.cluster import Cluster
from apportion_orchestrator.simulator.faults import Faults
from apportion_orchestrator.simulator.ledger import EVERYBODY, Violation
from apportion_orchestrator.simulator.parts import AgentHost
from apportion_orchestrator.simulator.requests import Requests

STALL_SECONDS = 3.0  # for a cut to go round a dead link, a silent node or a cost that raises
MOMENT_SECONDS = 1.0  # for which messages may follow a link that has gone

_Arc = tuple[str, str]


def as_fleet(rng: random.Random, scenario: Scenario, own: list[Agent]) -> Scenario:
    """The same scenario, perhaps with one-way or reported links, and perhaps trading."""
    names, fields = [entry.id for entry in scenario.agents], dict[str, object]()
    fields["topology"] = rng.choice(
        (
            scenario.topology,
            Graph(directed=True, edges=tuple(sorted(_strongly_connected(rng, names)))),
            Graph(reported=True),
            Graph(reported=True),
        )
    )
    if not scenario.is_site and all(agent.is_plain for agent in own) and rng.random() < 0.7:
        step = 0.5 if rng.random() < 0.2 else "auto"
        fields["replicator"] = ReplicatorSettings.model_validate(
            {"drives_shares": True, "step": step, "exact_after": rng.choice((0.5, 2.0))}
        )
    return scenario.model_copy(update=fields)


def _strongly_connected(rng: random.Random, names: list[str]) -> set[_Arc]:
    """A one-way ring in any order, and some more arcs."""
    ring, density = rng.sample(names, len(names)), rng.choice((0, 0.3, 0.7))
    more = {arc for arc in permutations(names, 2) if rng.random() < density}
    return {(a, b) for a, b in pairwise([*ring, *ring[:1]]) if a != b} | more


class Fleet:
    def __init__(
        self, cluster: Cluster, faults: Faults, requests: Requests, calm: Calm, rng: random.Random
    ) -> None:
        self.kinds: list[Callable[[], object]] = [self._kill_a_link] * 2
        self.kinds += [self._kill_a_radio]
        self.kinds += [] if cluster.scenario.overlaps else [self._spoil_a_cost]
        self.timed: Counter[str] = Counter()
        self._cluster, self._faults, self._requests = cluster, faults, requests
        self._calm, self._rng, self._say = calm, rng, cluster.say
        self._graph, self._grace = as_graph(cluster.scenario.topology), cluster.scenario.grace
        self._trading = cluster.scenario.replicator.drives_shares
        declared = set(self._graph.edges or ()) if self._graph.directed else set()
        self._against = {(b, a) for a, b in declared} - declared
        self._dead: Counter[_Arc] = Counter()
        self._heard_at: dict[_Arc, float] = {}  # infinite while it still does
        self._roaming = self._graph.reported
        self._only_lowering: set[object] = set()
        self._tallied: dict[Origin, object] = {}  # by a process: the plan that only lowers
        cluster.broker.carries = self._carries
        cluster.broker.taps.append(self._check_direction)
        cluster.on_send = self._check_lowering
        if self._graph.reported:
            self._report()

    def come_to_rest(self) -> None:
        """Some graphs of one-way links cannot do without an agent, so all of theirs return."""
        if self._graph.directed:
            self._faults.dead.clear()
        if self._roaming:
            hosts = self._cluster.agents.values()
            living = [host.key for host in hosts if host not in self._faults.dead]
            self._roaming = False
            self._move(_strongly_connected(self._rng, living))

    def time_a_stalled_cut(self) -> None:
        """In a calm, one thing stalls just as the total falls."""
        cluster, rng, clock = self._cluster, self._rng, self._cluster.clock
        network, ledger = cluster.broker.network, cluster.checker.devices
        network.delay, network.jitter = 0.001, 0.0
        clock.run(self._grace)
        running = [host for host in cluster.agents.values() if host.machine]
        ailing = any(host.subject.sluggish or host.subject.is_ailing for host in running)
        settable = cluster.scenario.total is not None and not cluster.scenario.feed
        if len(running) < 2 or ailing or self._calm.since > clock.now or not settable:
            return
        (host, other), seconds = (
            rng.sample(running, 2),
            STALL_SECONDS + 2 * max(host.subject.move_seconds for host in running),
        )
        stall = rng.choice((self._kill_a_link, self._spoil_a_cost, self._freeze))
        stall = stall if stall in self.kinds else self._freeze
        stall(host, other, seconds=seconds + 0.01)
        held = ledger.held_in(EVERYBODY)
        total = held - abs(held) * rng.uniform(0.1, 0.6)
        self._requests.set_total(total)
        clock.run(seconds)
        status = cluster.orchestrator and cluster.orchestrator.status
        excused = {*map(key_of, status.unreachable if status else ())}
        excused |= set() if stall == self._kill_a_link else {host.key}
        self.timed["stalls"] += 1
        if ledger.sum_of(EVERYBODY) > total + ledger.slack and not all(
            cluster.checker.is_least(each.subject, ledger.counted(each.key))
            for each in running
            if each.key not in excused
        ):
            raise Violation(f"too late: past a stall, the devices take {ledger.held}, for {total}")
        self._faults.run_out()

    def _carries(self, a: str, b: str) -> bool:
        heard = not self._graph.reported or self._heard_at.get((a, b)) == math.inf
        return heard and not self._dead[a, b]

    def _report(self) -> None:
        """Each program tells its node again and again, as one that has restarted must."""
        rng, keys = self._rng, [host.key for host in self._cluster.agents.values()]
        if self._roaming and (not self._heard_at or rng.random() < 0.3):
            arcs = {arc for arc in permutations(keys, 2) if rng.random() < 0.25}
            whole = _strongly_connected(rng, keys) if rng.random() < 0.5 else set()
            self._move(whole | arcs | {(b, a) for a, b in sorted(arcs) if rng.random() < 0.9})
        else:
            self._tell()
        self._cluster.clock.after(self._grace / 3, self._report)

    def _move(self, arcs: set[_Arc]) -> None:
        now = self._cluster.clock.now
        self._say(f"the links are now {sorted(arcs)}")
        self._cluster.checker.links_have_failed = True
        self._heard_at = {arc: min(at, now) for arc, at in self._heard_at.items()}
        self._heard_at |= dict.fromkeys(sorted(arcs), math.inf)
        self._calm.disturb(self._is_disturbed)
        self._tell()

    def _tell(self) -> None:
        names = {host.key: name for name, host in self._cluster.agents.items()}
        for key in names:
            hears = [
                names[a] for (a, b), at in self._heard_at.items() if (b, at) == (key, math.inf)
            ]
            for host in self._cluster.checker.agents[key].hosts:
                if isinstance(host, AgentHost) and host.machine and host.machine.parameters.agent:
                    host.post(m.Change({"hears": hears}))

    @property
    def _is_disturbed(self) -> bool:
        spoilt = any(agent.failing_costs for agent in self._cluster.checker.agents.values())
        return self._roaming or spoilt or self._dead.total() > 0

    def _for_a_while(self, ending: Callable[[], None], seconds: float | None) -> None:
        def end() -> None:
            ending()
            self._calm.disturb(self._is_disturbed)

        self._calm.disturb(True)
        self._faults.for_a_while(end, graces=3, seconds=seconds)

    def _two(self) -> tuple[AgentHost, AgentHost]:
        hosts = list(self._cluster.agents.values())
        return self._rng.choice(hosts), self._rng.choice(hosts)

    def _kill(self, arcs: list[_Arc], seconds: float | None) -> None:
        self._say(f"the links {arcs} are dead")
        self._dead.update(arcs)
        self._cluster.checker.links_have_failed = True
        self._for_a_while(partial(self._dead.subtract, arcs), seconds)

    def _kill_a_link(self, *hosts: AgentHost, seconds: float | None = None) -> None:
        one, other = hosts or self._two()
        seat = one.machine and one.machine.seat  # so that the fault hits a link that is in use
        peer = self._rng.choice(seat.tree) if seat and seat.tree else other.key
        self._kill([(one.key, peer), (peer, one.key)][: self._rng.randint(1, 2)], seconds)

    def _kill_a_radio(self) -> None:
        key, keys = self._two()[0].key, [host.key for host in self._cluster.agents.values()]
        self._kill([arc for arc in permutations(keys, 2) if key in arc], None)

    def _freeze(self, host: AgentHost, *_: AgentHost, seconds: float | None = None) -> None:
        self._say(f"{host.label} freezes")
        host.freeze()
        self._for_a_while(host.thaw, seconds)

    def _spoil_a_cost(self, *hosts: AgentHost, seconds: float | None = None) -> None:
        host, broken = (hosts or self._two())[0], [False]

        def derivative(share: float) -> float:
            if broken[0]:
                raise OSError("the sensor is gone")
            return 0.2 * share

        def mend() -> None:
            broken[0] = False
            host.subject.failing_costs -= 1

        def spoil() -> None:
            broken[0] = True

        self._say(f"{host.label} takes a cost that is about to raise")
        host.post(m.Change({"cost": Custom(cost=lambda w: 0.1 * w * w, derivative=derivative)}))
        self._cluster.clock.after(0.0, spoil)
        host.subject.failing_costs += 1
        self._for_a_while(mend, seconds)

    def _check_direction(self, message: m.Publish, _: object) -> None:
        if not message.topic.startswith("link/"):
            return
        _, a, b = message.topic.split("/")
        heard_at, moment = self._heard_at.get((a, b), -math.inf), self._grace + MOMENT_SECONDS
        if (a, b) in self._against or (
            self._graph.reported and heard_at < self._calm.quiet_for(moment)
        ):
            raise Violation(f"{a} sent a message to {b}, which does not hear it")

    def _check_lowering(self, origin: Origin, message: m.Publish) -> None:
        """After its tally under a plan that only lowers, a node must wait for another plan."""
        host, topic, process = origin.host, message.topic, origin._replace(time=0.0)
        if topic == topics.PLAN and (plan := decode_plan(message.payload)).only_lowers:
            self._only_lowering.add(plan.stamp)
        elif not self._only_lowering or not isinstance(host, AgentHost):
            return
        elif topic.startswith("link/") and b'"step":"tally"' in message.payload:
            link = decode_link(message.payload)
            if link.origin in (None, host.key) and link.plan in self._only_lowering:
                self._tallied[process] = link.plan
        elif topic.endswith("/" + topics.SHARE) and process in self._tallied:
            agent, share = host.subject, float(message.payload)
            rises = share > agent.load + 1e-9 and share != agent.fallback
            calm = not (agent.mqtt or agent.sluggish or agent.troubled)
            if rises and calm and agent.newest_plan == self._tallied[process]:
                raise Violation(f"{host.label} rose to {share} while an agent was suspect")
