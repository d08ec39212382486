"""The cells of a row as numbers, text and switches, or as a fault that names the cell."""

from apportion.files.readers.limits import ReadError
from apportion.files.readers.tables.grid import Percentage, Unusable, text_of
from apportion.files.readers.tables.mapping import Columns
from apportion.files.readers.tables.numbers import is_percentage, read_number, why_no_number
from apportion.files.readers.tables.records import AgentRow
from apportion.files.readers.tables.scales import SHARES, shifted
from apportion.files.readers.tables.switches import read_switch
from apportion.model.wording import quote


class Cells:
    def __init__(self, columns: Columns, mark: str) -> None:
        self.columns, self._mark, self._powers = columns, mark, columns.scales.powers

    def maybe(self, record: AgentRow, field: str) -> float | None:
        """The number with its column's scale, or None. A percentage is a fraction of 1."""
        cell = record.cells.get(field)
        if isinstance(cell, str):
            number = read_number(cell, self._mark)
            if number is None and field in SHARES and field != "rating" and is_percentage(cell):
                number = read_number(cell[:-1].rstrip(), self._mark)
                return number and shifted(number, -2)
        elif isinstance(cell, Percentage):
            return float(cell)
        else:
            number = cell if isinstance(cell, float) else None
        power = self._powers.get(field)
        return shifted(number, power) if number and power else number

    def number(self, record: AgentRow, field: str) -> float:
        if (number := self.maybe(record, field)) is not None:
            return number
        cell = record.cells.get(field)
        if cell is None:
            raise self.fault(record, "kind", f"this kind needs a column for {field}")
        if cell == "" or isinstance(cell, float):
            raise self.fault(record, field, f"is empty; {field} needs a number")
        raise self.fault(record, field, why_no_number(cell, self._mark))

    def text(self, record: AgentRow, field: str) -> str:
        cell = record.cells.get(field, "")
        if isinstance(cell, Unusable) and cell.text is None and not record.is_blank(field):
            raise self.fault(record, field, cell.cause)
        return text_of(cell)

    def switch(self, record: AgentRow, field: str) -> bool:
        """An empty cell says no."""
        switch = not record.is_blank(field) and read_switch(record.cells[field])
        if switch is None:
            found = quote(self.text(record, field))
            raise self.fault(record, field, f"expected yes or no, found {found}")
        return switch

    def fault(self, record: AgentRow, field: str, cause: str) -> ReadError:
        return self.columns.fault(record.number, field, cause)
