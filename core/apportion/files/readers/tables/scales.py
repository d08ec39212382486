"""Bring the columns to one unit, or refuse where their headers do not allow it."""

from collections.abc import Mapping
from decimal import Decimal

from apportion.files.readers.limits import ReadError
from apportion.files.readers.source import Source
from apportion.files.readers.tables.headers import Header
from apportion.files.readers.tables.units import Amount, Unit, read_unit
from apportion.model.wording import quote

SHARES = ("rating", "max", "min", "start", "fallback")
# How often the unit of the shares divides that of each term.
_DEGREES = {"c2": 2, "a": 2, "c1": 1, "b": 1, "c0": 0}
_ELECTRIC = ("w", "wh", "va")


def shifted(number: float, power: int) -> float:
    """Times 10 to the power, as if it had been typed so: 0.07 * 100 is not 7."""
    return float(Decimal(repr(number)).scaleb(power)) if power else number


def units_differ(first: str, second: str) -> bool:
    """Whether both are known, and a number in one is not the same number in the other."""
    one, other = read_unit(first).amount, read_unit(second).amount
    return bool(one and other and _as_priced(one).power_in(_as_priced(other)) != 0)


def _as_priced(amount: Amount) -> Amount:
    """A price per MWh is that of a MW for an hour."""
    return amount._replace(base="w") if amount.base in _ELECTRIC else amount


class Scales:
    """`powers` has the power of ten for the cells of each field. `unit` is that of the shares."""

    def __init__(self, headers: Mapping[str, Header], source: Source) -> None:
        self._headers, self._source = headers, source
        self._units = {field: read_unit(header.unit) for field, header in headers.items()}
        self.powers = {field: unit.power for field, unit in self._units.items()}
        self.fractions = {f: self._units[f].fraction for f in SHARES if f in headers}
        self.unit: str | None = None
        for field in headers:
            self._check_understood(field)
        shares = self._align_shares()
        costs = {field: self._units[field] for field in _DEGREES if field in headers}
        self._align_money(costs)
        self._align_prices(costs, shares)
        for field, power in self.powers.items():
            if power:
                factor = shifted(1.0, power)
                source.note(f"the column {self._title(field)} is multiplied by {factor:g}")

    def _title(self, field: str) -> str:
        header = self._headers[field]
        in_header = header.unit in header.text or not header.has_unit_row
        return quote(header.text) + ("" if in_header else f" (in {quote(header.unit)})")

    def _clash(self, first: str, second: str, what: str = "units") -> ReadError:
        return ReadError(
            f"the columns {self._title(first)} and {self._title(second)} have different {what}, "
            "which cannot be converted; give both in one"
        )

    def _check_understood(self, field: str) -> None:
        unit, text = self._units[field], self._headers[field].unit
        if unit.doubt:
            raise ReadError(
                f"the factor {quote(unit.doubt)} of the column {self._title(field)} may have been "
                "applied to the cells, or be still to apply. Write (1e3) in its place if 5 stands "
                "for 5000, or (1e-3) if it stands for 0.005; or write the numbers out"
            )
        if unit == Unit() and any(map(str.isalnum, text)):
            self._source.warn(
                f"{quote(text)} in the column {self._title(field)} is no known unit, so its "
                "numbers are read as they stand"
            )

    def _align_shares(self) -> str | None:
        """The field whose unit the shares take."""
        leader, target = None, None
        for field in SHARES:
            unit = self._units.get(field)
            if unit is None or unit.fraction or unit.amount is None:
                continue
            if leader is None or target is None:
                leader, target = field, unit.amount
                self.unit = target.text + (f"/{unit.period}" if unit.period else "")
            power = unit.amount.power_in(target)
            if power is None or unit.period != self._units[leader].period:
                raise self._clash(field, leader)
            self.powers[field] += power
        return leader

    def _align_money(self, costs: Mapping[str, Unit]) -> None:
        """Cents stay cents, unless another term is in whole money."""
        named = {u.money or (u.amount and u.amount.text.lower()): f for f, u in costs.items()}
        whole = [field for money, field in named.items() if money and money != "cent"]
        if len(whole) > 1:
            raise self._clash(whole[0], whole[1], "currencies")
        for field, unit in costs.items():
            if (whole and unit.money == "cent") or unit.fraction == "%":
                self.powers[field] -= 2

    def _align_prices(self, costs: Mapping[str, Unit], shares: str | None) -> None:
        if "c0" in costs and costs["c0"].per:
            raise ReadError(
                f"the column {self._title('c0')} is a cost for each unit of capacity, and c0 is "
                "that of a whole agent; multiply it out, or leave it out with --column c0="
            )
        target = self._units[shares].amount if shares else None
        periods = {unit.period[0]: field for field, unit in costs.items() if unit.period}
        if len(periods) > 1 and not (target and target.base == "wh"):
            first, second, *_ = periods.values()
            raise self._clash(first, second, "spans of time")
        priced = {field: unit.per for field, unit in costs.items() if unit.per}
        for field, per in priced.items():
            if shares is None or target is None:  # the limits are then in the unit of the prices
                shares, target = field, per
            power = _as_priced(target).power_in(_as_priced(per))
            if power is None or (power and shares in costs):
                raise self._clash(field, shares)
            self.powers[field] += power * _DEGREES[field]
            for bare in costs if power else ():
                if _DEGREES[bare] and bare not in priced:
                    raise ReadError(
                        f"the limits are in {target.text} and the column {self._title(field)} is "
                        f"per {per.text}, so {self._title(bare)} could be in either; write its "
                        "unit in its header"
                    )
