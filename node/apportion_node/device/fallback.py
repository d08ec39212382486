"""Every move of a share that no negotiation orders: at a start, after a loss, for new limits."""

import math

from apportion.model.scenario import LossPolicy
from apportion.model.steps import Steps
from apportion.protocol.state_store import StateStore
from apportion.protocol.wire.control import Plan
from apportion.protocol.wire.stored import NodeMemory
from apportion_node.device.actuator import Actuator
from apportion_node.device.parameters import Parameters
from apportion_node.round.manager import RoundManager


class FallbackPolicy:
    def __init__(
        self,
        parameters: Parameters,
        actuator: Actuator,
        rounds: RoundManager,
        store: StateStore[NodeMemory],
    ) -> None:
        self.policy: LossPolicy = "redistribute" if store.latest.held is None else "hold"
        self.deadline = math.inf  # for a hand-over to lift the share to a raised min
        self._parameters, self._actuator = parameters, actuator
        self._rounds, self._store = rounds, store
        self._steps = Steps()
        self._obeyed = (parameters.agent, self.fallback)

    @property
    def fallback(self) -> float:
        return self._parameters.fallback or 0.0

    def follow(self, plan: Plan) -> None:
        actuator, agent = self._actuator, self._parameters.agent
        if plan.on_loss != self.policy:
            self.policy = plan.on_loss
            self.note(actuator.applied if actuator.at_rest else None)
        if plan.steps != self._steps:
            self._steps = plan.steps
            if agent is not None:
                actuator.cap(agent.highest(plan.steps), spare=self.fallback)

    def note(self, share: float | None) -> None:
        """Under `hold`, save a share that the device is at or above."""
        self._store.note(held=share if self.policy == "hold" else None)

    def foresee(self, share: float) -> None:
        """A call may outlast the process, so the saved share is lowered before the device is."""
        held = self._store.latest.held
        if held is not None and share < held:
            self.note(share)

    def start(self, found: float | None) -> bool:
        """A new process takes its fallback, or under `hold` keeps what the last one held.

        `found` is the share that the broker has. Returns False if nobody has said what is safe.
        """
        actuator, agent, fallback = self._actuator, self._parameters.agent, self.fallback
        saved = self._store.latest.held if self.policy == "hold" else None
        if self._parameters.fallback is None and saved is None:
            return False
        known = [share for share in (saved, found) if share is not None]
        actuator.presume(max(known, default=fallback))
        if saved is not None:
            # The file is never above the device, so this is no raise. The broker can only lower it.
            highest = agent.highest(self._steps) if agent and saved != fallback else math.inf
            share = min(*known, highest)
            actuator.force(fallback if agent and not agent.admits(share) else share)
        elif self.policy == "hold" and agent and found is not None and agent.admits(found):
            actuator.inherit(found, fallback)
        else:
            actuator.force(fallback)
        return True

    def step_aside(self, *, dismissed: bool) -> None:
        """Apply `on_loss`. Nothing is kept for an agent that the scenario has dismissed."""
        if self.policy == "hold" and not dismissed:
            self._actuator.stay()
        else:
            self._actuator.force(self.fallback)

    def obey(self, now: float, grace: float) -> None:
        """A lower max binds at once. A higher min needs the others to lower first."""
        agent, fallback = self._parameters.agent, self.fallback
        old_agent, old_fallback = self._obeyed
        if agent is old_agent and fallback == old_fallback:
            return
        self._obeyed = (agent, fallback)
        if self._actuator.goal == old_fallback != fallback:
            within = agent is not None and agent.admits(old_fallback)
            if self._rounds.current is None or not within:
                self._actuator.force(fallback)
                self._rounds.abandon()
        if agent is not None and agent != old_agent:
            self._actuator.cap(agent.highest(self._steps), spare=fallback)
            self._rounds.outdate()
            if old_agent is not None and agent.min > old_agent.min:
                self.deadline = min(self.deadline, now + grace)

    def tick(self, now: float) -> None:
        """Leave a share that is below a raised min, if no hand-over has lifted it in time."""
        if now < self.deadline:
            return
        self.deadline = math.inf
        agent, share, current = self._parameters.agent, self._actuator.goal, self._rounds.current
        if agent is None or share is None:
            return
        if current is not None and current.agent.min < agent.min:
            self._rounds.abandon()
        least = (
            0.0 if agent.can_stop else min(self._steps.up(agent.min), agent.highest(self._steps))
        )
        if share < agent.min and share not in (self.fallback, least):
            lowers = self.fallback < share and not agent.can_stop
            self._actuator.force(self.fallback if lowers else least)
            self._rounds.abandon()
