"""Fast evaluation of costs and their derivatives. The names here are its only door.

Behind it, agents are grouped to share calls, and a learner's step is traced and replayed. This is
the only package that touches PyTorch's private interfaces.
"""

from torchrisk.engine.attaching import attached_sample
from torchrisk.engine.costs import Costs, Estimate
from torchrisk.engine.derivatives import jacobian_rows, pull_back, pull_backs
from torchrisk.engine.drawing import HELD_A_ROW, fixed_sample, given_sample
from torchrisk.engine.engine import Engine
from torchrisk.engine.graphs import Evaluation
from torchrisk.engine.grouping import Role
from torchrisk.engine.history import Drawn, History, Transformed
from torchrisk.engine.lowering import COPIES
from torchrisk.engine.mapping import MapOrLoop
from torchrisk.engine.over_rows import EngineOverRows
from torchrisk.engine.resampling import hold_out, replicate
from torchrisk.engine.row_limits import RowLimits
from torchrisk.engine.rows import JointScenarios, table_of
from torchrisk.engine.rules import Rules
from torchrisk.engine.sample import GroupSample, Sample, rows_in_proportion
from torchrisk.engine.shared import equality_rows, probed, require_affine, shared_values
from torchrisk.engine.tape import OWN_BACKWARD, Operation, Tape, Unreadable, View, record

__all__ = [
    "COPIES",
    "HELD_A_ROW",
    "OWN_BACKWARD",
    "Costs",
    "Drawn",
    "Engine",
    "EngineOverRows",
    "Estimate",
    "Evaluation",
    "GroupSample",
    "History",
    "JointScenarios",
    "MapOrLoop",
    "Operation",
    "Role",
    "RowLimits",
    "Rules",
    "Sample",
    "Tape",
    "Transformed",
    "Unreadable",
    "View",
    "attached_sample",
    "equality_rows",
    "fixed_sample",
    "given_sample",
    "hold_out",
    "jacobian_rows",
    "probed",
    "pull_back",
    "pull_backs",
    "record",
    "replicate",
    "require_affine",
    "rows_in_proportion",
    "shared_values",
    "table_of",
]
