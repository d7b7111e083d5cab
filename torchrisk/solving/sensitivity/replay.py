"""Running a tape again in autograd's graph, with other results for some of its steps."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchrisk.engine import Operation, Tape, View

#: From a step whose arguments are tensors to its result, or to None if it should run as recorded.
Override = Callable[[Operation], Tensor | None]


def replay(tape: Tape, inputs: Sequence[Tensor], override: Override) -> list[Tensor]:
    """Its outputs at these flat inputs. As in the reading, the indices of a sort are left out."""
    buffers = dict(enumerate(inputs))

    def tensors(value: Any) -> Any:
        if isinstance(value, View):
            return _viewed(buffers[value.buffer], value)
        return [tensors(item) for item in value] if isinstance(value, list) else value

    for step in (step for step in tape.steps if not step.place):
        kwargs = {name: tensors(value) for name, value in step.kwargs.items()}
        call = step._replace(args=tensors(list(step.args)), kwargs=kwargs)
        result = override(call)
        result = _run(call, inputs[0].device) if result is None else result
        base = buffers[step.base] if isinstance(step.base, int) else step.base
        buffers[step.result.buffer] = _stored(result, step, base)
    return [tensors(output) for output in tape.outputs]


def _run(step: Operation, device: torch.device) -> Tensor:
    if step.name == "clone":  # which also stands for filling with a number
        return torch.as_tensor(step.args[0], dtype=step.result.dtype, device=device)
    result = getattr(torch.ops.aten, step.name)(*step.args, **step.kwargs)
    return result if isinstance(result, Tensor) else result[0]


def _is_in_order(view: View, length: int) -> bool:
    """Whether it is all of a buffer of this length, with the last dimension running fastest."""
    layout = torch.empty_strided(view.shape, view.stride, device="meta")
    return layout.is_contiguous() and layout.numel() == length


def _viewed(buffer: Tensor, view: View) -> Tensor:
    if _is_in_order(view, len(buffer)):
        return buffer.view(view.shape)
    return buffer.as_strided(view.shape, view.stride, int(buffer.storage_offset()) + view.offset)


def _stored(result: Tensor, step: Operation, base: Tensor | None) -> Tensor:
    """The step's buffer."""
    view = step.result
    flat = result.to(view.dtype).expand(view.shape).contiguous().view(-1)
    if _is_in_order(view, step.length):
        return flat
    places = _viewed(torch.arange(step.length, device=flat.device), view).flatten()
    return (flat.new_zeros(step.length) if base is None else base).index_put((places,), flat)
