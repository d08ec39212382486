"""Numbers as spreadsheets show them.

`1,200` and `1.200` can each be read in two ways. So every cell is tried with both decimal marks,
and the cells that allow only one decide for the whole table.
"""

import re
from collections.abc import Iterable

from apportion.files.readers.limits import ReadError
from apportion.files.readers.source import Source
from apportion.files.readers.tables.grid import Cell, Percentage, Unusable
from apportion.model.wording import quote

_Placed = tuple[int, str, Cell]
_Evidence = dict[str, tuple[str, str]]  # by mark, the first cell's place and text
_MARKS = {"point": (".", ","), "comma": (",", ".")}
_CURRENCY = re.compile(r"[$€£¥₹]")
_TYPOGRAPHY = str.maketrans("−–－\xa0\u202f\u2009’．，０１２３４５６７８９", "---   '.,0123456789")
# Nearly every cell is like this, and then neither needs the grammar nor tells anything new.
_PLAIN = re.compile(r"-?\d+(\.(\d\d?|\d{4,}))?|-?0\.\d+", re.ASCII)


def _grammar(mark: str, group: str) -> re.Pattern[str]:
    thousands = rf"[1-9]\d{{0,2}}(?P<group>[{group} '])\d{{3}}(?:(?P=group)\d{{3}})*"
    lakhs = rf"[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}" if group == "," else "(?!)"
    return re.compile(
        rf"[-+]?(?:(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"
        rf"|(?:{thousands}|{lakhs})(?:[{mark}]\d+)?)",
        re.ASCII,
    )


_GRAMMARS = {name: _grammar(*marks) for name, marks in _MARKS.items()}
_TO_PYTHON = {
    name: str.maketrans(mark, ".", f"{group} '") for name, (mark, group) in _MARKS.items()
}


def read_number(text: str, mark: str) -> float | None:
    """The value of the text with this decimal mark; None if it then is no number."""
    if mark == "point" and _PLAIN.fullmatch(text):
        return float(text)
    grammar = _GRAMMARS[mark]
    if not grammar.fullmatch(text):
        text = _undress(text)
        if not grammar.fullmatch(text):
            return None
    return float(text.translate(_TO_PYTHON[mark]))


def _undress(text: str) -> str:
    """Take off a currency sign, a text marker, and the ways in which accountants write a minus."""
    text = _CURRENCY.sub("", text.translate(_TYPOGRAPHY).removeprefix("'"), count=1).strip()
    if text.startswith("(") and text.endswith(")"):
        return "-" + text[1:-1].strip()
    if text.endswith("-"):
        return "-" + text[:-1].strip()
    return "-" + text[1:].strip() if text.startswith("-") else text


def is_number(cell: Cell) -> bool:
    if isinstance(cell, str):
        return any(read_number(cell, mark) is not None for mark in _MARKS)
    return isinstance(cell, float)


def is_percentage(cell: Cell) -> bool:
    return cell.endswith(("%", "％")) if isinstance(cell, str) else isinstance(cell, Percentage)


def why_no_number(cell: str | Unusable, mark: str) -> str:
    if isinstance(cell, Unusable):
        return cell.cause
    if is_number(cell):
        return f"{quote(cell)} is no number with a decimal {mark}"
    if cell.lstrip("+-").lower() in ("inf", "infinity", "∞"):
        return "must be a finite number, not infinity"
    hint = "; write it as 1234.5, with no unit" if re.match(r"\W?\d", cell) else ""
    return f"expected a number, found {quote(cell)}{hint}"


def decimal_mark(cells: Iterable[_Placed], delimiter: str | None, source: Source) -> str:
    """The mark of a table, from the row number, column title and content of its numeric cells."""
    proofs: _Evidence = {}
    doubts: _Evidence = {}  # by the mark under which the cell is below 1000
    currency = None
    for row, title, text in cells:
        if not isinstance(text, str) or ("point" in proofs and _PLAIN.fullmatch(text)):
            continue
        text = text.translate(_TYPOGRAPHY).rstrip("%％ ")
        if sign := _CURRENCY.search(text):
            if currency not in (None, sign[0]):
                cause = f"{quote(text)} is not in {currency}, as other cells are"
                raise ReadError(cause, cell=f"row {row}, column {title}")
            currency = sign[0]
        if "." not in text and "," not in text:
            continue
        marks = [mark for mark in _MARKS if read_number(text, mark) is not None]
        if marks:
            typed = "point" if "." in text else "comma"
            found, mark = (doubts, typed) if len(marks) == 2 else (proofs, marks[0])
            found.setdefault(mark, (f"row {row}, column {title}", text))
    if source.decimal:
        return source.decimal
    mark = _decide(proofs, doubts, delimiter)
    if mark == "comma":
        source.note("numbers have a decimal comma")
    for small, (place, text) in doubts.items():
        if small != mark:
            source.warn(f"{place}: {quote(text)} is read as {read_number(text, mark):g}")
    return mark


def _decide(proofs: _Evidence, doubts: _Evidence, delimiter: str | None) -> str:
    if len(proofs) == 2:
        (usual, (first_place, first)), (other, (place, text)) = proofs.items()
        raise ReadError(
            f"{quote(text)} needs a decimal {other}, but {quote(first)} ({first_place}) "
            f"needs a decimal {usual}; use one of them throughout",
            cell=place,
        )
    if proofs:
        return next(iter(proofs))
    if not doubts or delimiter == ",":  # whoever separates by commas has a decimal point
        return "point"
    place, text = next(iter(doubts.values()))
    raise ReadError(
        f"{quote(text)} is ambiguous: add --decimal point for {read_number(text, 'point'):g}, "
        f"or --decimal comma for {read_number(text, 'comma'):g}",
        cell=place,
    )
