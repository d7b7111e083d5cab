"""The catalogue: functions that return a `Game`. Each runs as it is, with no data file."""

from torchrisk.front.catalogue.cournot import cournot
from torchrisk.front.catalogue.kelly import kelly
from torchrisk.front.catalogue.line import line_of_equilibria
from torchrisk.front.catalogue.portfolio import portfolio
from torchrisk.front.catalogue.river_basin import river_basin
from torchrisk.front.catalogue.wind import wind

__all__ = ["cournot", "kelly", "line_of_equilibria", "portfolio", "river_basin", "wind"]
