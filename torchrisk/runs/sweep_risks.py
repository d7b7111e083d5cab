"""The keys of a sweep's grid that change the agents' risk measures."""

import copy
from collections.abc import Mapping
from typing import Any

from torchrisk.errors import TorchriskError, about, positive_number
from torchrisk.model.game import Game
from torchrisk.model.paths import Path, replaced
from torchrisk.model.population import Population, template
from torchrisk.risk.base import RiskMeasure, is_built_in, numbers_in
from torchrisk.risk.cvar import check_alpha

#: Each is a key by itself, for all agents, or is followed by a dot and one agent's name.
KEYS = "risk", "alpha", "theta"


def is_reserved(key: str) -> bool:
    """Whether it goes to the measures even if the game's function takes any keyword."""
    kind, _, name = key.partition(".")
    return kind == "alpha" or (kind in KEYS and bool(name))


def _paths(risk: RiskMeasure, key: str) -> list[Path]:
    """What the key names in a measure."""
    if key == "risk":
        return [()]
    if not is_built_in(risk):
        return [(key,)] if hasattr(risk, key) else []
    numbers = {path: value for path, value in numbers_in(risk).items() if path[-1] == key}
    if len({float(value) for value in numbers.values()}) > 1:
        raise TorchriskError(
            f"its measure has several values of {key}; sweep 'risk' over whole measures instead"
        )
    return list(numbers)


def _checked(key: str, value: Any) -> Any:
    if key != "risk":
        return check_alpha(value) if key == "alpha" else positive_number(key, value)
    if not isinstance(value, RiskMeasure):
        raise TorchriskError(f"a value of 'risk' must be a RiskMeasure, got {value!r:.60}")
    return value


def with_risks(game: Game, settings: Mapping[str, Any]) -> Game:
    """A copy of the game, in which only the risk measures are new. A market keeps its own."""
    agents = dict(game.items())
    for text in sorted(settings, key=lambda text: (not text.startswith("risk"), text)):
        key, _, name = text.partition(".")
        names = [name] if name else list(game)
        players = [n for n in names if n in game and not template(game[n])._is_market]
        has_changed = False
        for player in players:
            with about(player):
                entry, value = agents[player], _checked(key, settings[text])
                paths = [("risk", *path) for path in _paths(template(entry).risk, key)]
            agents[player], has_changed = _changed(entry, paths, value), has_changed or bool(paths)
        if not has_changed:
            what = "a risk measure" if key == "risk" else f"{'an' if key == 'alpha' else 'a'} {key}"
            whose = (
                f"agent {name!r}: the game has no such agent" if name else "the game has no agent"
            )
            raise TorchriskError(f"{whose} with {what}")
    options = {name: getattr(game, name) for name in ("equalities", "common_noise", "graph")}
    return Game(agents, game.constraints, **options)


def _changed(entry: Any, paths: list[Path], value: Any) -> Any:
    changes, risk = dict.fromkeys(paths, value), template(entry).risk
    if paths and not (is_built_in(risk) or isinstance(value, RiskMeasure)):
        changes = {("risk",): (risk := copy.deepcopy(risk))}
        setattr(risk, paths[0][-1], value)  # which may be a property of the user's class
    if not isinstance(entry, Population):
        return replaced(entry, changes)
    starts = tuple(f"{'.'.join(path)}." for path in paths)
    vary = {key: v for key, v in entry.vary.items() if not f"{key}.".startswith(starts)}
    return replaced(
        entry, {("agent", *path): new for path, new in changes.items()} | {("vary",): vary}
    )
