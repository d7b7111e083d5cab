"""Nash equilibria of risk-averse games in PyTorch.

The public names are listed in `__init__.pyi`, where editors and type checkers find them too. Each
is imported on first use, so that `torchrisk --help` answers without loading torch.
"""

import ast as _ast
from importlib import import_module as _import_module
from pathlib import Path as _Path

from torchrisk import pickles as _pickles

_HOMES = {
    alias.name: statement.module
    for statement in _ast.parse(_Path(__file__).with_suffix(".pyi").read_bytes()).body
    for alias in statement.names
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> object:
    home = _HOMES.get(name) or _pickles.RESULTS.get(name)
    if home is None:
        raise AttributeError(f"module 'torchrisk' has no attribute {name!r}")
    if home == __name__:
        return _import_module(f"{home}.{name}")
    globals()[name] = getattr(_import_module(home), name)
    return globals()[name]


def __dir__() -> list[str]:
    return list(__all__)
