"""Every move of a share that no negotiation orders: at a start, after a loss, for new limits."""

import math
from collections import deque
from functools import reduce
from typing import NamedTuple

from apportion.model.agent import Agent
from apportion.model.scenario import LossPolicy
from apportion.model.shares import (
    Share,
    Shares,
    amount_of,
    fitted,
    higher,
    lower,
    used,
    uses_of,
    within,
)
from apportion.model.steps import Steps
from apportion.protocol.machine import Saved
from apportion.protocol.state_store import StateStore
from apportion.protocol.wire.control import Plan
from apportion.protocol.wire.stored import NodeMemory, stored_share
from apportion_node.device.actuator import Actuator, Excess
from apportion_node.device.parameters import Parameters, least_of
from apportion_node.envelope import Reason
from apportion_node.setpoint import Cause, Setpoint


class Upshot(NamedTuple):
    """What a change means for the round that is running."""

    void: bool = False  # the device was moved behind its back
    outdated: bool = False  # it may end, but rests on limits or a cost that have changed
    untold: bool = False  # it stands, but its report is no longer true
    urgent: bool = False  # it is outdated, and the device has come to want a share


def _admits(agent: Agent, share: Share) -> bool:
    least = least_of(agent)
    if uses_of(share) != uses_of(least):
        return False
    if not isinstance(share, Shares):
        return agent.admits(share)
    return within(least, share) and fitted(share, agent.max, agent.kinds) == share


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
        self._replaced: deque[tuple[int, Share]] = deque()  # held, by the save that ends each
        self._obeyed = (parameters.agent, self.fallback)

    @property
    def fallback(self) -> Share:
        return self._parameters.fallback or 0.0

    def follow(self, plan: Plan) -> None:
        actuator, agent = self._actuator, self._parameters.agent
        if plan.on_loss != self.on_loss:
            self.on_loss = plan.on_loss
            self.note(actuator.applied if actuator.at_rest else None)
        if plan.steps != self._steps:
            self._steps = plan.steps
            if agent is not None:
                actuator.cap(agent.highest(plan.steps), agent.kinds, agent.gap(plan.steps))

    def note(self, share: Share | None) -> None:
        """Under `hold`, save a share that the device is at or above.

        The device lowers without waiting for the disk. A restart might give it the old share again,
        so that goes on counting for the others until the disk has replaced it.
        """
        store, old = self._store, self._store.latest.held_share
        share = share if self.on_loss == "hold" else None
        if store.disk and old is not None and (share is None or not within(old, share)):
            while self._replaced and within(self._replaced[-1][1], old):
                self._replaced.pop()
            self._replaced.append((store.saves + 1, old))
            self._count_replaced()
        store.note(**stored_share("held", share))

    def on_saved(self, saved: Saved) -> None:
        if saved.error is None or saved.voided:
            while self._replaced and self._replaced[0][0] <= saved.token:
                self._replaced.popleft()
        self._count_replaced()

    def _count_replaced(self) -> None:
        store, excess = self._store, None
        store.voiding = bool(self._replaced)
        if self._replaced:
            token, share = self._replaced[0][0], reduce(higher, (old for _, old in self._replaced))
            excess = Excess(share, Reason.UNSAVED if token <= store.answered else None)
        self._actuator.set_excess("disk", excess)

    def foresee(self, share: Share) -> None:
        """A call may outlast the process, so the saved share is lowered before the device is."""
        held = self._store.latest.held_share
        if held is not None and not within(held, share):
            self.note(lower(held, share))

    def start(self, found: Share | None, *, blind: bool = False) -> bool:
        """A new process takes its fallback, or under `hold` keeps what the last one held.

        `found` is the share that the broker has. We are `blind` if it may lack the last process's
        last word. Returns False if nobody has said what is safe.
        """
        actuator, agent, fallback = self._actuator, self._parameters.agent, self.fallback
        saved = self._store.latest.held_share if self.on_loss == "hold" else None
        if self._parameters.fallback is None and saved is None:
            return False
        known = [share for share in (saved, found) if share is not None]
        blind = blind and not (known and self.on_loss == "hold")  # or it is only the reserve
        actuator.presume(reduce(higher, known or [fallback]), blind=blind)
        if saved is not None:
            # The others leave room for the file's share: see `note`. The broker can only lower it.
            share = reduce(lower, known)
            if agent and saved != fallback:
                share = fitted(share, agent.highest(self._steps), agent.kinds)
            if not (_admits(agent, share) if agent else share != fallback):
                self.fall_back()
            else:
                actuator.force(Setpoint(share, Cause.HOLD))
        elif self.on_loss == "hold" and agent and found is not None and _admits(agent, found):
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
        if (
            agent
            and goal is not None
            and not (within(least_of(agent), goal) or agent.is_off(used(goal)))
        ):
            self.deadline = min(self.deadline, now + grace)  # the cut's tables had an older min
        if agent is old_agent and fallback == old_fallback:
            return Upshot()
        self._obeyed, void = (agent, fallback), False
        if self._actuator.goal is not None and uses_of(self._actuator.goal) != uses_of(fallback):
            void = True  # its kinds have changed, so what it holds may not fit its capacity
            self.fall_back()
        elif self._actuator.cause is Cause.FALLBACK and self._actuator.goal != fallback:
            void = not (negotiating and agent is not None and _admits(agent, old_fallback))
            if void:
                self.fall_back()
            else:
                self._actuator.hold()
        if agent is None or agent is old_agent:
            return Upshot(void)
        self._actuator.cap(agent.highest(self._steps), agent.kinds, agent.gap(self._steps))
        if old_agent is not None and not within(least_of(agent), least_of(old_agent)):
            self.deadline = min(self.deadline, now + grace)
        return Upshot(void, outdated=True)

    def leave_low_share(self, negotiated_min: Share) -> Upshot:
        """Leave a share that is below a raised min, since no hand-over has lifted it in time.

        Only a verdict could say that there is room for the new min.
        """
        self.deadline = math.inf
        agent, share, steps = self._parameters.agent, self._actuator.goal, self._steps
        if agent is None or share is None:
            return Upshot()
        least = 0.0 if agent.can_stop else min(agent.min, agent.highest(steps))
        wanted = least_of(agent)
        # A cut may have lowered one kind of a fallback. To undo that would only bring it again.
        resting = isinstance(share, Shares) and all(
            amount >= amount_of(wanted, kind) or amount == amount_of(self.fallback, kind)
            for kind, amount in share.items()
        )
        resting = resting or self._actuator.cause is Cause.FALLBACK
        if within(wanted, share) or share == least or resting:
            return Upshot(void=not within(wanted, negotiated_min))
        if agent.can_stop and used(share) > 0:
            self._actuator.force(Setpoint(0.0, Cause.MINIMUM))
        else:
            self.fall_back()
        return Upshot(void=True)
