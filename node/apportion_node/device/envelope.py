"""Works out the limits within which an agent can negotiate now."""

from apportion.model.agent import Agent
from apportion.model.costs import Polynomial
from apportion.model.names import key_of
from apportion.model.steps import Steps
from apportion.protocol.wire import abilities
from apportion.protocol.wire.control import Plan, Seat
from apportion_node.envelope import Envelope, Pin, Reason
from apportion_node.participant import Offer
from apportion_node.setpoint import Output

_FREE = Polynomial.model_construct(c2=0.0, c1=0.0, c0=0.0)


def offer_of(
    agent: Agent, plan: Plan, seat: Seat, output: Output, fallback: float, cost_error: str | None
) -> Offer:
    if cost_error is not None:
        agent = agent.model_copy(update={"cost": _FREE})
    agent, steps = as_planned(agent, plan, seat, fallback), plan.steps
    envelope = envelope_of(agent, output.pin, steps)
    if cost_error is not None:
        held = fallback if output.goal is None else output.goal
        share = steps.down(held) if output.pin is None else envelope.min
        envelope = Envelope(share, share, False, Reason.NO_COST)
    return Offer(agent, envelope, plan, seat, cost_error)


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
    fits = placed and not needs_upgrade(agent, plan) and (agent.is_plain or plan.floor is None)
    return agent if fits else agent.fixed_at(fallback)
