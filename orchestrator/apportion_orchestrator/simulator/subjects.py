"""What an outsider knows of each part: its files, the requests to it, and the faults it has had."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from apportion.model.agent import Agent
from apportion.model.costs import Polynomial
from apportion.model.kinds import Kind
from apportion.model.shares import Share
from apportion.protocol.wire import topics
from apportion.protocol.wire.codec import Stamp
from apportion_orchestrator.simulator.hosts import Host
from apportion_orchestrator.simulator.mqtt_device import ROUNDING, SimulatedMqttDevice
from apportion_orchestrator.simulator.settings import Setting

UNABLE = Kind(max=0, cost=Polynomial())  # stands for a kind that a robot cannot do
_SETTINGS = ("min", "max", "cost")


@dataclass
class SimulatedDevice:
    """A program's device. During a call it counts as being at the higher end of its move.

    Where the agent has an MQTT device instead, this is what one node has commanded it.
    """

    share: float | None = None
    target: float | None = None  # of the call that is under way
    failed: bool = False  # the last call did
    to_fallback: bool = False  # the last call was, or was to a share on the way there
    sluggish: bool = False  # the last call was to a slow or broken device
    told: bool = False  # the running process has given it a share
    announced: float = -math.inf  # the most that the broker has had from that process
    published: float = -math.inf  # the last that it has had from this host
    owed_fallback: bool = False  # its node has called for the fallback, and sent no command since
    unanswered: bool = False  # a call has ended, and its node has yet to hear of that
    restores: bool = False  # the process began with a file that a save had failed to replace

    @property
    def bound(self) -> float | None:
        return max((x for x in (self.share, self.target) if x is not None), default=None)


@dataclass(eq=False)
class Subject:
    """A part that takes requests and must remember them. It has two hosts while a twin runs."""

    settings: dict[str, Setting[Any]] = field(default_factory=dict)
    hosts: list[Host] = field(default_factory=list)
    troubled_at: float = -math.inf  # when a fault last touched it, unless that is all over
    in_process: bool = True  # whether its process or disk surely has its live changes
    in_broker: bool = True  # and whether the broker surely has
    replicated: bool = False  # its hosts are three orchestrators, and no twins
    forgetful: bool = False  # any of its live changes may come undone, at any time

    @property
    def twinned(self) -> bool:
        return len(self.hosts) > 1 and not self.replicated

    @property
    def family(self) -> Sequence["Subject"]:
        """All whom its faults touch."""
        return [self]

    def forget_for_good(self) -> None:
        self.forgetful = True
        self.doubt()

    @property
    def troubled(self) -> bool:
        return self.troubled_at > -math.inf

    def doubt(self) -> None:
        for setting in self.settings.values():
            setting.doubt()


@dataclass(eq=False)
class AgentSubject(Subject):
    """A robot has another for each of its `kinds`. Those share its hosts, and count in the rows."""

    key: str = ""
    kinds: dict[str, "AgentSubject"] = field(default_factory=dict)
    kind: str | None = None  # the one that it stands for
    uses: float = 1.0
    phases: Sequence[str] | None = None
    fallback: float = 0.0
    listed: bool = False
    own: bool = False
    can_stop: bool = False
    trails: bool = False  # it may confirm more than its device has, for a ramp or a draw
    group: str | None = None
    former_groups: list[str | None] = field(default_factory=list)  # until its move has settled
    moved_at: float = math.inf  # when that was laid out
    devices: dict[Host, SimulatedDevice] = field(default_factory=dict)
    mqtt: SimulatedMqttDevice | None = None
    move_seconds: float = 0.0  # the longest that a device of its has taken, if it was not slow
    short_of_fallback: float | None = None  # its last command, if that ended such a move early
    obedient: float = math.inf  # what its MQTT device took when last counted, but for an overdraw
    ailed_at: float = -math.inf  # when its device was last slow, broken, silent or overdrawing
    restored: float | None = None  # its latest raise, if that was to a share that the disk had kept
    drawn: float = -math.inf  # the most that it has lately reported, as a battery or in a surge
    failing_costs: int = 0  # that it was given, and that still raise
    mute_at: float = -math.inf
    thawed_at: float = -math.inf
    loads: list[tuple[float, float]] = field(default_factory=list)  # each new one, and since when
    sluggish_at: float = -math.inf  # as `ailed_at`, unless that is all over
    risen_at: float = -math.inf  # when it last rose without a hand-over
    min_asked_at: float = -math.inf
    in_limits_at: float = 0.0
    newest_plan: Stamp | None = None  # that its process or disk has been given
    witnessed: float | None = None  # the last of its shares that the orchestrator's process got

    def describe(self, agent: Agent) -> None:
        self.can_stop, self.trails = agent.can_stop, agent.ramp is not None
        self.settings = {name: Setting(getattr(agent, name)) for name in _SETTINGS}
        self.settings["max"].highest = agent.hard_max
        for name, part in self.kinds.items():
            kind = (agent.kinds or {}).get(name, UNABLE)
            part.fallback, part.uses = kind.fallback, kind.uses
            part.settings = {field: Setting(getattr(kind, field)) for field in _SETTINGS}
            self.settings |= {f"{name}/{field}": each for field, each in part.settings.items()}
        if self.kinds:
            self.fallback = self.amount_in({name: k.fallback for name, k in self.kinds.items()})

    @property
    def family(self) -> Sequence["AgentSubject"]:
        return [self, *self.kinds.values()]

    @property
    def node(self) -> str:
        return self.key.partition("/")[0]

    @property
    def topic(self) -> str:
        """That of its share."""
        return topics.agent(self.node, topics.SHARE) + self.key.removeprefix(self.node)

    def amount_in(self, share: Share | Mapping[str, float]) -> float:
        """Its part of its node's share. A robot's own is the capacity used."""
        if not isinstance(share, Mapping):
            return share
        if self.kind is not None:
            return share.get(self.kind, 0.0)
        return math.fsum(part.uses * share.get(name, 0.0) for name, part in self.kinds.items())

    def asked(self, fields: Mapping[str, Any]) -> Iterator[tuple["AgentSubject", dict[str, Any]]]:
        """What a request or a change asks of it, and of each of its kinds."""
        yield self, dict(fields)
        for name, kind in kinds.items() if isinstance(kinds := fields.get("kinds"), dict) else ():
            if name in self.kinds and isinstance(kind, dict):
                yield self.kinds[name], kind

    @property
    def sluggish(self) -> bool:
        return self.sluggish_at > -math.inf

    @property
    def is_ailing(self) -> bool:
        if (mqtt := self.mqtt) is not None:
            return mqtt.is_ailing or (self.sluggish and mqtt.obedient != mqtt.told)  # it missed one
        return any(d.failed or (d.sluggish and d.target is not None) for d in self.devices.values())

    def most_since(self, time: float) -> float:
        before = [load for at, load in self.loads if at < time]
        return max([*before[-1:], *(load for at, load in self.loads if at >= time)])

    def moved_since(self, time: float) -> bool:
        """By more than rounding: another tree adds the same numbers in another order."""
        held = [load for at, load in self.loads if at <= time][-1]
        return any(abs(load - held) > ROUNDING for at, load in self.loads if at > time)

    @property
    def lowest(self) -> float:
        """The least share that a negotiation may have given it."""
        return min([*self.settings["min"].ever, *[0.0] * self.can_stop])

    @property
    def load(self) -> float:
        """What its devices hold. Room is left for one fallback, however many twins take it."""
        if (mqtt := self.mqtt) is not None:
            return mqtt.bound if mqtt.told is not None or mqtt.overdraws else self.least
        bounds = [device.bound for device in self.devices.values() if device.bound is not None]
        negotiated = [bound for bound in bounds if bound != self.fallback]
        first, *rest = sorted(negotiated or bounds or [self.least], reverse=True)
        return first + sum(max(bound - self.fallback, 0.0) for bound in rest)

    @property
    def least(self) -> float:
        """What the cluster surely leaves room for, and what it counts for before it starts."""
        return self.fallback if self.listed else min(self.fallback, 0.0)

    @property
    def highest_min(self) -> float:
        highest = max(self.settings["min"].recent) if self.settings else -math.inf
        return min(highest, 0.0) if self.can_stop else highest
