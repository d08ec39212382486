"""What the root's account of a revision means, in words."""

from collections.abc import Mapping
from itertools import pairwise

from apportion.protocol.wire.control import Outcome, Plan, Replicated, Report
from apportion.protocol.wire.link import Tally


def replicated(outcome: Outcome, revision: int, reports: Mapping[str, Report]) -> Replicated:
    """`reports` are the members', by name."""
    tally = outcome.tally
    return Replicated(
        revision=revision,
        cost=tally.candidate_cost,
        within_limits=tally.outside is None,
        stands=outcome.candidate_won,
        reason=_reason(outcome, reports),
        rounds=tally.rounds,
    )


def _reason(outcome: Outcome, reports: Mapping[str, Report]) -> str:
    tally = outcome.tally
    dearer, rounding = tally.candidate_cost - tally.cost, 1e-9 * tally.cost_size
    if outcome.candidate_won:
        return "it keeps every limit and costs less, so it stands"
    if _diverged(tally):
        return "it diverged, since its step is too large"
    if outcome.balanced and tally.outside is None and abs(dearer) <= rounding:
        return "its equilibrium is within the limits, and agrees with the optimum"
    if dearer <= rounding or not outcome.balanced:
        for name, report in reports.items():
            if report.candidate is not None and not report.min <= report.candidate <= report.max:
                side, limit = (
                    ("min", report.min) if report.candidate < report.min else ("max", report.max)
                )
                if report.share == limit:
                    return f"the {side} of {name} binds, so consensus moved its equilibrium"
    if not outcome.plain:
        return "it knows nothing of a site's limits, so consensus moved it"
    if not outcome.balanced:
        return "it does not sum to the total, so consensus moved it"
    return "it had not converged in its rounds, and consensus went on to the optimum"


def _diverged(tally: Tally) -> bool:
    """With a small enough step, the total cost never rises."""
    costs = [*tally.earlier_costs, tally.candidate_cost]
    margin = 1e-9 * max(tally.cost_size, abs(costs[0]))
    return tally.diverged or any(after - before > margin for before, after in pairwise(costs))


def warnings(outcome: Outcome, plan: Plan) -> list[str]:
    found = []
    if _diverged(outcome.tally):
        found.append(
            f"the replicator diverges with step {plan.replicator.step}; use a smaller step, "
            "or `auto`. The shares do not depend on it, and are exact"
        )
    if outcome.candidate_won:
        found.append(
            "the replicator found cheaper shares than the breakpoint table, which convex costs "
            "rule out: check that every cost is convex and agrees with its derivative"
        )
    if 0 < outcome.tally.fair < plan.members:
        found.append(
            "some costs are `fair` and some are not. A fair cost has no price, so it is compared "
            "as if w² / (2·weight) were money"
        )
    if outcome.misjudged:
        found.append(
            f"{plan.consensus.rounds} rounds of averaging were too few to compare the two costs "
            "correctly, so the breakpoint table's shares stand"
        )
    return found
