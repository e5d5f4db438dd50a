"""The `jaxbounds` command, and `python -m jaxbounds`."""

import sys


def main() -> int:
    """Runs the command line, and returns the exit status."""
    try:
        from jaxbounds._src.cli import process

        return process.run()
    except KeyboardInterrupt:  # It came before `process` had taken charge.
        return 130


if __name__ == "__main__":
    sys.exit(main())
