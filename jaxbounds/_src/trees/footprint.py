"""How much memory a tree takes, worked out from its sizes alone."""

import decimal
from collections.abc import Sequence
from typing import NamedTuple

from jaxbounds._src.base.memory import format_bytes
from jaxbounds._src.kernels.propagate import uses_matrices
from jaxbounds._src.models import listing
from jaxbounds._src.models.model import Model


class Footprint(NamedTuple):
    """A tree's nodes, and generous estimates in bytes of building and evaluating it.

    Attributes:
        nodes: at all depths.
        shared: the ids and look-ups, which all masks share.
        per_state_mask: the weights, which each set of state masks has to itself.
        per_observation_mask: the values, which each pair of masks has to itself.
    """

    nodes: int
    shared: int
    per_state_mask: int
    per_observation_mask: int

    def bytes(self, state_masks: int = 1, observation_masks: int = 1) -> int:
        """The total for a grid of masks that is evaluated at once."""
        each = self.per_state_mask + observation_masks * self.per_observation_mask
        return self.shared + state_masks * each


def measure(
    model: Model, roots: int, branches: int, states: Sequence[int], observations: Sequence[int]
) -> Footprint:
    """Sizes up a tree with `[H]` states a node and `[H - 1]` observations an action."""
    num_states, num_actions = model.num_states, model.num_actions
    successors, listed = listing.list_widths(model)
    matrices, charges = uses_matrices(model), 3 * num_actions + 2
    nodes = total = roots
    shared, weights, values = roots * (num_states + states[0] * charges), roots * states[0], 0
    for parent, child, width in zip(states, states[1:], observations, strict=False):
        rows, reached = nodes * branches, min(parent * successors, num_states)
        nodes = rows * width
        total += nodes
        moves = 0 if matrices else parent * successors
        ranked = min(reached * listed, model.num_observations)
        building = rows * (parent * successors + ranked) + nodes * reached
        looking_up = nodes * (parent * charges + child * num_actions + 2 * moves)
        shared += max(4 * building, looking_up + rows * moves * num_actions) + nodes * child
        weights += rows * (num_states if matrices else 0) + nodes * (2 * child + moves + charges)
        values += nodes * (num_actions + 4)
    return Footprint(total, 8 * shared, 8 * weights, 8 * values)


def check_fits(footprint: Footprint, memory_limit: float) -> None:
    """Refuses a tree that cannot be evaluated even one mask at a time."""
    size = footprint.bytes()
    if size <= memory_limit:
        return
    # Past the range of a float, only `Decimal` can spell the numbers.
    nodes, needs = f"{decimal.Decimal(footprint.nodes):.2e}", f"{decimal.Decimal(size):.2e} B"
    if size < 2**50:
        nodes, needs = f"{footprint.nodes:,}", format_bytes(size)
    raise ValueError(
        f"a tree of {nodes} nodes would need about {needs} of memory, and the limit is "
        f"{format_bytes(memory_limit)}; reduce the horizon, the observations or the states, or "
        "grow a graph in its place: give sweep max_nodes (--max-nodes), or use certify's graph"
    )
