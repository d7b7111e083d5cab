"""Redo the paper's experiment; `--quick` takes seconds."""

import sys

from torchrisk.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["reproduce", *sys.argv[1:]]))
