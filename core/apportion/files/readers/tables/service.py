"""Which rows a column such as status or in_service turns off."""

import re
from collections.abc import Sequence

from apportion.files.readers.source import Source
from apportion.files.readers.tables.cells import Cells
from apportion.files.readers.tables.grid import text_of
from apportion.files.readers.tables.numbers import is_number
from apportion.files.readers.tables.records import AgentRow
from apportion.files.readers.tables.switches import DASHES, read_service
from apportion.model.wording import quote, some

_TICK = re.compile("[xX✓✔☑]")
_TURN_OFF = "--column status="


def out_of_service(records: Sequence[AgentRow], cells: Cells, source: Source) -> set[int]:
    """The numbers of those rows. Only the whole column tells whether it is about service."""
    if "status" not in (columns := cells.columns).index:
        return set()
    title, is_denial = columns.title("status"), columns.header("status").is_denial
    texts = {record.number: cells.text(record, "status") for record in records}
    states = {text: read_service(text, is_denial) for text in set(texts.values()) - DASHES}
    if odd := [r for r in records if states.get(texts[r.number], True) is None]:
        found = quote(text_of(odd[0].cells["status"]))
        is_other = all(is_number(r.cells["status"]) for r in odd) or {*states.values()} == {None}
        if is_other and "status" not in source.columns:
            tell = source.warn if False in states.values() else source.note
            tell(f"the column {title} is ignored: {found} says neither in nor out of service")
            return set()
        cause = f"{found} says neither in nor out of service; write yes or no, or add {_TURN_OFF}"
        raise cells.fault(odd[0], "status", f"{cause} to read every row")
    is_ticked = bool(states) and not is_denial and all(map(_TICK.fullmatch, states))
    blank = [str(row) for row, text in texts.items() if text in DASHES]
    if blank and states and not (is_ticked or is_denial):
        source.warn(f"the column {title} is empty in row {some(blank)}: taken as in service")
    off = [r for r in records if not states.get(texts[r.number], not is_ticked)]
    if len(off) == len(records):
        cause = f"no agent is in service; add {_TURN_OFF} to read every row"
        raise cells.fault(off[0], "status", cause)
    if off:
        named = (f"{r.number} ({quote(r.name)})" if r.name else str(r.number) for r in off)
        source.warn(
            f"out of service by the column {title}, and left out: row {some(named)}; "
            f"add {_TURN_OFF} to read every row"
        )
    return {record.number for record in off}
