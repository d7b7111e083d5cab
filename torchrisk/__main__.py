import sys

from torchrisk.front.cli.main import main

sys.exit(main())
