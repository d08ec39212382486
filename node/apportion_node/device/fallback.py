"""Every move of a share that no negotiation orders: at a start, after a loss, for new limits."""

import math
from collections import deque
from typing import NamedTuple

from apportion.model.agent import Agent
from apportion.model.scenario import LossPolicy
from apportion.model.steps import Steps
from apportion.protocol.machine import Saved
from apportion.protocol.state_store import StateStore
from apportion.protocol.wire.control import Plan
from apportion.protocol.wire.stored import NodeMemory
from apportion_node.device.actuator import Actuator, Excess
from apportion_node.device.parameters import Parameters
from apportion_node.envelope import Reason
from apportion_node.setpoint import Cause, Setpoint


class Upshot(NamedTuple):
    """What a change means for the round that is running."""

    void: bool = False  # the device was moved behind its back
    outdated: bool = False  # it may end, but rests on limits or a cost that have changed


def _without_links(agent: Agent) -> dict[str, object]:
    return {**vars(agent), "hears": None}


class FallbackPolicy:
    def __init__(
        self,
        parameters: Parameters,
        actuator: Actuator,
        store: StateStore[NodeMemory],
    ) -> None:
        self.on_loss: LossPolicy = "redistribute" if store.latest.held is None else "hold"
        self.deadline = math.inf  # for a hand-over to lift the share to a raised min
        self._parameters, self._actuator = parameters, actuator
        self._store = store
        self._steps = Steps()
        self._replaced: deque[tuple[int, float]] = (
            deque()
        )  # held shares, by the save that ends each
        self._obeyed = (parameters.agent, self.fallback)

    @property
    def fallback(self) -> float:
        return self._parameters.fallback or 0.0

    def follow(self, plan: Plan) -> None:
        actuator, agent = self._actuator, self._parameters.agent
        if plan.on_loss != self.on_loss:
            self.on_loss = plan.on_loss
            self.note(actuator.applied if actuator.at_rest else None)
        if plan.steps != self._steps:
            self._steps = plan.steps
            if agent is not None:
                actuator.cap(agent.highest(plan.steps))

    def note(self, share: float | None) -> None:
        """Under `hold`, save a share that the device is at or above.

        The device lowers without waiting for the disk. A restart might give it the old share again,
        so that goes on counting for the others until the disk has replaced it.
        """
        store, old = self._store, self._store.latest.held
        share = share if self.on_loss == "hold" else None
        if store.disk and old is not None and (share is None or share < old):
            while self._replaced and self._replaced[-1][1] <= old:
                self._replaced.pop()
            self._replaced.append((store.saves + 1, old))
            self._count_replaced()
        store.note(held=share)

    def on_saved(self, saved: Saved) -> None:
        if saved.error is None or saved.voided:
            while self._replaced and self._replaced[0][0] <= saved.token:
                self._replaced.popleft()
        self._count_replaced()

    def _count_replaced(self) -> None:
        store, excess = self._store, None
        store.voiding = bool(self._replaced)
        if self._replaced:
            token, share = self._replaced[0]
            excess = Excess(share, Reason.UNSAVED if token <= store.answered else None)
        self._actuator.set_excess("disk", excess)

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
        saved = self._store.latest.held if self.on_loss == "hold" else None
        if self._parameters.fallback is None and saved is None:
            return False
        known = [share for share in (saved, found) if share is not None]
        actuator.presume(max(known, default=fallback))
        if saved is not None:
            # The others leave room for the file's share: see `note`. The broker can only lower it.
            highest = agent.highest(self._steps) if agent and saved != fallback else math.inf
            share = min(*known, highest)
            if not (agent.admits(share) if agent else share != fallback):
                self.fall_back()
            else:
                actuator.force(Setpoint(share, Cause.HOLD))
        elif self.on_loss == "hold" and agent and found is not None and agent.admits(found):
            actuator.inherit(found, fallback)
        else:
            self.fall_back()
        return True

    def fall_back(self) -> None:
        self._actuator.force(Setpoint(self.fallback, Cause.FALLBACK))

    def step_aside(self, *, dismissed: bool) -> None:
        """Apply `on_loss`. Nothing is kept for an agent that the scenario has dismissed."""
        if self.on_loss == "hold" and not dismissed:
            self._actuator.stay()
        else:
            self.fall_back()

    def obey(self, now: float, grace: float, *, negotiating: bool) -> Upshot:
        """A lower max binds at once. A higher min needs the others to lower first."""
        agent, fallback = self._parameters.agent, self.fallback
        old_agent, old_fallback = self._obeyed
        goal = self._actuator.goal if self._actuator.cause is Cause.CUT else None
        if agent and goal is not None and goal < agent.min and not agent.is_off(goal):
            self.deadline = min(self.deadline, now + grace)  # the cut's tables had an older min
        if agent is old_agent and fallback == old_fallback:
            return Upshot()
        self._obeyed, void = (agent, fallback), False
        if self._actuator.cause is Cause.FALLBACK and self._actuator.goal != fallback:
            void = not (negotiating and agent is not None and agent.admits(old_fallback))
            if void:
                self.fall_back()
            else:
                self._actuator.hold()
        if agent is None or (old_agent and _without_links(agent) == _without_links(old_agent)):
            return Upshot(void)
        self._actuator.cap(agent.highest(self._steps))
        if old_agent is not None and agent.min > old_agent.min:
            self.deadline = min(self.deadline, now + grace)
        return Upshot(void, outdated=True)

    def leave_low_share(self, negotiated_min: float) -> Upshot:
        """Leave a share that is below a raised min, since no hand-over has lifted it in time.

        Only a verdict could say that there is room for the new min.
        """
        self.deadline = math.inf
        agent, share, steps = self._parameters.agent, self._actuator.goal, self._steps
        if agent is None or share is None:
            return Upshot()
        least = 0.0 if agent.can_stop else min(agent.min, agent.highest(steps))
        if share >= agent.min or share == least or self._actuator.cause is Cause.FALLBACK:
            return Upshot(void=negotiated_min < agent.min)
        if agent.can_stop:
            self._actuator.force(Setpoint(0.0, Cause.MINIMUM))
        else:
            self.fall_back()
        return Upshot(void=True)
