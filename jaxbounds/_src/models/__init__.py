"""The model interface, and the two ways to make a model: tables and functions."""

from jaxbounds._src.models.functional import functional

__all__ = ["functional"]
