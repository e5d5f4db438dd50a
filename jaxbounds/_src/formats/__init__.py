"""Models and results in files, and models from other libraries."""

from jaxbounds._src.formats.loading import load
from jaxbounds._src.formats.pomdp_py_adapter import from_pomdp_py
from jaxbounds._src.formats.pomdp_writer import save
from jaxbounds._src.formats.results import load_result, save_result

__all__ = ["from_pomdp_py", "load", "load_result", "save", "save_result"]
