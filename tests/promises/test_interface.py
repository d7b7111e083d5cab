"""A program written against a release keeps working."""

import json
from operator import attrgetter
from pathlib import Path

import torchrisk as tr
from tests.promises import interface

RELEASED = json.loads(Path(__file__).with_name("interface.json").read_text())


def test_every_released_name_and_flag_is_still_offered():
    offered = interface.names() | interface.flags()
    for name, before in RELEASED.items():
        if name not in offered:  # it may be inherited from PyTorch
            offered[name] = interface._parameters(attrgetter(name)(tr))
        without_defaults = {entry.partition("=")[0] for entry in offered[name]}  # it may gain one
        assert set(before) <= set(offered[name]) | without_defaults, name
        old, new = ([p for p in ps if p.startswith("positional")] for ps in (before, offered[name]))
        assert [p.partition("=")[0] for p in new[: len(old)]] == [p.partition("=")[0] for p in old]
        for added in set(offered[name]) - set(before):
            assert "=" in added or added.startswith(("var_", "choice")), name
