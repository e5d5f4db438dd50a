"""Deterministic anytime bounds on the optimal value of a discrete POMDP."""

import pkgutil

# A checkout keeps `domains` beside this folder; this finds the installed copy from inside one.
__path__ = pkgutil.extend_path(__path__, __name__)

from jaxbounds._src.base.errors import ModelError, ModelWarning
from jaxbounds._src.formats import *  # noqa: F403
from jaxbounds._src.kernels.custom_tails import Tails
from jaxbounds._src.models import *  # noqa: F403
from jaxbounds._src.models.model import Model
from jaxbounds._src.models.tabular import tabular
from jaxbounds._src.planners import *  # noqa: F403
from jaxbounds._src.search import *  # noqa: F403
from jaxbounds._src.trees import *  # noqa: F403

__all__ = [
    "Model",
    "ModelError",
    "ModelWarning",
    "Tails",
    "tabular",
]
