"""The paper's step size and bounds, and the regret of a run."""

from torchrisk.theory.bounds import bias_bound as bias_bound
from torchrisk.theory.bounds import error_bound as error_bound
from torchrisk.theory.bounds import step_size as step_size
from torchrisk.theory.bounds import var_bound as var_bound
from torchrisk.theory.regret import regret as regret

__all__ = sorted(name for name, value in globals().items() if callable(value))
