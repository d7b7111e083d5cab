"""Decision rules: modules whose trainable parameters are an action."""

import inspect
from collections import OrderedDict
from collections.abc import Mapping
from types import FunctionType, MethodType
from typing import Any

import torch
from torch import Tensor, nn

from torchrisk.actions.recourse import Recourse
from torchrisk.errors import TorchriskError

_DROPOUTS = (
    nn.Dropout,
    nn.Dropout1d,
    nn.Dropout2d,
    nn.Dropout3d,
    nn.AlphaDropout,
    nn.FeatureAlphaDropout,
)
_BATCH_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm)
_REGISTRIES = ("_parameters", "_buffers", "_modules")


def trainable(module: nn.Module) -> dict[str, nn.Parameter]:
    """The parameters that make up the action. Those that require no gradient stay as they are."""
    if isinstance(module, torch.jit.ScriptModule) or hasattr(module, "_orig_mod"):
        raise TorchriskError(
            "a scripted or compiled module cannot be an action, since it is called with other "
            "weights than its own; pass the plain nn.Module"
        )
    if any(isinstance(layer, Recourse) for layer in module.modules()):
        raise TorchriskError("a Recourse must be the action, or one of its parts in a dict")
    parameters = {name: p for name, p in module.named_parameters() if p.requires_grad}
    if not parameters:
        raise TorchriskError(
            f"the {type(module).__name__} has no parameter that requires a gradient, so there is "
            "nothing to decide"
        )
    for name, parameter in parameters.items():
        if nn.parameter.is_lazy(parameter):
            raise TorchriskError(f"the parameter {name} has no shape yet; call the module once")
        if not parameter.is_floating_point():
            raise TorchriskError(f"the parameter {name} must be real, got {parameter.dtype}")
    return parameters


def _captured(function: FunctionType) -> list[Any]:
    """The values in its closure."""
    return list(inspect.getclosurevars(function).nonlocals.values())


def require_pure(action: nn.Module) -> None:
    """Raise if a layer is random, or lets one sample's decision depend on the other samples."""
    own = {id(part) for part in (*action.modules(), *action.parameters())}
    for name, layer in action.named_modules():
        subject = f"the {type(layer).__name__} {name!r} in its action"
        for key, value in vars(layer).items():
            if isinstance(value, FunctionType) and own & set(map(id, _captured(value))):
                raise TorchriskError(
                    f"the function {key!r} of {subject} has captured the module, and so would "
                    "always use its first weights; make it a method"
                )
        if isinstance(layer, nn.Embedding | nn.EmbeddingBag) and layer.max_norm is not None:
            raise TorchriskError(
                f"{subject} has a max_norm, which rewrites its weights in each call; leave that "
                "out, and give the agent a domain"
            )
        if isinstance(layer, _BATCH_NORMS) and layer.running_mean is None:
            raise TorchriskError(
                f"{subject} keeps no running statistics, so each sample's decision would depend "
                "on the rest of the batch; use LayerNorm"
            )
        if isinstance(layer, _BATCH_NORMS) and layer.training:
            raise TorchriskError(
                f"{subject} is in training mode, where batch norm makes each sample's decision "
                "depend on the rest of the batch; call .eval() on it, or use LayerNorm"
            )
        if isinstance(layer, _DROPOUTS) and layer.training and layer.p > 0:
            raise TorchriskError(
                f"{subject} is in training mode, where dropout makes the decisions random, and "
                "that would count as risk; call .eval() on it"
            )


def with_parameters(module: nn.Module, values: Mapping[str, Tensor]) -> nn.Module:
    """A shallow copy that has these tensors as its parameters. The module itself is not touched.

    The copy's other floating tensors, and the inputs of its layers, take the dtype of `values`.
    """
    replaced: dict[int, Any] = {
        id(p): values[name] for name, p in module.named_parameters() if name in values
    }
    like = next(iter(values.values()))

    def cast(value: Any) -> Any:
        if not isinstance(value, Tensor):
            return value
        return value.to(like.device, like.dtype if value.is_floating_point() else None)

    def cast_inputs(_: nn.Module, inputs: tuple) -> tuple:
        return tuple(map(cast, inputs))

    def copied(value: Any) -> Any:
        """A layer or a parameter is replaced wherever it is kept, as in a plain list."""
        if id(value) in replaced:
            return replaced[id(value)]
        if type(value) in (list, tuple):
            return type(value)(map(copied, value))
        if type(value) is dict:
            return {key: copied(item) for key, item in value.items()}
        if type(value) is MethodType and id(value.__self__) in replaced:
            return MethodType(value.__func__, replaced[id(value.__self__)])
        return value

    layers = list(module.modules())
    replaced |= {id(layer): object.__new__(type(layer)) for layer in layers}
    for layer in layers:
        state = {k: cast(copied(v)) for k, v in vars(layer).items() if k not in _REGISTRIES}
        for key in _REGISTRIES:
            state[key] = {name: cast(copied(value)) for name, value in vars(layer)[key].items()}
        if layer._parameters or layer is module:
            state["_forward_pre_hooks"] = OrderedDict({-1: cast_inputs, **layer._forward_pre_hooks})
        state.pop("_compiled_call_impl", None)  # after `compile()`, it calls the original
        if isinstance(layer, nn.Embedding | nn.EmbeddingBag):
            state["sparse"] = False  # the gradient is the same
        vars(replaced[id(layer)]).update(state)
    return replaced[id(module)]
