"""Train a catalogue game or a game file: `python scripts/train.py cournot --trials 20`."""

import sys

from torchrisk.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["learn", *(sys.argv[1:] or ["cournot"])]))
