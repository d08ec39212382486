"""Works out the limits within which an agent can negotiate now."""

from apportion.model.agent import Agent
from apportion.model.names import key_of
from apportion.model.steps import Steps
from apportion.protocol.wire import abilities
from apportion.protocol.wire.control import Plan, Seat
from apportion_node.envelope import Envelope, Reason


def envelope_of(agent: Agent, pin: float | None, steps: Steps) -> Envelope:
    """`pin` is the most that its device may hold, if that is stuck."""
    if pin is not None:
        share = steps.up(pin)
        return Envelope(share, share, False, Reason.STUCK)
    if agent.is_off(agent.max):
        return Envelope(0.0, 0.0, False, Reason.OFF)
    return Envelope(agent.min, agent.max, agent.can_stop, Reason.OWN)


def needs_upgrade(agent: Agent, plan: Plan) -> bool:
    return not agent.is_plain and abilities.SITE not in plan.uses


def as_planned(agent: Agent, plan: Plan, seat: Seat, fallback: float) -> Agent:
    """An agent that the plan cannot treat rightly takes part as one fixed at its fallback."""
    placed = agent.group is None or seat.groups[-1:] == (key_of(agent.group),)
    return agent if placed and not needs_upgrade(agent, plan) else agent.fixed_at(fallback)
