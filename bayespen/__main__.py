"""`python -m bayespen`, the same as the `bayespen` command."""

import sys

from bayespen.cli import main

if __name__ == "__main__":
    sys.exit(main())
