"""`python -m jaxsoc` is the command `jaxsoc`."""

import sys

from jaxsoc._cli import main

if __name__ == "__main__":
    sys.exit(main())
