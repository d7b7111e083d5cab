"""The paper's step size and bounds, and the regret of a run."""

from torchrisk.methods.bounds import bias_bound, error_bound, step_size, var_bound
from torchrisk.methods.regret import regret

__all__ = ["bias_bound", "error_bound", "regret", "step_size", "var_bound"]
