"""Pictures of certificates, sweeps, trees and policies. Importing this module loads matplotlib.

Each function draws on the `ax` or `figure` that it is given, or else on a new pyplot figure, and
returns what it drew on.
"""

from jaxbounds._src.report.bound_plots import actions, certificate, convergence
from jaxbounds._src.report.gap_plots import gap_parts, heat_map, tree
from jaxbounds._src.report.policy_plots import policy

__all__ = ["actions", "certificate", "convergence", "gap_parts", "heat_map", "policy", "tree"]
