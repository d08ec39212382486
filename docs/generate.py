"""Writes the tables of docs/reference/, and the JSON Schema, from the code. Run `make docs`.

A page is prose, in which `<!--NAME:ARGUMENT,ARGUMENT-->` calls one of `PARTS`. What that gives
replaces all up to the next `<!--end-->`.
"""

import argparse
import inspect
import json
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import fields
from pathlib import Path
from typing import Any

from apportion.files.readers.descriptions import descriptions_of, own_descriptions
from apportion.files.readers.schema import scenario_schema
from apportion.model import result
from apportion.model.fields import Model
from apportion.protocol.wire import catalogue
from apportion.protocol.wire.control import Status
from apportion_orchestrator.cli import build_parser

DOCS = Path(__file__).parent
SCHEMA = scenario_schema()
_PART = re.compile(r"(<!--(\w+):(.*?)-->\n).*?(?=<!--end-->)", re.DOTALL)


def table(head: str, rows: Iterable[Iterable[str]]) -> str:
    columns = head.split()
    lines = [" | ".join(cell.replace("|", r"\|") for cell in row) for row in (columns, *rows)]
    first, *rest = (f"| {line} |" for line in lines)
    return "\n".join([first, "|---" * len(columns) + "|", *rest])


def listed(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def _models(base: type[Model] = Model) -> Iterator[type[Model]]:
    for model in base.__subclasses__():
        if model.__module__.startswith("apportion."):
            yield from (model, *_models(model))


MODELS = {model.__name__: model for model in _models()}


def _default(model: type[Model], key: str) -> str:
    field = model.model_fields[key]
    if field.is_required():
        return "required"
    if isinstance(field.default, bool):
        return f"`{json.dumps(field.default)}`"
    if isinstance(field.default, int | float):
        return f"{field.default:g}"
    return f"`{field.default}`" if isinstance(field.default, str) else ""


def keys(*names: str) -> str:
    """The keys that these models describe themselves. `of.Model` writes `of.` before each."""
    rows = []
    for name in names:
        prefix, dot, name = name.rpartition(".")
        model = MODELS[name]
        for key, meaning in own_descriptions(model).items():
            rows.append((f"`{prefix}{dot}{key}`", _default(model, key), meaning))
    return table("key default meaning", rows)


def costs() -> str:
    rows = []
    for reference in SCHEMA["$defs"]["Agent"]["properties"]["cost"]["oneOf"]:
        model = MODELS[reference["$ref"].rpartition("/")[2]]
        given = (f"`{key}` ({_default(model, key)})" for key in own_descriptions(model))
        formula = (model.__doc__ or "").partition("\n")[0]
        rows.append((_default(model, "kind"), ", ".join(given).replace(" (required)", ""), formula))
    return table("kind keys cost", rows)


def subcommands(parser: argparse.ArgumentParser) -> dict[str, argparse.ArgumentParser]:
    nested = (each for each in parser._actions if isinstance(each, argparse._SubParsersAction))
    return {name: command for each in nested for name, command in each.choices.items()}


def arguments(parser: argparse.ArgumentParser) -> list[tuple[str, str]]:
    """Each as it is typed, with its help."""
    formatter, found = parser._get_formatter(), []
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, command in action.choices.items():
                own = [each for each in arguments(command) if not each[0].startswith("-")]
                typed, meanings = zip(*own, strict=True)
                found.append((" ".join([name, *typed]), ", then ".join(meanings)))
        elif action.help != argparse.SUPPRESS and action.dest != "help":
            takes = action.nargs not in (0, argparse.REMAINDER)
            value = formatter._metavar_formatter(action, action.dest.upper())(1) if takes else ()
            typed = " ".join([*action.option_strings[-1:], *value])
            found.append((typed, formatter._expand_help(action) if action.help else ""))
    return found


COMMANDS = subcommands(build_parser())


def _takers() -> dict[tuple[str, str], list[str]]:
    takers = defaultdict(list)
    for name, parser in COMMANDS.items():
        for argument in arguments(parser):
            takers[argument].append(name)
    return takers


def _flags(rows: Iterable[tuple[str, str]]) -> str:
    return "\n".join(f"- `{typed}`: {meaning}" for typed, meaning in rows)


def commands() -> str:
    """Each command, with the arguments that no other has."""
    takers, blocks = _takers(), []
    for name, parser in COMMANDS.items():
        own = [argument for argument in arguments(parser) if len(takers[argument]) == 1]
        blocks += [f"### {name}", (parser.description or "").partition("\n")[0], _flags(own)]
    return "\n\n".join(filter(None, blocks))


def shared() -> str:
    """The other arguments, once each, under the commands that take them."""
    by_commands = defaultdict(list)
    for argument, names in _takers().items():
        if len(names) > 1:
            by_commands[listed(names)].append(argument)
    return "\n\n".join(f"For {names}:\n\n{_flags(rows)}" for names, rows in by_commands.items())


def topics(name: str) -> str:
    rows = [(f"`{topic.pattern}`", *topic[1:]) for topic in getattr(catalogue, name)]
    if name == "REQUESTS":
        return table("topic payload", ((row[0], row[-1]) for row in rows))
    return table("topic from retained payload", rows)


def status() -> str:
    own = own_descriptions(Status)
    rest = listed(key for key in Status.model_fields if key != "v" and key not in own)
    more = table("field meaning", ((f"`{key}`", meaning) for key, meaning in own.items()))
    return f"As in a [result](results.md): {rest}. Besides:\n\n{more}"


def results(*span: str) -> str:
    """A result's fields, from the first of two names to the second."""
    described = descriptions_of(result.Result) | {"spare": inspect.getdoc(result.Result.spare)}
    names = [field.name for field in fields(result.Result) if field.name in described]
    names.insert(names.index("allocated") + 1, "spare")
    first, last = map(names.index, span)
    return table("field meaning", ((f"`{n}`", described[n] or "") for n in names[first : last + 1]))


def entries(*names: str) -> str:
    described = {k: v for n in names for k, v in descriptions_of(getattr(result, n)).items()}
    return table("field meaning", ((f"`{key}`", meaning) for key, meaning in described.items()))


PARTS: dict[str, Callable[..., str]] = {
    part.__name__: part
    for part in (keys, costs, commands, shared, topics, status, results, entries)
}


def _fill(found: "re.Match[Any]") -> str:
    return f"{found[1]}\n{PARTS[found[2]](*filter(None, found[3].split(',')))}\n\n"


def generated() -> dict[Path, str]:
    """What each file should hold."""
    pages = sorted(DOCS.glob("reference/*.md"))
    texts = {page: _PART.sub(_fill, page.read_text(encoding="utf-8")) for page in pages}
    return texts | {DOCS / "scenario.schema.json": json.dumps(SCHEMA, indent=2) + "\n"}


if __name__ == "__main__":
    for path, text in generated().items():
        path.write_text(text, encoding="utf-8")
