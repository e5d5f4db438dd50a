"""The tree manager behind `certify`, and the certificate that it returns."""

from jaxbounds._src.search.certificate import Certificate
from jaxbounds._src.search.certify import certify
from jaxbounds._src.search.policy import Policy

__all__ = ["Certificate", "Policy", "certify"]
