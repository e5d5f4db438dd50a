"""The problems of Barenboim and Indelman's paper. docs/domains.md describes each."""

from jaxbounds.domains._baby import baby
from jaxbounds.domains._tiger import tiger

__all__ = ["baby", "tiger"]
