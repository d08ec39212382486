"""Tables that are laid out another way: with agents in columns, or with units in a row."""

import re
from itertools import chain, islice, zip_longest

from apportion.files.readers.limits import ReadError
from apportion.files.readers.source import Source
from apportion.files.readers.tables.grid import MAX_COLUMNS, Cell, Grid, Row, text_of
from apportion.files.readers.tables.headers import TEXT_FIELDS, Header, headers_of, parse
from apportion.files.readers.tables.numbers import is_number
from apportion.files.readers.tables.switches import DASHES
from apportion.files.readers.tables.units import Unit, read_unit
from apportion.model.wording import quote

_SCALE_LABEL = re.compile(r"scal(e|ing)( factors?)?|factors?|multipliers?", re.I)
_AMOUNT = re.compile(r"\W*(?!10 ?[\^⁻²³*]|10-\d|1e-|000)\d", re.I)
_MAX_UNIT_CHARS = 40


def turned(grid: Grid, first: list[Row], source: Source) -> Grid | None:
    """The table with rows and columns exchanged, if its headers run down its first column."""
    top = [row for row in (grid.header, *first) if _is_wide(row)]
    if not top or any(_holds(header, "max", source) for header in headers_of(grid.header)[1:]):
        return None
    edge = min(next(k for k, cell in enumerate(row.cells) if cell != "") for row in top)
    labels = [parse(text_of(row.cells[edge])) for row in top]
    if sum(label.is_known(source) for label in labels) < 2 or not any(
        _holds(label, "max", source) and any(map(is_number, row.cells))
        for label, row in zip(labels, top, strict=True)
    ):
        return None
    rows = [row.cells for row in chain(top, filter(_is_wide, islice(grid.rows, MAX_COLUMNS)))]
    if next(grid.rows, None):
        raise ReadError(f"has its agents in columns, and more than {MAX_COLUMNS:,} rows")
    if not labels[0].is_known(source) and not any(label.field == "id" for label in labels):
        rows[0] = [*rows[0][:edge], "id", *rows[0][edge + 1 :]]
    columns = enumerate(zip_longest(*rows, fillvalue=""), 1)
    lines = (Row(k, list(cells)) for k, cells in columns if cells.count("") < len(cells))
    source.note("the agents stand in columns, so in what follows, row and column change places")
    return grid._replace(header=next(lines), rows=lines, axis="column")


def _is_wide(row: Row) -> bool:
    return len(row.cells) - row.cells.count("") > 1


def _holds(header: Header, field: str, source: Source) -> bool:
    name = source.columns.get(field)
    return header.answers_to(name) if name else header.field == field


def take_units(headers: list[Header], first: list[Row], source: Source) -> list[Header]:
    """Move the rows of units and of scale factors out of the `first` rows, into the headers."""
    wordy = [h for h in headers for f in TEXT_FIELDS if h.field == f or _holds(h, f, source)]
    numeric = [k for k, h in enumerate(headers) if h.is_known(source) and h not in wordy]
    for row in list(first):
        cells = row.cells + [""] * len(headers)
        label = text_of(cells[0]) if 0 not in numeric else ""
        texts = [text_of(cell) for cell in cells[: len(headers)]]
        if _SCALE_LABEL.fullmatch(label):
            texts = list(map(_as_factor, texts))
        elif not _is_units([cells[k] for k in numeric], label):
            if any(is_number(cells[k]) for k in numeric):
                break
            continue
        first.remove(row)
        source.note(f"row {row.number} holds units")
        headers = [_with_unit(*pair, row) for pair in zip(headers, texts, strict=True)]
    return headers


def _as_factor(text: str) -> str:
    """A number that is no power of ten gets a sign, by which it is later refused."""
    if text == "1":
        return ""
    return f"x{text}" if is_number(text) and read_unit(text) == Unit() else text


def _is_units(cells: list[Cell], label: str) -> bool:
    """Dashes alone might be an agent whose numbers are missing, if the row has a name."""
    if not all(isinstance(cell, str) and len(cell) <= _MAX_UNIT_CHARS for cell in cells):
        return False
    texts = [text for text in map(text_of, cells) if text not in DASHES]
    if not texts:
        return label in DASHES and "-" in cells
    return (
        not any(map(_AMOUNT.match, texts))
        and not all(map(is_number, texts))
        and all(read_unit(text) != Unit() or text[0] in "([" for text in texts)
    )


def _with_unit(header: Header, text: str, row: Row) -> Header:
    if text in DASHES or text[0] == "#":
        return header
    text = text[1:-1] if text[0] + text[-1] in ("()", "[]") else text
    above, below = read_unit(header.unit), read_unit(text)
    if above == below:
        return header if header.unit else header._replace(unit=text, has_unit_row=True)
    measures = [unit._replace(power=0, doubt="") != Unit() for unit in (above, below)]
    if all(measures) and header.field not in (None, *TEXT_FIELDS):
        raise ReadError(
            f"{quote(text)} is not the unit that the header gives; remove the wrong one",
            cell=f"row {row.number}, column {quote(header.text)}",
        )
    parts = (text, header.unit) if measures[0] else (header.unit, text)
    return header._replace(unit=" ".join(parts).strip(), has_unit_row=True)
