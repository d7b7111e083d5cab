"""The catalogue: functions that return a `Game`. Each runs as it is, with no data file.

Each is one file, written with the public interface alone. Saved games name the classes in these
files, so neither may be renamed.
"""

from torchrisk.games.capacity import capacity as capacity
from torchrisk.games.charging import charging as charging
from torchrisk.games.cournot import cournot as cournot
from torchrisk.games.kelly import kelly as kelly
from torchrisk.games.line_of_equilibria import line_of_equilibria as line_of_equilibria
from torchrisk.games.matrix import matrix as matrix
from torchrisk.games.nodal_market import nodal_market as nodal_market
from torchrisk.games.portfolio import portfolio as portfolio
from torchrisk.games.power_market import power_market as power_market
from torchrisk.games.river_basin import river_basin as river_basin
from torchrisk.games.routing import routing as routing
from torchrisk.games.wind import wind as wind

__all__ = sorted(name for name, value in globals().items() if callable(value))
