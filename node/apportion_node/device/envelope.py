"""Works out the limits within which an agent can negotiate now."""

from apportion.model.agent import Agent
from apportion.model.names import key_of
from apportion.model.steps import Steps
from apportion.protocol.wire import abilities
from apportion.protocol.wire.control import Plan, Seat
from apportion_node.envelope import Envelope, Pin, Reason


def envelope_of(agent: Agent, pin: Pin | None, steps: Steps) -> Envelope:
    """A pinned device counts as holding at least its pin. Unless it is stuck, it may get more."""
    if pin is not None:
        least = steps.up(pin.share)
        no_room = least >= agent.highest(steps) or (agent.can_stop and least < agent.min)
        if pin.reason is Reason.STUCK or no_room:
            return Envelope(least, least, False, pin.reason)
        return Envelope(max(least, agent.min), agent.max, False, pin.reason)
    if agent.is_kept_off:
        return Envelope(0.0, 0.0, False, Reason.OFF)
    return Envelope(agent.min, agent.max, agent.can_stop, Reason.OWN)


def needs_upgrade(agent: Agent, plan: Plan) -> bool:
    return not agent.is_plain and abilities.SITE not in plan.uses


def as_planned(agent: Agent, plan: Plan, seat: Seat, fallback: float) -> Agent:
    """An agent that the plan cannot treat rightly takes part as one fixed at its fallback."""
    placed = agent.group is None or seat.groups[-1:] == (key_of(agent.group),)
    return agent if placed and not needs_upgrade(agent, plan) else agent.fixed_at(fallback)
