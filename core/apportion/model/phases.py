"""The three phases of a site's supply. A share is drawn on each phase that its agent names."""

import re
from typing import Annotated, Literal, cast

from pydantic import BeforeValidator

from apportion.model.wording import quote

Phase = Literal["L1", "L2", "L3"]
PHASES: tuple[Phase, ...] = ("L1", "L2", "L3")

_BETWEEN = re.compile(r"[\s,;+/|&]+|(?<=\d)(?=L)")


def read_phases(written: object) -> tuple[Phase, ...]:
    """From a list, or from the usual spellings: L1, 1, L1+L2+L3. Raises ValueError."""
    items = written if isinstance(written, list | tuple) else [written]
    if not all(isinstance(item, str) or type(item) is int for item in items):
        raise ValueError("must be a list of phases, such as [L1] or [L1, L2, L3]")
    words = [word for item in items for word in _BETWEEN.split(str(item).upper()) if word]
    if words == ["3"]:
        raise ValueError("3 is ambiguous: write L3 for the third phase, or L1+L2+L3 for all three")
    if not words:
        raise ValueError("name at least one of L1, L2 and L3")
    names = [f"L{word}" if word in ("1", "2", "3") else word for word in words]
    for name in names:
        if name not in PHASES:
            raise ValueError(f"{quote(name)} is no phase; there are L1, L2 and L3")
        if names.count(name) > 1:
            raise ValueError(f"{name} is named twice")
    return cast("tuple[Phase, ...]", tuple(sorted(names)))


Phases = Annotated[tuple[Phase, ...], BeforeValidator(read_phases)]
