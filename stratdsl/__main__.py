"""`python -m stratdsl`."""

import sys

from stratdsl.cli import main

if __name__ == "__main__":
    sys.exit(main())
