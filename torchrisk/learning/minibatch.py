"""Training as PyTorch does it: a fresh batch, the tail loss, a step, the projection."""

from dataclasses import KW_ONLY, dataclass

from torchrisk.domains.normal_map import first_normal_state, projected_move
from torchrisk.engine import Engine, Estimate
from torchrisk.errors import TorchriskError, whole_number
from torchrisk.learning.algorithm import Algorithm, Context
from torchrisk.learning.batch_steps import RECENCY, BatchSteps
from torchrisk.learning.optimizers import Factory, Optimizers, from_text
from torchrisk.learning.reservoir import SAMPLE_KEYS, SIZE, Reservoir
from torchrisk.learning.state import State, part, prefixed
from torchrisk.learning.steps import average
from torchrisk.tensors import is_finite
from torchrisk.terminal import warn


def _needs_reservoir(engine: Engine) -> bool:
    """Whether one batch alone would bias some agent's built-in measure."""
    return engine.has_tails or engine.has_composites


@dataclass(frozen=True)
class Minibatch(Algorithm):
    """Each episode draws `samples` fresh rows, and takes one projected step on their tail loss.

    `optimizer` maps a list of parameters to any `torch.optim` optimizer, or to one and its
    scheduler, which is stepped after each episode. It may also be text, such as "Adam(lr=0.01)".
    The answer is then the last action. By default the step adapts by itself, and the answer is an
    average of the later actions.

    The VaR is carried from batch to batch, since that of one small batch would bias the gradient.
    For the other built-in measures, the recent costs are.
    """

    name = "minibatch"
    averaging = RECENCY + 1
    block = 4096  # seeding takes as long as drawing this many
    _step_keys = (*BatchSteps.KEYS, "projection/normal", "projection/moves", "projection/gradients")
    _sample_keys = SAMPLE_KEYS

    optimizer: Factory | str | None = None
    _: KW_ONLY
    samples: int = 256

    def __post_init__(self) -> None:
        whole_number("samples", self.samples)
        if isinstance(self.optimizer, str):
            from_text(self.optimizer)
        elif not (self.optimizer is None or callable(self.optimizer)):
            raise TorchriskError(
                "optimizer must be a function that makes one, since each trial has parameters of "
                "its own: write lambda parameters: torch.optim.Adam(parameters, lr=0.01); got "
                f"{type(self.optimizer).__name__}"
            )

    @property
    def _reservoir(self) -> Reservoir:
        return Reservoir(self.samples, offered=min(self.samples, SIZE))

    def rows_held(self, episodes: int) -> int:
        return self._reservoir.size + self.samples

    def init(self, context: Context) -> State:
        engine, x = context.engine, context.start()
        state = self._reservoir.init(context) if _needs_reservoir(engine) else {}
        state["risk"] = x.new_zeros(len(x), engine.layout.count)
        if self.optimizer is None:
            context.cache["steps"] = BatchSteps(engine, context.rules)
            return state | context.cache["steps"].init(x)
        optimizers = self._optimizers(context, {"x": x}, 0)
        if optimizers.weight_decay:
            warn(
                f"The optimizer's weight_decay of {optimizers.weight_decay:g} pulls the actions "
                "toward 0, so they will rest away from the equilibrium. Give it weight_decay=0 "
                "unless that is meant."
            )
        is_clamped = engine.region.bounds is not None and optimizers.is_entrywise
        normal = {} if is_clamped else first_normal_state(x)
        return state | {"x": x} | prefixed("projection", normal)

    def require_episodes(self, context: Context, episodes: int) -> None:
        if self.optimizer is not None:
            context.cache["optimizers"].require_episodes(episodes)

    def step(self, context: Context, state: State, t: int) -> tuple[State, Estimate]:
        state, estimate = self._estimate(context, state, t)
        state = state | {"risk": average(state["risk"], estimate.risk, t, RECENCY)}
        if self.optimizer is None:
            state = context.cache["steps"].step(state, estimate.gradient, t)
        elif is_finite(estimate.gradient):  # if it is not, the player says whose it is
            state |= self._optimizer_step(context, state, estimate, t)
        return state, estimate._replace(risk=state["risk"])

    def _estimate(self, context: Context, state: State, t: int) -> tuple[State, Estimate]:
        if not _needs_reservoir(context.engine):
            batch = context.history.rows((t - 1) * self.samples, t * self.samples)
            return state, context.estimate(state, batch)
        if self._reservoir.is_filling(t):
            return self._reservoir.fill(context, state, t)
        return self._reservoir.observe(context, state, t, corrected=True)[:2]

    def _optimizers(self, context: Context, state: State, episode: int) -> Optimizers:
        """As they were after that episode."""
        if context.cache.get("optimizers' episode") != episode:
            given = self.optimizer
            factory = from_text(given) if isinstance(given, str) else given
            assert factory is not None
            engine = context.engine
            optimizers = Optimizers(factory, engine, state["x"], context.seed, context.trials)
            if episode:
                optimizers.load(part("optimizer", state))
            context.cache |= {"optimizers": optimizers, "optimizers' episode": episode}
        return context.cache["optimizers"]

    def _optimizer_step(self, context: Context, state: State, estimate: Estimate, t: int) -> State:
        x, projection, gradient = state["x"], part("projection", state), estimate.gradient
        optimizers = self._optimizers(context, state, t - 1)
        optimizers.require_episodes(t)
        context.cache["optimizers' episode"] = t
        given = gradient + projection["normal"] if projection else gradient
        moved = optimizers.step(x, given, estimate.risk, t)
        if not is_finite(moved):
            raise TorchriskError("the optimizer's step is NaN or infinite; try a smaller lr")
        region, is_entrywise = context.engine.region, optimizers.is_entrywise or not projection
        x, projection = projected_move(region, projection, x, moved, gradient, is_entrywise)
        return {"x": x} | prefixed("projection", projection)

    def completed(self, context: Context, state: State, episode: int) -> State | None:
        if self.optimizer is None or not episode:
            return state
        if context.cache["optimizers' episode"] != episode:
            return None
        return state | prefixed("optimizer", context.cache["optimizers"].state())
