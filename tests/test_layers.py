"""The rules about who imports what."""

import ast
import subprocess
import sys
from collections import Counter
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

from apportion_orchestrator.cli import COMMANDS

ROOT = Path(__file__).parents[1]
FOLDERS = {
    "apportion": "core",
    "apportion_node": "node",
    "apportion_broker": "broker",
    "apportion_orchestrator": "orchestrator",
}
# From the top down. A layer may import those in later rows, and not those beside it.
LAYERS = [
    ["apportion_orchestrator.__main__"],
    ["apportion_orchestrator.cli", "apportion_orchestrator"],  # the commands; the public names
    [f"apportion_orchestrator.{name}" for name in ("local", "simulator", "deploy")],
    ["apportion_orchestrator.views"],
    ["apportion_orchestrator.recording"],
    ["apportion_orchestrator.client"],
    ["apportion_orchestrator.control"],
    ["apportion_node", "apportion_broker"],
    ["apportion"],  # the public names
    ["apportion.runtime"],
    ["apportion.files"],
    ["apportion.protocol"],
    ["apportion.optimum"],
    ["apportion.model"],
]
DEPTHS = {layer: depth for depth, row in enumerate(LAYERS) for layer in row}


def read_imports(root):
    """For each module, the modules that it imports: also inside functions, or only for types."""
    files = {
        ".".join(path.relative_to(root / folder).with_suffix("").parts): path
        for package, folder in FOLDERS.items()
        for path in (root / folder / package).rglob("*.py")
    }
    imports = {name.removesuffix(".__init__"): set() for name in files}
    for name, path in files.items():
        found = imports[name.removesuffix(".__init__")]
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                found.update(alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                start = name.split(".")[: -node.level] if node.level else []
                source = ".".join(filter(None, [*start, node.module]))
                members = (f"{source}.{alias.name}" for alias in node.names)
                found.update(member if member in imports else source for member in members)
    return imports


def layer_of(module):
    package, *inner = module.split(".")
    if package in ("apportion_node", "apportion_broker"):
        return package
    return ".".join([package, *inner[:1]])


def offences(imports):
    """The modules that are in no layer, and the imports that do not point down."""
    placed = {module: layer_of(module) for module in imports if layer_of(module) in DEPTHS}
    return sorted(f"{module} is in no layer" for module in imports.keys() - placed) + sorted(
        f"{module} imports {other}"
        for module, layer in placed.items()
        for other in imports[module] & placed.keys()
        if placed[other] != layer and DEPTHS[placed[other]] <= DEPTHS[layer]
    )


def cycle_in(imports):
    try:
        TopologicalSorter(imports).prepare()
    except CycleError as error:
        return set(error.args[1])
    return set()


@pytest.fixture(scope="module")
def imports():
    return read_imports(ROOT)


def importers_of(imports, *packages):
    return {
        module
        for module, imported in imports.items()
        if any(name.partition(".")[0] in packages for name in imported)
    }


def test_imports_point_down_only(imports):
    assert offences(imports) == []
    assert set(map(layer_of, imports)) == DEPTHS.keys()


def test_no_modules_import_each_other(imports):
    assert cycle_in(imports) == set()


def imports_in(root, sources):
    """The imports of a made-up project, whose sources are given by module."""
    for module, source in sources.items():
        path = root / FOLDERS[module.partition(".")[0]] / f"{module.replace('.', '/')}.py"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(source)
    return read_imports(root)


@pytest.mark.parametrize(
    ("module", "source", "other"),
    [
        ("apportion.model.a", "import apportion.files.b", "apportion.files.b"),
        ("apportion.model.a", "def f():\n from apportion.files import b", "apportion.files.b"),
        ("apportion.model.a", "from ..files.b import name", "apportion.files.b"),
        ("apportion_node.a", "from apportion_broker.b import name", "apportion_broker.b"),
        (
            "apportion_orchestrator.views.a",
            "if TYPE_CHECKING:\n from apportion_orchestrator.local.b import Name",
            "apportion_orchestrator.local.b",
        ),
    ],
    ids=["upwards", "in a function", "relative", "sideways", "for types"],
)
def test_an_import_that_does_not_point_down_is_caught(tmp_path, module, source, other):
    assert offences(imports_in(tmp_path, {module: source, other: ""})) == [
        f"{module} imports {other}"
    ]


def test_a_module_outside_the_layers_is_caught(tmp_path):
    found = offences(imports_in(tmp_path, {"apportion.loose": ""}))
    assert found == ["apportion.loose is in no layer"]


def test_a_cycle_within_a_layer_is_caught(tmp_path):
    sources = {f"apportion.model.{a}": f"from . import {b}" for a, b in ("ab", "bc", "ca")}
    assert cycle_in(imports_in(tmp_path, sources)) == sources.keys()


# A folder or module, and those that it must not import.
APART = {
    **{
        f"apportion_node.{name}": [
            f"apportion_node.{other}"
            for other in ("round", "trade", "device", "sharing", "node", "api")
            if other != name
        ]
        for name in ("round", "trade", "device")
    },
    "apportion_node.round.handover": [
        *(f"apportion_node.round.{name}" for name in ("tables", "lots", "interior")),
        *(f"apportion.optimum.{name}" for name in ("curves", "commitment", "tree")),
    ],
    "apportion.optimum.curves": ["apportion.optimum.commitment", "apportion.optimum.tree"],
    "apportion.optimum.commitment": ["apportion.optimum.tree"],
}
APART["apportion_node.round.manager"] = APART["apportion_node.round.handover"]


def breaches(imports):
    def is_in(module, folder):
        return f"{module}.".startswith(f"{folder}.")

    return sorted(
        f"{module} imports {other}"
        for folder, barred in APART.items()
        for module in imports
        if is_in(module, folder)
        for other in imports[module]
        if any(is_in(other, each) for each in barred)
    )


def test_neither_side_of_a_seam_imports_the_other(imports):
    assert breaches(imports) == []
    assert {*APART, *(name for barred in APART.values() for name in barred)} <= imports.keys()


def test_an_import_across_a_seam_is_caught(tmp_path):
    sources = {
        "apportion_node.round.a": "import apportion_node.device.b",
        "apportion_node.device.b": "",
    }
    assert breaches(imports_in(tmp_path, sources)) == [
        "apportion_node.round.a imports apportion_node.device.b"
    ]


def test_no_two_classes_have_one_name():
    names = Counter(
        node.name
        for package, folder in FOLDERS.items()
        for path in (ROOT / folder / package).rglob("*.py")
        for node in ast.parse(path.read_bytes()).body
        if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []


def test_the_runtime_alone_imports_the_mqtt_client(imports):
    assert set(map(layer_of, importers_of(imports, "aiomqtt", "paho"))) == {"apportion.runtime"}
    assert len(importers_of(imports, "paho")) == 1


def test_the_product_imports_no_test_tool_and_no_pickle(imports):
    assert importers_of(imports, "scipy", "pytest", "hypothesis", "tests", "pickle") == set()


def test_a_node_loads_no_numerics_no_reader_and_no_view():
    """`apportion node` without an id loads all that it runs on, and then stops."""
    program = (
        "import sys, apportion_node; from apportion_orchestrator.cli import main; "
        "main(['node']); print(*sys.modules)"
    )
    done = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    )
    loaded = set(done.stdout.split())
    assert {"apportion_node.node", "apportion_node.api.drivers", "aiomqtt"} <= loaded
    libraries = {"numpy", "yaml", "matplotlib", "plotly", "aiohttp"}
    assert loaded & {*libraries, "apportion.files.readers", "apportion_orchestrator.views"} == set()


def test_the_simulator_is_loaded_only_by_asking_for_it():
    program = "import sys, apportion_orchestrator as package; print(*package.__all__, *sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    )
    assert {"simulate", "numpy", "pydantic"} & set(done.stdout.split()) == {"simulate"}


@pytest.mark.parametrize("command", [[], *([name] for name in COMMANDS)], ids=" ".join)
def test_help_loads_no_numerics_and_no_network_code(command):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "apportion_orchestrator", *command, "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.stdout.startswith("usage: apportion")
    assert "argparse" in loaded
    assert loaded & {"numpy", "pydantic", "aiomqtt", "asyncio", "yaml"} == set()
