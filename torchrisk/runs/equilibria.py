"""Looking for all equilibria of a game, with a folder for them if one is wanted."""

from typing import Any

from torchrisk.memory import explained_shortage
from torchrisk.model.game import Game
from torchrisk.runs import folder as folders
from torchrisk.runs.solution_folder import SolutionFolder
from torchrisk.runs.storage import write
from torchrisk.solving.report.comparison import Equilibria
from torchrisk.solving.solve import all_equilibria


def equilibria(
    game: Game,
    *,
    starts: int = 16,
    seed: int = 0,
    tol: float = 1e-6,
    samples: int | None = None,
    time_limit: float | None = None,
    logdir: folders.Place | None = None,
    progress: bool | None = None,
    verbose: bool = False,
    batched: bool = True,
    dtype: Any = None,
    device: Any = None,
    episode: int | None = None,
) -> Equilibria:
    """The distinct certified solutions that a search from many `starts` finds, as a list.

    The first start is the game's own. The others have random actions, and random risk weights for
    each agent. It then looks between the equilibria that it has, where unstable ones lie. There
    may be more than it finds; and where the equilibria form a line, each start may find another.

    `seed` fixes the starts and the sample. The other arguments are those of `solve`, and
    `time_limit` is for all starts together. `logdir` gets a folder for each solution, and the
    picture of how they differ, which `print` and `plot()` also show.
    """
    settings: dict[str, Any] = {"starts": starts, "tol": tol, "samples": samples, "seed": seed}
    settings |= {"time_limit": time_limit, "batched": batched, "dtype": dtype, "device": device}
    settings |= {} if episode is None else {"episode": episode}
    with explained_shortage("use fewer samples"):
        found = all_equilibria(game, progress, verbose, **settings)
    if logdir is not None and found:
        from torchrisk.display.figures import png

        place = folders.claim(logdir)
        for k, solution in enumerate(found):
            folder = SolutionFolder(place / f"equilibrium-{k}", settings)
            folder.hear(solution._worst_gap)
            folder.finish(solution)
        write(place / folders.EQUILIBRIA_PICTURE, png(found.plot()))
    return found
