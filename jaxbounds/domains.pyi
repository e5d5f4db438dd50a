"""For type checkers in a checkout, where the package `domains` stands beside this one."""

from domains import *  # noqa: F403
from domains import __all__ as __all__
