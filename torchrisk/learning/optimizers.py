"""A user's `torch.optim` optimizer and scheduler, run for many independent trials."""

import ast
import json
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn, optim
from torch.optim.lr_scheduler import LRScheduler, OneCycleLR, ReduceLROnPlateau

from torchrisk.engine import Engine
from torchrisk.errors import TorchriskError
from torchrisk.learning.state import State
from torchrisk.noise.seeds import private_randomness, seed_globally, seed_of
from torchrisk.optim import ENTRYWISE, require_one_gradient

#: From a list of parameters to an optimizer, or to one and its scheduler.
Factory = Callable[[list[nn.Parameter]], Any]
#: These start with a state, or keep one for each parameter, so each trial needs its own.
_FOR_ONE_TRIAL = (optim.ASGD, optim.Adagrad)
_EXAMPLE = "such as lambda parameters: torch.optim.Adam(parameters, lr=0.01)"


def from_text(text: str) -> Factory:
    """From text such as `Adam(lr=0.01), StepLR(step_size=500)`. Its arguments are only literals."""

    def maker(node: ast.expr, module: Any, base: type) -> Callable[[Any], Any]:
        call = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
        kinds = {k.lower(): v for k, v in vars(module).items() if isinstance(v, type)}
        kind = kinds.get(name := ast.unparse(call.func).lower(), type(None))
        if not issubclass(kind, base):
            raise ValueError(f"{module.__name__} has no {base.__name__} named {name!r}")
        args = [ast.literal_eval(value) for value in call.args]
        kwargs = {str(word.arg): ast.literal_eval(word.value) for word in call.keywords}
        return lambda first: kind(first, *args, **kwargs)  # type: ignore[call-arg]

    try:
        tree = ast.parse(text.strip(), mode="eval").body
        first, *rest = tree.elts if isinstance(tree, ast.Tuple) else [tree]
        make = maker(first, optim, optim.Optimizer)
        schedulers = [maker(node, optim.lr_scheduler, LRScheduler) for node in rest]
    except (SyntaxError, ValueError, TypeError) as error:
        raise TorchriskError(
            f'the optimizer {text!r} is not of the form "Adam(lr=0.01)": {error}'
        ) from None

    def factory(parameters: list[nn.Parameter]) -> Any:
        try:
            optimizer = make(parameters)
            return optimizer, *(scheduler(optimizer) for scheduler in schedulers)
        except (TypeError, ValueError) as error:
            raise TorchriskError(f"the optimizer {text!r} cannot be made: {error}") from None

    return factory


class _Runner(NamedTuple):
    """One optimizer. Each of its parameters holds some columns of some trials' actions."""

    optimizer: optim.Optimizer
    scheduler: Any
    trials: slice
    parameters: list[tuple[Tensor, slice | Tensor]]


def _can_serve_all_trials(runner: _Runner) -> bool:
    """In one tensor. A hook, such as one that clips the gradient, must see one trial alone."""
    optimizer = runner.optimizer
    if type(optimizer) not in ENTRYWISE or isinstance(optimizer, _FOR_ONE_TRIAL):
        return False
    has_hooks = optimizer._optimizer_step_pre_hooks or optimizer._optimizer_step_post_hooks
    return not (has_hooks or optimizer.state or isinstance(runner.scheduler, ReduceLROnPlateau))


class Optimizers:
    """The factory gets the parameters of its agents, in the game's order and in their shapes.

    Any random numbers that they draw depend on the `seed`, the number in `trials` and the episode.
    """

    def __init__(
        self, factory: Factory, engine: Engine, x: Tensor, seed: int, trials: Sequence[int]
    ) -> None:
        self._factory, self._layout, self._seed, self._trials = factory, engine.layout, seed, trials
        self._is_mine = engine.agent_mask()[engine.region.owner]
        first = self._runner(x, 0)
        self._is_shared = _can_serve_all_trials(first)
        self.is_entrywise = isinstance(first.optimizer, ENTRYWISE)
        self.weight_decay = max(g.get("weight_decay", 0) for g in first.optimizer.param_groups)
        if self._is_shared:
            self._runners = [_for_all_trials(first, x)]
        else:
            self._runners = [first, *(self._runner(x, trial) for trial in range(1, len(x)))]

    @contextmanager
    def _seeded(self, trial: int, episode: int) -> Iterator[None]:
        with private_randomness():
            seed_globally(seed_of(self._seed, self._trials[trial], "optimizer", episode))
            yield

    def require_episodes(self, episodes: int) -> None:
        scheduler = self._runners[0].scheduler
        if isinstance(scheduler, OneCycleLR) and scheduler.total_steps < episodes:
            raise TorchriskError(
                f"OneCycleLR has {scheduler.total_steps} steps, and is stepped once in each of "
                f"{episodes} episodes; give it total_steps={episodes}"
            )

    def _runner(self, x: Tensor, trial: int) -> _Runner:
        parameters, start = list[tuple[Any, Any]](), 0
        for shape in self._layout.tensor_shapes():
            columns = slice(start, start + math.prod(shape))
            start = columns.stop
            if self._is_mine[columns.start]:
                parameters.append((nn.Parameter(x[trial, columns].reshape(shape).clone()), columns))
        with self._seeded(trial, 0):
            made = self._factory([parameter for parameter, _ in parameters])
        optimizer, *schedulers = made if isinstance(made, tuple | list) and made else [made]
        if not isinstance(optimizer, optim.Optimizer) or len(schedulers) > 1:
            raise TorchriskError(
                "optimizer must return an optimizer, or an optimizer and its scheduler, "
                f"{_EXAMPLE}; it returned {made!r:.80}"
            )
        require_one_gradient(optimizer)
        if isinstance(optimizer, optim.SparseAdam):
            raise TorchriskError("SparseAdam needs sparse gradients, and these are dense; use Adam")
        if any(group.get("maximize") for group in optimizer.param_groups):
            raise TorchriskError("agents minimise their risks, so leave out maximize=True")
        held = {id(p) for group in optimizer.param_groups for p in group["params"]}
        if held != {id(parameter) for parameter, _ in parameters}:
            raise TorchriskError(
                f"the optimizer must hold just the parameters that it is given, {_EXAMPLE}. To "
                "keep one of a module's fixed, call requires_grad_(False) on it"
            )
        scheduler = schedulers[0] if schedulers else None
        if schedulers and getattr(scheduler, "optimizer", None) is not optimizer:
            raise TorchriskError("the second result must be a scheduler of the optimizer before it")
        return _Runner(optimizer, scheduler, slice(trial, trial + 1), parameters)

    def step(self, x: Tensor, gradient: Tensor, risk: Tensor, t: int) -> Tensor:
        """Where the optimizers move from `x` in episode t, `[trials, D]`.

        `ReduceLROnPlateau` watches the sum of the agents' risks.
        """
        moved = x.clone()
        for optimizer, scheduler, trials, parameters in self._runners:
            for parameter, columns in parameters:
                parameter.detach().copy_(x[trials, columns].view_as(parameter))
                parameter.grad = gradient[trials, columns].reshape(parameter.shape).clone()
            with nullcontext() if self._is_shared else self._seeded(trials.start, t):
                optimizer.step()
            if isinstance(scheduler, ReduceLROnPlateau):
                if scheduler.threshold_mode == "rel":  # PyTorch's rule is for a positive loss
                    scheduler.threshold = math.copysign(scheduler.threshold, scheduler.best)
                scheduler.step(float(risk[trials].sum()))
            elif scheduler is not None:
                scheduler.step()
            for parameter, columns in parameters:
                moved[trials, columns] = parameter.detach().view(trials.stop - trials.start, -1)
        return moved

    def state(self) -> State:
        """A copy of every number in the state dicts, under its path there."""
        rows: dict[str, list[Tensor]] = {}
        for runner in self._runners:
            count = runner.trials.stop - runner.trials.start
            for path, value in _numbers(_state_dicts(runner)):
                if isinstance(value, Tensor):
                    tensor = value.detach()
                else:
                    tensor = torch.tensor(float(value), dtype=torch.float64, device="cpu")
                if not (self._is_shared and path[1] == "state" and tensor.ndim):
                    tensor = tensor.expand(count, *tensor.shape)
                rows.setdefault(json.dumps([_kind_of(value), *path]), []).append(tensor)
        return {key: torch.cat(tensors) for key, tensors in rows.items()}

    def load(self, state: State) -> None:
        """Set those numbers. All else is as the factory made it."""
        for runner in self._runners:
            dicts = _state_dicts(runner)
            for key, rows in state.items():
                kind, *path = json.loads(key)
                if path[0] not in dicts:
                    raise TorchriskError(
                        f"the run began with {path[0]}, and the learner now has {', '.join(dicts)}"
                    )
                is_by_trial = self._is_shared and path[1] == "state" and rows.ndim > 1
                value = (rows if is_by_trial else rows[runner.trials.start]).clone()
                if isinstance(kind, str):
                    _put(dicts, path, np.dtype(kind).type(value.item()))
                else:
                    _put(dicts, path, value if kind else value.item())
            for part, content in zip(runner[:2], dicts.values(), strict=False):
                part.load_state_dict(content)
            # That casts every tensor to its parameter's dtype, which would change NAdam's digits.
            optimizer, saved = runner.optimizer, next(iter(dicts.values()))["state"]
            for k, p in enumerate(p for group in optimizer.param_groups for p in group["params"]):
                for name, value in saved.get(k, {}).items():
                    if isinstance(value, Tensor):
                        optimizer.state[p][name] = value.to(optimizer.state[p][name].device)


def _for_all_trials(runner: _Runner, x: Tensor) -> _Runner:
    """Each group gets one parameter `[trials, entries]` in place of its own."""
    entries, parameters = torch.arange(x.shape[1], device=x.device), []
    spans = {id(parameter): columns for parameter, columns in runner.parameters}
    for group in (group for group in runner.optimizer.param_groups if group["params"]):
        columns: Any = torch.cat([entries[spans[id(p)]] for p in group["params"]])
        columns = slice(None) if torch.equal(columns, entries) else columns
        group["params"] = [nn.Parameter(x[:, columns].clone())]
        parameters.append((group["params"][0], columns))
    return runner._replace(trials=slice(0, len(x)), parameters=parameters)


def _state_dicts(runner: _Runner) -> dict[str, Any]:
    return {type(part).__name__: part.state_dict() for part in runner[:2] if part is not None}


def _numbers(value: Any, path: tuple = ()) -> Iterator[tuple[tuple, Any]]:
    """In a path, a place in a list or a tuple is written as a list of one number."""
    if isinstance(value, Tensor | int | float | np.number):
        yield path, value
    elif isinstance(value, dict):
        for key, item in value.items():
            if key != "params" and isinstance(key, str | int):
                yield from _numbers(item, (*path, key))
    elif isinstance(value, list | tuple):
        for k, item in enumerate(value):
            yield from _numbers(item, (*path, [k]))


def _kind_of(value: Any) -> bool | str:
    """True for a tensor and False for a Python number. A NumPy number rounds in its own dtype, so
    for that it is the dtype's name.
    """
    if isinstance(value, Tensor):
        return True
    return False if isinstance(value, int | float) else value.dtype.name


def _put(container: Any, path: Sequence[Any], value: Any) -> Any:
    """The container with the value at this path. What is missing on the way is made."""
    if not path:
        if isinstance(value, Tensor | np.number):
            return value
        if isinstance(container, bool):
            return bool(value)
        return int(value) if value.is_integer() and not isinstance(container, float) else value
    if isinstance(path[0], list):
        items, k = list(container or ()), path[0][0]
        items += [None] * (k + 1 - len(items))
        items[k] = _put(items[k], path[1:], value)
        return tuple(items) if isinstance(container, tuple) else items
    container = {} if container is None else container
    container[path[0]] = _put(container.get(path[0]), path[1:], value)
    return container
