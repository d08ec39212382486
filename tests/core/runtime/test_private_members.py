"""Which private members of aiomqtt and paho the source uses, and only in tested versions."""

import ast
import asyncio
import re
import tomllib

import aiomqtt
import pytest
from packaging.requirements import Requirement
from packaging.version import Version

from tests.cases import ROOT

OURSELVES = ("self", "super()")


def foreign_private_members(path):
    """The private names that a file asks of another object, also through getattr."""
    names = set()
    for node in ast.walk(ast.parse(path.read_bytes())):
        match node:
            case ast.Attribute(value=owner, attr=name) if ast.unparse(owner) not in OURSELVES:
                names.add(name)
            case ast.Call(
                func=ast.Name(id="getattr" | "setattr" | "hasattr"),
                args=[_, ast.Constant(value=str(name)), *_],
            ):
                names.add(name)
    return {name for name in names if re.match("_(?!_.*__$)", name)}


@pytest.fixture(scope="module")
def members():
    """Every member of both clients."""

    async def collect():
        client = aiomqtt.Client("127.0.0.1")  # never connected
        return {*dir(client), *dir(client._client)}

    return asyncio.run(collect())


def test_one_private_member_is_used_in_one_module(members):
    paths = [
        path
        for folder in ("core", "node", "broker", "orchestrator")
        for path in (ROOT / folder).rglob("*.py")
    ]
    used = {(path.name, name) for path in paths for name in foreign_private_members(path) & members}
    assert used == {("connector.py", "_client")}


def test_those_that_we_use_exist(members):
    assert foreign_private_members(ROOT / "core/apportion/runtime/connector.py") <= members


@pytest.mark.parametrize("name", ["aiomqtt", "paho-mqtt"])
def test_only_the_tested_minor_version_is_allowed(name):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    (allowed,) = (
        each.specifier for each in map(Requirement, project["dependencies"]) if each.name == name
    )
    pins = (ROOT / "constraints.txt").read_text()
    tested = Version(re.search(f"^{name}==(.+)$", pins, re.MULTILINE)[1])
    assert tested in allowed
    assert f"{tested.major}.{tested.minor + 1}" not in allowed
    assert f"{tested.major}.{tested.minor - 1}.99" not in allowed
