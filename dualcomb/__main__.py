"""`python -m dualcomb`."""

import sys

from dualcomb.cli import main

if __name__ == "__main__":
    sys.exit(main())
