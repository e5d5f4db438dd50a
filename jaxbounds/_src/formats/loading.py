"""`load`: a model from a file of either format."""

import re

from jaxbounds._src.base.files import PathLike, check_path
from jaxbounds._src.formats.pomdp_reader import read_pomdp
from jaxbounds._src.formats.pomdpx_reader import read_pomdpx
from jaxbounds._src.formats.text import prefixed, read_text
from jaxbounds._src.models.model import Model


def load(path: PathLike) -> Model:
    """Reads a model from a file in Cassandra's `.pomdp` format or in SARSOP's POMDPX.

    The content decides the format, the encoding and whether gzip is undone; the file's name does
    not. Costs are negated, a reward that depends on the next state or the observation is replaced
    by its mean, and rows are checked and renormalised as by `tabular`. `model.notes` tells of
    negated costs and renormalised rows. A POMDPX variable marked `fullyObs` becomes part of every
    observation, and is also seen before the first action.

    Args:
        path: the file.

    Raises:
        ModelError: if the file is missing, damaged, ambiguous, past a limit or not a valid POMDP.
            The message names the file, the line and the cause.
    """
    file = check_path(path)
    with prefixed(file):
        text = read_text(file)
        return read_pomdpx(text) if re.match(r"\s*<", text) else read_pomdp(text)
