"""What an outsider knows of each part: its files, the requests to it, and the faults it has had."""

import math
from dataclasses import dataclass, field
from typing import Any

from apportion.model.agent import Agent
from apportion.protocol.wire.codec import Stamp
from apportion_orchestrator.simulator.hosts import Host
from apportion_orchestrator.simulator.settings import Setting


@dataclass
class SimulatedDevice:
    """A simulated device. During a call it counts as being at the higher end of its move."""

    share: float | None = None
    target: float | None = None  # of the call that is under way
    failed: bool = False  # the last call did
    to_fallback: bool = False  # the last call was, or was to a share on the way there
    sluggish: bool = False  # the last call was to a slow or broken device
    told: bool = False  # the running process has given it a share
    announced: float = -math.inf  # the most that the broker has had from that process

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
    key: str = ""
    fallback: float = 0.0
    listed: bool = False
    own: bool = False
    can_stop: bool = False
    group: str | None = None
    devices: dict[Host, SimulatedDevice] = field(default_factory=dict)
    sluggish_at: float = -math.inf  # when its device was last slow or broken, unless that is over
    risen_at: float = -math.inf  # when it last rose without a hand-over
    min_asked_at: dict[float, float] = field(default_factory=dict)
    in_limits_at: float = 0.0
    newest_plan: Stamp | None = None  # that its process or disk has been given
    witnessed: float | None = None  # the last of its shares that the orchestrator's process got

    def describe(self, agent: Agent) -> None:
        self.can_stop = agent.can_stop
        self.settings = {name: Setting(getattr(agent, name)) for name in ("min", "max", "cost")}

    @property
    def sluggish(self) -> bool:
        return self.sluggish_at > -math.inf

    @property
    def load(self) -> float:
        """What its devices hold. Room is left for one fallback, however many twins take it."""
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
        if self.can_stop:
            return 0.0
        return max(self.settings["min"].recent) if self.settings else -math.inf
