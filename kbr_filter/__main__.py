"""`python -m kbr_filter` is the kbr-filter command."""

import sys

from kbr_filter.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
