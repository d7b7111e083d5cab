"""The `torchrisk` command: where its output and its errors go."""

import json
import math
import os
import sys
import sysconfig
import traceback
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

from torchrisk.cli.parser import build_parser, is_first_rank, with_flags
from torchrisk.errors import TorchriskError


def _jsonable(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: _jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _explain(error: BaseException) -> str:
    """The message with flags in place of the reader's keywords, and the user's line if any."""
    text = with_flags(str(error))
    ours = (str(Path(__file__).parents[2]), *map(sysconfig.get_path, ("stdlib", "purelib")), "<")
    frames = traceback.extract_tb(error.__traceback__)
    theirs = [frame for frame in frames if not frame.filename.startswith(ours)]
    where = [f"  at {frame.filename}:{frame.lineno}: {frame.line}" for frame in theirs[-1:]]
    return "\n".join([text, *where, *getattr(error, "__notes__", [])])


def _warn(message: Any, *_: Any, **__: Any) -> None:
    """A warning without the line of our source that raised it."""
    print(f"torchrisk: warning: {with_flags(str(message))}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0; 1 if `solve` did not converge; 2 for bad input; 130 after Ctrl-C."""
    args = build_parser().parse_args(argv)
    shown, warnings.showwarning = warnings.showwarning, _warn
    try:
        from torchrisk.cli import commands
        from torchrisk.memory import explained_shortage

        # Whatever a game prints is no part of the result.
        with redirect_stdout(sys.stderr), explained_shortage("use fewer samples or trials"):
            outcome = getattr(commands, args.command)(args)
    except TorchriskError as error:
        print(f"torchrisk: {_explain(error)}", file=sys.stderr)
        return 2
    except (KeyboardInterrupt, SystemExit) as stop:
        notes = getattr(stop, "__notes__", [])
        if notes:  # they name the folder in which the run is kept
            print("Stopped.", *notes, "`torchrisk resume` goes on with it.", file=sys.stderr)
        elif isinstance(stop, KeyboardInterrupt):
            print("Stopped.", file=sys.stderr)
        if isinstance(stop, SystemExit):
            raise
        return 130
    finally:
        warnings.showwarning = shown
    if is_first_rank():
        text = json.dumps(_jsonable(outcome.data)) if args.json else outcome.text
        encoding = sys.stdout.encoding or "utf-8"
        try:
            print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
        except BrokenPipeError:  # its reader, such as `head`, has seen enough
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return outcome.status
