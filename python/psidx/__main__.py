"""``python -m psidx``."""

import sys

from psidx._cli import main

if __name__ == "__main__":
    sys.exit(main())
