"""Models and results in files, and models from other libraries."""

from jaxbounds._src.formats.loading import load

__all__ = ["load"]
