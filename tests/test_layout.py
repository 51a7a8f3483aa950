"""Imports run one way, and no module uses the private members of another."""

import ast
import graphlib
from pathlib import Path

import pytest

import paulitrain as pt

PACKAGE = Path(pt.__file__).parent
# Each line may import from those above it. Folders on one line do not import each other.
LAYERS = [
    ["_core", "_checks", "_memory", "_progress", "_relay", "_startup"],
    ["_runtime"],
    ["_workers"],
    ["linalg", "grid", "_levels"],
    ["circuits"],
    ["pauli", "cubature"],
    ["train"],
    ["decomposition"],
    ["problems"],
    ["elements", "sweeps", "imaginary_time", "plot"],
    ["functions"],
    ["equations"],
    ["results"],
    ["algorithms"],
    ["solvers"],
    ["io"],
    ["__init__"],
    ["cli"],
    ["__main__"],
]
HEIGHT = {part: height for height, layer in enumerate(LAYERS) for part in layer}
# The standard library's own, which have an underscore but are public.
STANDARD = {"_replace", "_getframe", "_exit"}


def modules():
    paths = {path.relative_to(PACKAGE).with_suffix(""): path for path in PACKAGE.rglob("*.py")}
    return {".".join(name.parts): path.read_text(encoding="utf-8") for name, path in paths.items()}


def imports(source, known):
    """The package's modules that this one imports, anywhere in its text."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "imports are absolute"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for package, *parts in ((prefix + alias.name).split(".") for alias in node.names):
                if package == "paulitrain":
                    whole = ".".join(parts)
                    yield whole if whole in known else ".".join(parts[:-1]) or "__init__"


def part_of(module):
    return next(part for part in HEIGHT if f"{module}.".startswith(f"{part}."))


def wrong_way(sources):
    known = {*sources, "_core"}
    graph = {name: set(imports(source, known)) for name, source in sources.items()}
    graphlib.TopologicalSorter(graph).prepare()
    edges = ((name, used) for name in graph for used in graph[name])
    return [
        (name, used)
        for name, used in edges
        if part_of(name) != part_of(used) and HEIGHT[part_of(used)] >= HEIGHT[part_of(name)]
    ]


def foreign_privates(source):
    """Names with an underscore that are imported, or used on an object but not defined here."""
    nodes = list(ast.walk(ast.parse(source)))
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    own = [node for node in attributes if getattr(node.value, "id", "") in ("self", "cls")]
    defined = {node.attr for node in own if isinstance(node.ctx, ast.Store)}
    for kind in (node for node in nodes if isinstance(node, ast.ClassDef)):
        defined |= {getattr(item, "name", None) for item in kind.body}
        defined |= {item.target.id for item in kind.body if isinstance(item, ast.AnnAssign)}
    used = {node.attr for node in attributes if node not in own} - defined - STANDARD
    used |= {node.name for node in nodes if isinstance(node, ast.alias)} - {"_core", "_startup"}
    return sorted(name for name in used if name.startswith("_") and not name.endswith("__"))


def test_imports_run_one_way():
    assert wrong_way(modules()) == []


def test_private_members_stay_in_their_module():
    found = {name: foreign_privates(source) for name, source in modules().items()}
    assert {name: names for name, names in found.items() if names} == {}


def test_the_checks_notice_a_fault():
    sideways = {"sweeps.a": "def f():\n    from paulitrain.elements.b import c"}
    assert wrong_way(sideways) == [("sweeps.a", "elements.b")]
    with pytest.raises(graphlib.CycleError):
        wrong_way({"io.a": "import paulitrain.io.b", "io.b": "from paulitrain.io import a"})
    assert foreign_privates("from a import _b\ntrain._bound = self._c") == ["_b", "_bound"]
