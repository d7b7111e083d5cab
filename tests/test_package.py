import ast

import torchrisk as tr
from tests.helpers import ROOT

LAYERS = ["parts", "model", "methods", "records", "front"]


def test_imports_point_one_way():
    for rank, layer in enumerate(LAYERS):
        for path in (ROOT / "torchrisk" / layer).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                if isinstance(node, ast.ImportFrom) and node.module.startswith("torchrisk."):
                    assert node.module.split(".")[1] not in LAYERS[rank + 1 :], path


def test_every_public_name_is_documented():
    reference = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    for module in (tr, tr.games, tr.theory):
        for name in set(module.__all__) - {"__version__"}:
            assert getattr(module, name).__doc__
            assert f"`{name}" in reference
