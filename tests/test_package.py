import ast
import functools
import graphlib
import re

import torchrisk as tr
from tests.helpers import ROOT
from torchrisk import engine

LAYERS = [
    "version",
    "pickles",
    "errors",
    "memory",
    "modes",
    "terminal",
    "tensors",
    "labels",
    "row_index",
    "actions",
    "noise",
    "risk",
    "domains",
    "optim",
]
LAYERS += [
    "model",
    "engine",
    "display",
    "learning",
    "solving",
    "theory",
    "tables",
    "runs",
    "games",
    "cli",
]
LAYERS += ["__init__", "__main__"]
SOURCES = {
    path: path.relative_to(ROOT / "torchrisk").parts[0].removesuffix(".py")
    for path in (ROOT / "torchrisk").rglob("*.py")
}


@functools.cache
def imports(path):
    nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
    return [f"{n.module}.{a.name}" for n in nodes if isinstance(n, ast.ImportFrom) for a in n.names]


def test_imports_point_one_way():
    for path, layer in SOURCES.items():
        for name in imports(path):
            if name.startswith("torchrisk."):
                assert LAYERS.index(name.split(".")[1]) <= LAYERS.index(layer), path


def test_no_modules_import_each_other_in_a_circle():
    modules = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in SOURCES
    }
    needs = {
        module: {name if name in modules else name.rpartition(".")[0] for name in imports(path)}
        for module, path in modules.items()
    }
    order = list(graphlib.TopologicalSorter(needs).static_order())  # raises on a circle
    assert order.index("torchrisk.learning.summary") < order.index("torchrisk.learning.run")


def test_the_engine_has_one_door():
    for path in (path for path, layer in SOURCES.items() if layer != "engine"):
        for name in imports(path):
            assert not name.startswith("torchrisk.engine.") or name.split(".")[2] in engine.__all__
            assert not (name.startswith("torch.") and "._" in name), path
        assert not re.search(r"\.(_?groups(?!\()|stand_in)\b", path.read_text(encoding="utf-8")), (
            path
        )


def test_every_public_name_is_documented():
    reference = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    for module in (tr, tr.games, tr.theory):
        for name in set(module.__all__) - {"__version__"}:
            assert getattr(module, name).__doc__
            assert f"`{name}" in reference
