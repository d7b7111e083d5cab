import sys

from torchrisk.cli.main import main

sys.exit(main())
