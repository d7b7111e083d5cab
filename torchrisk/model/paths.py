"""Reading and replacing what a dotted path, such as "risk.alpha", names inside an agent."""

import copy
import inspect
from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor, nn
from torch.distributions import Distribution
from torch.nn.utils import parametrize

from torchrisk.domains.base import Builtin
from torchrisk.errors import TorchriskError

Path = tuple[str, ...]
_SHOWN = 12  # names that a message lists


def _names(holder: Any) -> list[str]:
    """What a path may name in it, for a message."""
    if isinstance(holder, Mapping):
        return list(map(str, holder))
    if isinstance(holder, Distribution):
        return list(holder.arg_constraints)
    names = list(getattr(holder, "__dict__", ()))
    if isinstance(holder, nn.Module):
        names += [*holder._parameters, *holder._buffers, *holder._modules]
    return [name for name in names if not name.startswith("_") and name != "training"]


def _child(holder: Any, key: str) -> Any:
    """Raises a `LookupError` or an `AttributeError` if there is none."""
    if isinstance(holder, list | tuple) and key.isdigit():
        return holder[int(key)]
    if isinstance(holder, Distribution) and key not in holder.arg_constraints:
        raise AttributeError(key)
    return holder[key] if isinstance(holder, Mapping) else getattr(holder, key)


def value_at(root: Any, path: Path) -> Any:
    holder = root
    for depth, key in enumerate(path):
        where = repr(".".join(path[:depth])) if depth else "the agent"
        is_computed = isinstance(inspect.getattr_static(type(holder), key, None), property)
        if is_computed and not isinstance(holder, Distribution):
            raise TorchriskError(
                f"vary names {'.'.join(path)!r}, and {key!r} is a property of {where}; vary the "
                "attributes that it is computed from"
            )
        try:
            holder = _child(holder, key)
        except (AttributeError, LookupError):
            names = _names(holder)[:_SHOWN]
            hint = f"; it has {names}" if names else ""
            raise TorchriskError(
                f"vary names {'.'.join(path)!r}, and {where} has no {key!r}{hint}"
            ) from None
    return holder


def below(values: Mapping[Path, Any], prefix: Sequence[str]) -> dict[Path, Any]:
    """Those whose paths begin with `prefix`, by the rest of their paths."""
    n = len(prefix)
    return {path[n:]: value for path, value in values.items() if path[:n] == tuple(prefix)}


def shallow_copy(value: Any) -> Any:
    """As `copy.copy`, which a module with a parametrization, such as `weight_norm`, refuses."""
    if not (isinstance(value, nn.Module) and parametrize.is_parametrized(value)):
        return copy.copy(value)
    twin = object.__new__(type(value))
    vars(twin).update(nn.Module.__getstate__(value))
    return twin


def replaced(holder: Any, values: Mapping[Path, Any]) -> Any:
    """A copy with these values, which are not checked. All else is shared with the original."""
    if () in values or not values:
        return values.get((), holder)
    keys = dict.fromkeys(path[0] for path in values)
    new = {key: replaced(_child(holder, key), below(values, [key])) for key in keys}
    if isinstance(holder, Distribution):
        return distribution_with(holder, new)
    if isinstance(holder, list | tuple):
        fields = getattr(holder, "_fields", [""] * len(holder))
        items = [new.get(str(k), new.get(fields[k], item)) for k, item in enumerate(holder)]
        return getattr(holder, "_make", type(holder))(items)
    if isinstance(holder, dict):
        return holder | new
    changed = shallow_copy(holder)
    tables = [vars(changed)]
    for table in ("_parameters", "_buffers", "_modules") if isinstance(holder, nn.Module) else ():
        tables.append(dict(tables[0][table]))
        tables[0][table] = tables[-1]
    for key, value in new.items():
        next((table for table in tables if key in table), tables[0])[key] = value
    if isinstance(holder, Builtin) and holder._given is not None:
        vars(changed)["_given"] = holder._given | new
    return changed


def _in_one_dtype(arguments: dict[str, Any]) -> dict[str, Any]:
    floats = {k: v for k, v in arguments.items() if isinstance(v, Tensor) and v.is_floating_point()}
    if len({value.dtype for value in floats.values()}) < 2:
        return arguments
    return arguments | {key: value.double() for key, value in floats.items()}


def distribution_with(noise: Distribution, new: Mapping[str, Any]) -> Distribution:
    """It is made anew, since a distribution derives other values from its parameters."""
    accepted = inspect.signature(type(noise)).parameters
    # Those that default to None are alternatives, such as `probs` and `logits`.
    either = [k for k in noise.arg_constraints if k in accepted and accepted[k].default is None]
    kept = [k for k in noise.arg_constraints if k in accepted and k not in either]
    kept += [] if set(either) & set(new) else [k for k in either if k in vars(noise)][:1]
    kept += [k for k in accepted if k not in (*noise.arg_constraints, "validate_args")]
    arguments = {key: getattr(noise, key) for key in kept if hasattr(noise, key)} | dict(new)
    if noise.event_shape:  # its products of matrices need one dtype
        arguments = _in_one_dtype(arguments)
    try:
        made = type(noise)(**arguments, validate_args=False)
    except TypeError:
        made = None
    # An argument that is kept under another name has fallen back to its default.
    numbers = {k: v for k, v in vars(noise).items() if type(v) in (int, float) and k not in new}
    if made is None or any(getattr(made, key, None) != value for key, value in numbers.items()):
        raise TorchriskError(
            f"the parameters of a {type(noise).__name__} cannot vary; draw standard noise, and "
            "shift and scale it in forward by attributes that vary"
        )
    return made
