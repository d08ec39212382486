"""Write scenarios and allocations, and put them on disk without destroying anything unasked."""

import csv
import io
import json
import math
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import yaml

from apportion.files import atomic
from apportion.model.agent import Agent, Entry
from apportion.model.costs import Cost, Custom, Fair
from apportion.model.errors import InputError
from apportion.model.result import Result
from apportion.model.scenario import SCENARIO_VERSION, Scenario
from apportion.model.wording import quote

_BARE_WORD = re.compile(r"(?![yYnN]$)[^\W\d_][\w-]*")
_FORMULA = re.compile(r"[\t\r]|\s*[-=+@＝＋－＠]")


def scenario_yaml(scenario: Scenario) -> str:
    """One agent a line. Reading it back gives an equal scenario."""
    lines = [f"{key}: {_flow(value)}" for key, value in _settings(scenario).items()]
    for key, items in _rows(scenario).items():
        lines += [f"{key}:", *(f"  - {_flow(item)}" for item in items)]
    lines.append("agents:" if scenario.agents else "agents: []")
    lines += (f"  - {_flow(_entry(agent))}" for agent in scenario.agents)
    return "\n".join(lines) + "\n"


def scenario_json(scenario: Scenario) -> str:
    """The same, in JSON."""
    lines = [f'  "{key}": {_json(value)},' for key, value in _settings(scenario).items()]
    for key, items in _rows(scenario).items():
        lines += [f'  "{key}": [', ",\n".join(f"    {_json(item)}" for item in items), "  ],"]
    agents = ",\n".join(f"    {_json(_entry(agent))}" for agent in scenario.agents)
    return "\n".join(["{", *lines, '  "agents": [', agents, "  ]", "}\n"])


def _settings(scenario: Scenario) -> dict[str, Any]:
    changed = scenario.model_dump(exclude_defaults=True, exclude={"agents", "groups", "limits"})
    if "replicator" in scenario.model_fields_set:  # even with the defaults, it runs every time
        changed.setdefault("replicator", {"rounds": scenario.replicator.rounds})
    return {"version": SCENARIO_VERSION, **_plain(changed)}


def _rows(scenario: Scenario) -> dict[str, list[Any]]:
    rows = scenario.model_dump(exclude_defaults=True, include={"groups", "limits"})
    return {key: _plain(items) for key, items in rows.items()}


def _entry(agent: Entry) -> Any:
    entry = {"id": agent.id}
    if not isinstance(agent, Agent):
        return _plain(entry | agent.model_dump(exclude_defaults=True))
    rest = agent.model_dump(exclude_defaults=True, exclude={"id", "min", "max", "cost"})
    if agent.kinds:
        for name, kind in agent.kinds.items():
            rest["kinds"][name]["cost"] = _cost(kind.cost, agent)
        return _plain({**entry, "max": agent.max, **rest})
    cost = _cost(agent.cost, agent)
    return _plain({**entry, "min": agent.min, "max": agent.max, "cost": cost, **rest})


def _cost(cost: Cost, agent: Agent) -> dict[str, Any]:
    if isinstance(cost, Custom):
        raise InputError(f"agent {quote(agent.id)}: a custom cost cannot be written to a file")
    return {"kind": cost.kind, **cost.model_dump(exclude_defaults=isinstance(cost, Fair))}


def _plain(value: Any) -> Any:
    """Lists for tuples, and 5 for 5.0."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return list(map(_plain, value))
    if isinstance(value, float) and value.is_integer() and (value or math.copysign(1, value) > 0):
        return int(value)
    return value


def _json(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)


class _Dumper(getattr(yaml, "CSafeDumper", yaml.SafeDumper)):  # type: ignore[misc]
    def represent_text(self, text: str) -> Any:
        """PyYAML quotes what it would itself misread. Other programs also misread 1e3 and 08."""
        style = None if _BARE_WORD.fullmatch(text) else '"'
        return self.represent_scalar("tag:yaml.org,2002:str", text, style=style)


_Dumper.add_representer(str, _Dumper.represent_text)


def _flow(value: object) -> str:
    """The value on one line. The list around it keeps a lone scalar from ending a document."""
    text: str = yaml.dump(
        [value],
        Dumper=_Dumper,
        default_flow_style=True,
        sort_keys=False,
        allow_unicode=True,
        width=2**30,
    )
    return text.rstrip("\n")[1:-1]


def allocation_csv(result: Result) -> str:
    """One agent a row, at full precision. No name can become a formula in a spreadsheet."""
    out = io.StringIO()
    plain, quoted = csv.writer(out), csv.writer(out, quoting=csv.QUOTE_NONNUMERIC)
    placing = ["group", "bound_by"] if result.site or result.groups else []
    phased = any(agent.phases for agent in result.agents.values())
    more = ["phases"] * phased + [f"share_{kind}" for kind in result.totals]
    head = ["id", "share", "min", "max", "limit", "marginal", *placing, *more]
    (quoted if ";" in "".join(more) else plain).writerow(head)
    for name, agent in result.agents.items():
        names = [name, *(getattr(agent, field) or "" for field in placing)]
        writer = quoted if ";" in "".join(names) else plain  # much of Europe splits cells there
        text, *groups = (f"'{each}" if _FORMULA.match(each) else each for each in names)
        numbers = agent.share, agent.min, agent.max, agent.limit, agent.marginal
        phases = ["+".join(agent.phases or ())] * phased
        writer.writerow(
            [text, *numbers, *groups, *phases, *map((agent.shares or {}).get, result.totals)]
        )
    # Excel takes a file for UTF-8 only if it has a byte-order mark.
    return out.getvalue() if out.getvalue().isascii() else "\ufeff" + out.getvalue()


def check_target(path: Path, inputs: Iterable[Path], *, force: bool) -> None:
    """Refuse a path that `save` could not write, or where it would destroy something."""
    try:
        if path.is_dir():
            cause = "is a folder; give the name of a file"
        elif path.is_file() and any(file.exists() and path.samefile(file) for file in inputs):
            cause = "is an input of this command, and is never written over; give another name"
        elif path.is_file() and path.stat().st_size and not force:
            cause = "exists already; add --force to replace it"
        elif not path.resolve().parent.is_dir():
            cause = "cannot be written: its folder does not exist"
        elif not os.access(path if path.exists() else path.resolve().parent, os.W_OK):
            cause = "cannot be written: permission denied"
        else:
            return
    except (OSError, RuntimeError) as error:  # the second is a loop of links
        cause = f"cannot be written: {(getattr(error, 'strerror', None) or str(error)).lower()}"
    raise InputError(f"{path}: {cause}")


def save(path: Path, text: str, inputs: Iterable[Path], *, force: bool) -> None:
    """Write the whole file, or leave what was there."""
    check_target(path, inputs, force=force)
    try:
        if path.exists() and not path.is_file():  # a pipe or a device
            path.write_bytes(text.encode())
        else:
            atomic.replace(path.resolve(), text.encode())
    except OSError as error:
        cause = (error.strerror or str(error)).lower()
        raise InputError(f"{path}: cannot be written: {cause}") from None
