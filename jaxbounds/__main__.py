"""`python -m jaxbounds`."""

import sys

from jaxbounds._src.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
