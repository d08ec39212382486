"""Limits that are fractions: of a rating, or of the max."""

from collections.abc import Sequence

from apportion.files.readers.limits import ReadError
from apportion.files.readers.source import Source
from apportion.files.readers.tables.cells import Cells
from apportion.files.readers.tables.hints import flags
from apportion.files.readers.tables.numbers import is_percentage
from apportion.files.readers.tables.records import AgentRow
from apportion.files.readers.tables.scales import shifted
from apportion.files.readers.tables.units import read_unit

_FAR_ABOVE_ONE = 20
_ASK_FOR_RATING = "name the column that it is a fraction of with --column rating=HEADER, or add one"


class ShareCells:
    """Reads max, min, start and fallback as amounts. `unit` is theirs."""

    def __init__(self, records: Sequence[AgentRow], cells: Cells, source: Source) -> None:
        columns = self._columns = cells.columns
        self._cells, self._source = cells, source
        self._fractions = {f: kind for f, kind in columns.scales.fractions.items() if kind}
        self.unit = columns.scales.unit
        self._used: set[str] = set()
        if "rating" in self._fractions:
            raise ReadError(f"the rating {columns.title('rating')} must be an amount, such as kW")
        if "max" in self._fractions and "rating" not in columns.index:
            self._take_as_they_stand()
        for field, kind in self._fractions.items():
            if kind == "%":
                self._doubt_percent(records, field)
        if "min" in columns.index and "min" not in self._fractions:
            self._doubt_amounts(records)

    def read(self, record: AgentRow) -> dict[str, float]:
        shares: dict[str, float] = {}
        for field in ("max", "min", "start", "fallback"):
            if field in record.cells and (field in ("min", "max") or not record.is_blank(field)):
                number = self._cells.number(record, field)
                if field in self._fractions or is_percentage(record.cells[field]):
                    number = self._amount(record, field, number, shares.get("max"))
                shares[field] = number
        return shares

    def _amount(self, record: AgentRow, field: str, number: float, top: float | None) -> float:
        is_marked, index = is_percentage(record.cells[field]), self._columns.index
        if self.unit == "%":
            return shifted(number, 2 * is_marked)
        if self._fractions.get(field) == "%" and not is_marked:
            number = shifted(number, -2)
        if "rating" in record.cells and index[field] != index["rating"]:
            whole, base = "rating", self._cells.number(record, "rating")
        elif top is None:
            raise self._cells.fault(record, field, f"is a percentage; {_ASK_FOR_RATING}")
        else:
            whole, base = "max", top
        if field not in self._used:
            self._used.add(field)
            self._announce(field, whole)
        return float(f"{number * base:.15g}")  # or 0.07 of 100 would be above 7

    def _announce(self, field: str, whole: str) -> None:
        title = self._columns.title
        rivals = [header for header in self._columns.spare() if header.is_rating]
        if whole == "max" and rivals and "rating" not in self._source.columns:
            raise ReadError(
                f"the column {title(field)} may be a fraction of the max or of a rating; add "
                + flags("rating", [self._columns.header("max"), *rivals])
            )
        self._source.note(f"the column {title(field)} is read as a fraction of {title(whole)}")

    def _take_as_they_stand(self) -> None:
        """With nothing that they are fractions of, the total itself may be per unit or percent."""
        columns, kind = self._columns, self._fractions["max"]
        is_uniform = set(columns.scales.fractions.values()) <= {kind, ""} and self.unit is None
        is_priced = any(read_unit(columns.header(field).unit).per for field in columns.index)
        has_base = any(header.is_rating or "base" in header.stem for header in columns.spare())
        is_common = kind == "pu" and not (is_priced or has_base or columns.is_pypsa)
        if not (is_uniform and (is_common or "rating" in self._source.columns)):
            way = f". If the total is in {kind} too, add --column rating=" if is_uniform else ""
            title = columns.title("max")
            raise ReadError(f"the column {title} is relative; {_ASK_FOR_RATING}{way}")
        if "rating" not in self._source.columns:
            self._source.warn(
                "the limits are per unit and no column holds a rating, so the total and the "
                "shares are per unit too, of one base for all agents"
            )
        self.unit, self._fractions = kind, {}

    def _doubt_percent(self, records: Sequence[AgentRow], field: str) -> None:
        """A spreadsheet that loses its formats turns 40% into 0.4, under the same header."""
        bare = (record for record in records if not is_percentage(record.cells[field]))
        sizes = [(abs(self._cells.maybe(record, field) or 0), record.number) for record in bare]
        size, row = max(sizes, default=(0, 0))
        if 0 < size <= 1:
            cause = f"{size:g} may mean {size:g}% or {100 * size:g}%; write the % in each cell, or "
            advice = "(pu) in the header if these are fractions of 1"
            raise self._columns.fault(row, field, cause + advice)

    def _doubt_amounts(self, records: Sequence[AgentRow]) -> None:
        """Some models give every min as a fraction, and do not say so."""
        if self._columns.header("min").unit:
            return
        seen = False
        for record in records:
            if low := self._cells.maybe(record, "min"):
                top = self._cells.maybe(record, "max") or 0
                if not 0 < low < 1 or top < _FAR_ABOVE_ONE or is_percentage(record.cells["min"]):
                    return
                seen = True
        if seen:
            self._source.warn(
                f"the column {self._columns.title('min')} is read as amounts, though all are "
                "below 1; if they are fractions of the max, add (pu) to its header"
            )
