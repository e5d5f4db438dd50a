"""The model interface, and the two ways to make a model: tables and functions."""

from jaxbounds._src.models.functional import functional
from jaxbounds._src.models.health import check

__all__ = ["check", "functional"]
