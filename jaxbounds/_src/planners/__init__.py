"""Online planners: a rule to explore and a rule to decide, over shared parts."""

from jaxbounds._src.planners.agent import plan
from jaxbounds._src.planners.episodes import simulate

__all__ = ["plan", "simulate"]
