"""Finds `jaxbounds.domains` in a checkout, where it stands beside the package and not inside it."""

import os
import sys
from importlib.machinery import ModuleSpec, PathFinder


def find_domains_beside(package: str) -> None:
    """Makes a checkout use its own domains, whatever copy is installed. `package` is a folder."""
    if not os.path.isfile(os.path.join(package, "domains", "__init__.py")):
        sys.meta_path.insert(0, _Finder(os.path.dirname(package)))


class _Finder:
    def __init__(self, root: str) -> None:
        self._root = root

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return PathFinder.find_spec(name, [self._root]) if name == "jaxbounds.domains" else None
