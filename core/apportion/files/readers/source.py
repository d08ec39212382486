"""What the readers of tables and cases are told about a file, and what they hand back."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from pydantic import Field

from apportion.files.readers.limits import ReadError
from apportion.model.agent import Agent
from apportion.model.errors import InputError
from apportion.model.fields import Model

Column = Literal[
    "id",
    "min",
    "max",
    "c2",
    "c1",
    "c0",
    "kind",
    "a",
    "b",
    "start",
    "fallback",
    "group",
    "phases",
    "can_stop",
    "weight",
    "priority",
    "rating",
    "status",
]
Mark = Literal["point", "comma"]

_log = logging.getLogger("apportion")


class AgentFile(Model):
    """A table or a MATPOWER case that holds the agents."""

    file: str = Field(min_length=1)
    """The path, relative to the scenario."""
    columns: dict[Column, str | None] = Field(default_factory=dict)
    """Headers by field, as `--column` gives them: `{c2: gamma}`."""
    sheet: str | None = None
    """As `--sheet`."""
    decimal: Mark | None = None
    """As `--decimal`."""
    encoding: str | None = None
    """As `--encoding`."""


@dataclass(frozen=True)
class Source:
    """The name by which messages call a file, and what the user said about how to read it.

    In `columns`, an empty header says that the table has no such column. `has_groups` says
    that a scenario gives limits for the groups that the table may name.
    """

    name: str
    columns: Mapping[str, str] = field(default_factory=dict)
    sheet: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    has_groups: bool = False

    def note(self, text: str) -> None:
        _log.info("%s: %s", self.name, text)

    def warn(self, text: str) -> None:
        _log.warning("%s: warning: %s", self.name, text)

    def refuse_options(self, *options: str, because: str) -> None:
        """An option that would have no effect is a misunderstanding, so it is not passed over."""
        for option in options:
            if getattr(self, option):
                raise ReadError(f"--{option.removesuffix('s')} does not apply: {because}")

    @contextmanager
    def blamed(self) -> Iterator[None]:
        try:
            yield
        except ReadError as error:
            place = error.cell or (error.line and f"line {error.line}")
            where = f"{self.name}, {place}" if place else self.name
            raise InputError(f"{where}: {error}") from None


class Imported(NamedTuple):
    """Checked agents, with the total and the unit where the file tells them.

    `rows` says where in a table each agent stands, for faults that only a whole scenario shows.
    They count along the `axis`, as agents may stand in columns.
    """

    agents: list[Agent]
    total: float | None
    unit: str | None
    rows: Sequence[int] = ()
    axis: str = "row"
