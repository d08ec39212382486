"""Works out every share of a fair site from everybody's lots."""

from collections import Counter
from collections.abc import Sequence

from apportion.model.agent import Agent
from apportion.model.constraints import TOTAL_ROW
from apportion.model.costs import Fair
from apportion.model.steps import Steps
from apportion.optimum.commitment.bidder import Bidder
from apportion.optimum.fair.cuts import lower
from apportion.optimum.fair.lots import Allotment, Lot
from apportion.optimum.fair.overlap import allot_overlapping
from apportion.optimum.messages import Limits
from apportion.optimum.tree.local import negotiate

__all__ = ["allot", "lower"]


def allot(lots: Sequence[Lot], limits: Limits, steps: Steps, *, overlap: bool = False) -> Allotment:
    """Rows that nest are searched as on the tree, unless the site is said to `overlap`.

    A site with phases or weighted limits should say so, though its rows may happen to nest: only
    then does the decision have the rows' prices, and name those that are unmet or blocking.
    """
    homes = None if overlap and lots else _homes(lots)
    if homes is None:
        return allot_overlapping(lots, limits, steps)
    bidders = [
        Bidder(_agent(lot, home), lot.place, lot.held, steps)
        for lot, home in zip(lots, homes, strict=True)
    ]
    decision = negotiate(bidders, homes, limits, steps)
    return Allotment([b.best for b in bidders], [b.by for b in bidders], decision)


def _homes(lots: Sequence[Lot]) -> list[tuple[str, ...]] | None:
    """Each lot's rows from the outermost in, if all weights are 1 and the rows nest."""
    sizes = Counter(key for lot in lots for key in lot.rows)
    around: dict[str, tuple[str, ...]] = {}
    homes = []
    for lot in lots:
        home = tuple(sorted((key for key in lot.rows if key != TOTAL_ROW), key=lambda k: -sizes[k]))
        if any(weight != 1 for weight in lot.rows.values()) or any(
            around.setdefault(key, home[:depth]) != home[:depth] for depth, key in enumerate(home)
        ):
            return None
        homes.append(home)
    return homes


def _agent(lot: Lot, home: tuple[str, ...]) -> Agent:
    return Agent.model_construct(
        id=str(lot.place),
        min=lot.min,
        max=lot.max,
        cost=Fair.model_construct(weight=lot.weight, priority=lot.priority),
        can_stop=lot.can_stop,
        group=home[-1] if home else None,
    )
