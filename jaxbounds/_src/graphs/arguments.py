"""Checks that a graph suits a model, and lists the tails that go with it."""

import dataclasses

import jax
import numpy as np

from jaxbounds._src.base.arrays import Array, is_traced
from jaxbounds._src.kernels import custom_tails, rounding
from jaxbounds._src.kernels.custom_tails import Tails
from jaxbounds._src.kernels.tails import Recurrence, make_recurrence
from jaxbounds._src.models.model import Model
from jaxbounds._src.search.frozen import Graph


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class GraphTails:
    """The tails, which advance along with the graph.

    Attributes:
        recurrence: makes them.
        cap: `[H + 1, S]`, or `[1, S]` with no horizon: the user's upper tail, if there is one.
    """

    recurrence: Recurrence
    cap: Array | None

    @property
    def name(self) -> str:
        """The tail that runs."""
        return self.recurrence.name if self.cap is None else "custom"


def prepare(model: Model, graph: Graph, tails: str | Tails) -> GraphTails:
    """The tails for a checked model, if the graph suits it. It can be traced."""
    if np.ndim(graph.start) != 1:
        raise ValueError("evaluate takes one graph; use jax.vmap for a stack of them")
    grown = (len(graph.start), graph.nodes.opened.shape[1], graph.num_observations)
    if grown != (sizes := (model.num_states, model.num_actions, model.num_observations)):
        raise ValueError(
            "the graph was grown for {} states, {} actions and {} observations, "
            "but the model has {}, {} and {}".format(*grown, *sizes)
        )
    recurrence = make_recurrence(model, "mdp" if isinstance(tails, Tails) else tails)
    if not is_traced(model.discount):
        if graph.horizon is None and model.discount >= 1:
            raise ValueError(
                "the graph has no horizon, and with discount 1 the return has no bound"
            )
        if not is_traced(recurrence.reward):
            steps = rounding.discounted_steps(model.discount, graph.horizon)
            rounding.check_range(np.abs(recurrence.reward).max(), float(steps))
    if not isinstance(tails, Tails):
        return GraphTails(recurrence, None)
    if graph.horizon is not None:
        return GraphTails(
            recurrence, custom_tails.resolve_tails(model, graph.horizon, tails).values.upper_v
        )
    tails = custom_tails.check_shape(model, tails, None)
    if not is_traced(tails):
        custom_tails.check_against(tails, worst=tails.upper, attainable=tails.lower)
    return GraphTails(recurrence, tails.upper[None])
