"""Which of the columns that are left over can hold a term of the cost.

A user will follow a hint, so a wrong one ends in a wrong answer. No hint is better.
"""

import re
import shlex
from collections.abc import Callable, Mapping, Sequence

from apportion.files.readers.tables.grid import Cell, text_of
from apportion.files.readers.tables.headers import Header
from apportion.files.readers.tables.numbers import is_number
from apportion.files.readers.tables.units import read_unit
from apportion.model.wording import quote, some

_COSTLY = "costs?|prices?|coef(f|ficient)?|linear|marginal|slope|kosten|preis|tariff|bid|offer|srmc"
# A name is offered only if each of its words is known: `st_cost` is that of a start.
_WHOLE = re.compile(
    f"({_COSTLY}|mc|unit|energy|power|gen(eration)?|prod(uction)?|operati(ng|on|onal)|running|spot"
    "|market|electricity|dispatch|var(iable)?|inc(remental)?|term|of|grenz|strom|arbeits|energie)+"
)
_ANY_COST = re.compile(f"{_COSTLY}|^mc$")
_PART = re.compile(
    r"^vom|^var(iable)?o(and)?m|^o(and)?m(cost)?$|mainten|wartung|(seg(ment)?|block|tier|step)\d"
)
_FUEL = re.compile("fuel|heatrate|^hr(avg|incr)|btu|brennstoff|(gas|coal|oil)price")
_OTHER_COST = re.compile(
    "start|shut|stop|^s[ud]cost|hot|cold|warm|ramp|capital|capex|invest|^inv|build|fix|^fom|noload"
    "|lcoe|levelized|average|avg|standby|reserve|regulation|co2|carbon|emission|nox|so2|penalty|annual|total|year|reactive"
)
_FORMULA = re.compile(r"\d\s*\*?\s*[A-Za-z]\w?\s*(\^|\*\*|²|[-+])|[-+]\s*[\d.]+\s*\*?\s*[A-Za-z]$")


def listed(headers: Sequence[Header]) -> str:
    return some([quote(header.text) for header in headers if header.text], 24)


def flags(field: str, headers: Sequence[Header]) -> str:
    names = (header.text if header.text.isprintable() else header.key for header in headers[:4])
    return " or ".join(f"--column {field}={shlex.quote(name[:100])}" for name in names)


class CostHints:
    """Takes the first cells of each column that is left over."""

    def __init__(self, spare: Mapping[Header, Sequence[Cell]]) -> None:
        self._numeric = [h for h, cells in spare.items() if _may_be_numbers(cells)]
        self._formulas = [
            header
            for header, cells in spare.items()
            if any(_FORMULA.search(text_of(c)[:200]) and not is_number(c) for c in cells)
            and re.search("cost|heat|fuel|curve|function|equation|formula", header.key)
        ]
        named = (h for h in self._numeric if not (h.is_letter or _OTHER_COST.search(h.stem)))
        self.fuel = [header for header in named if _FUEL.search(header.key)]
        self._parts = [h for h in self._numeric if h in self.fuel or _PART.search(h.stem)]

    def squares(self) -> list[Header]:
        found = [h for h in self._numeric if h.is_letter or h.hints_at_square]
        found = [h for h in found if not _OTHER_COST.search(h.stem) and not _is_flat(h)]
        return [header for header in found if header.hints_at_square] or found

    def slopes(self) -> list[Header]:
        """Upkeep or one segment is only a part of the cost. Beside another part, so is fuel."""
        parts = self._parts if len(self._parts) > 1 else set(self._parts) - set(self.fuel)
        return [h for h in self._numeric if _can_be_slope(h, _WHOLE.fullmatch) and h not in parts]

    def to_work_out(self) -> str | None:
        """Advice for a table that holds the makings of a cost, but not its terms."""
        if self._formulas:
            return (
                f"the column {listed(self._formulas)} holds a formula, which is not read; write "
                "the terms of c2·w² + c1·w + c0 in columns called c2, c1 and c0"
                + (", each times the price of the fuel" if self.fuel else "")
            )
        if self._parts and not self.slopes():
            return (
                f"no column holds the whole cost of one unit of output, as {listed(self._parts)} "
                "can only be part of it; add a column c1 with heat rate × fuel price + upkeep"
            )
        if not self.slopes() and any(_can_be_slope(h, _ANY_COST.search) for h in self._numeric):
            return "no column is known to hold the linear cost; name it with --column c1=HEADER"
        return None


def _may_be_numbers(cells: Sequence[Cell]) -> bool:
    """Cells such as 4.8×10^-4 cannot be read, but their column must not be passed over."""
    return not cells or any(not isinstance(c, str) or re.match(r"\W*\d", c) for c in cells)


def _is_flat(header: Header) -> bool:
    """Money by the hour, as in $/h."""
    unit = read_unit(header.unit)
    return bool(unit.money and unit.period and not unit.per)


def _can_be_slope(header: Header, is_named: Callable[[str], object]) -> bool:
    unit = read_unit(header.unit)
    if _OTHER_COST.search(header.stem) or header.hints_at_square or _is_flat(header):
        return False
    if header.is_letter:
        return True
    if unit.amount or unit.fraction == "%" or unit.period not in ("", "h"):
        return False
    if _FUEL.search(header.key):
        return bool(unit.money and unit.per and unit.per.base in ("w", "wh"))
    is_price = unit.money and (unit.per or "/" in header.unit)
    return bool(is_named(header.stem) or is_price)
