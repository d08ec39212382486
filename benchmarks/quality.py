"""How near `solve` comes to SCIP's optimum where agents can stop, and how many trials it takes."""

import csv
import statistics
from collections.abc import Sequence
from typing import NamedTuple
from unittest import mock

from apportion import Agent, Polynomial, Scenario, solve
from apportion.optimum.commitment.trials import Trials
from benchmarks.figures import Figure
from tests import sites
from tests.cases import CASES

KAZARLIS = CASES / "tables" / "rl4uc_kazarlis_units_10.csv"
TOLERANCE = 1e-6  # SCIP's own answers are no finer
TARGET_EXCESS = 0.015


class Outcome(NamedTuple):
    """It is `sound` if it places as much as SCIP, and its gap covers its excess."""

    excess: float
    proven: bool
    trials: int
    sound: bool


def judge(scenario: Scenario) -> Outcome:
    with mock.patch.object(Trials, "_try", autospec=True, side_effect=Trials._try) as trial:
        result = solve(scenario)
    shares = sites.shares_of(result)
    sites.assert_within_limits(scenario, shares)
    cost, (placed, least) = sites.cost_of(scenario, shares), sites.scip_optimum(scenario)
    bounded = result.gap is not None and cost - result.gap <= least * (1 + TOLERANCE)
    sound = bounded and abs(sum(shares.values()) - placed) <= 1e-5
    excess = cost / least - 1 if least else 0.0
    return Outcome(excess if excess > TOLERANCE else 0.0, result.gap == 0, trial.call_count, sound)


def rows(name: str, outcomes: Sequence[Outcome], most_excess: float | None) -> list[Figure]:
    excesses, proven, trials, sound = zip(*outcomes, strict=True)
    mean, count = statistics.fmean(excesses), len(outcomes)
    target = () if most_excess is None else (f"mean ≤ {most_excess * 100:g}%", mean <= most_excess)
    excess = f"mean {mean * 100:.2g}%, worst {max(excesses) * 100:.3g}%"
    return [
        Figure(f"**{count} {name}**: cost above the optimum", excess, "", *target),
        Figure("optimal; proven so by `gap`", f"{excesses.count(0)}; {sum(proven)}"),
        Figure("trials", f"mean {statistics.fmean(trials):.1f}, most {max(trials)}"),
        Figure("as much placed, and `gap` a true bound", f"{sum(sound)}", "", "all", all(sound)),
    ]


def kazarlis_units() -> list[Agent]:
    with KAZARLIS.open(encoding="utf-8-sig") as file:
        return [
            Agent(
                id=f"u{k}",
                min=float(row["min_output"]),
                max=float(row["max_output"]),
                can_stop=True,
                cost=Polynomial(c2=float(row["a"]), c1=float(row["b"]), c0=float(row["c"])),
            )
            for k, row in enumerate(csv.DictReader(file))
        ]


def measure() -> list[Figure]:
    ordinary = [judge(sites.charger_site(seed)) for seed in range(150)]
    awkward = [judge(sites.charger_site(seed, awkward=True)) for seed in range(40)]
    figures = rows("ordinary sites", ordinary, TARGET_EXCESS) + rows("awkward sites", awkward, None)
    if not KAZARLIS.is_file():
        reason = f"skipped: shared/cases/tables/{KAZARLIS.name} is not beside this checkout"
        return [*figures, Figure("the Kazarlis units", reason)]
    units = kazarlis_units()
    totals = [judge(Scenario(total=total, agents=units)) for total in range(200, 1651, 50)]
    return figures + rows("totals for the Kazarlis units", totals, 0)
