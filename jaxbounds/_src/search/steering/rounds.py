"""What the anytime loop asks of a growth rule."""

from typing import NamedTuple, Protocol

import numpy as np


class Request(NamedTuple):
    """What a round should aim at.

    Attributes:
        first_actions: `[A]` the actions to explore at the root, or `None` to follow the bounds.
        tolerance: an edge whose gap is below this times its mass is closed.
        closed: the gap at the root, in the model's units, that counts as closed.
        cautious: whether the round is for the lower bound, if the rule tells the two apart.
        share: how much of a full round there is time for, up to 1.
    """

    first_actions: np.ndarray | None
    tolerance: float
    closed: float
    cautious: bool = False
    share: float = 1.0


class GrowthRule(Protocol):
    """Chooses what a tree manager grows and backs up. No choice can make a bound wrong."""

    def round(self, request: Request) -> None:
        """Does one round's work."""
