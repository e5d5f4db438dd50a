"""`--belief`: a distribution over the states, as it is typed."""

import argparse
import math
import re
from collections.abc import Sequence

import numpy as np

from jaxbounds._src.formats.text import as_number, quote
from jaxbounds._src.models.model import Model

_FORMS = "0.8,0.2 or left=0.8,right=0.2 or the names of equally likely states"
_PAIR = re.compile(r"(.+?)=([^=,]*)(?:,|$)")


def add_belief(parser: argparse.ArgumentParser) -> None:
    """Adds `--belief`."""
    explained = f"the first state's distribution: {_FORMS} (default: the model's prior)"
    parser.add_argument("--belief", metavar="B", help=explained)


def read_belief(text: str | None, model: Model) -> np.ndarray | None:
    """`[S]` the belief that `text` spells. The function that takes it checks that it sums to 1."""
    if text is None:
        return None
    text, ids = text.strip(), {name: state for state, name in enumerate(model.state_names)}
    if text in ids:
        return _on_states([text], [1.0], ids)
    if text == "uniform":
        return np.full(len(ids), 1 / len(ids))
    if text and not _PAIR.sub("", text):
        names, numbers = zip(*_PAIR.findall(text), strict=True)
        return _on_states(names, [_probability(number) for number in numbers], ids)
    text = text[1:-1] if text.startswith("[") and text.endswith("]") else text
    words = text.strip(" ,").split("," if "," in text else None)
    # Numbers are probabilities, even where the states are numbered.
    if any(math.isnan(_number(word)) for word in words):
        return _on_states(words, [1 / len(words)] * len(words), ids)
    if len(words) != len(ids):
        raise ValueError(
            f"--belief needs {len(ids)} probabilities, one for each state, and has {len(words)}; "
            "to name only some states, write NAME=P,NAME=P"
        )
    return np.array([_number(word) for word in words])


def _on_states(names: Sequence[str], shares: Sequence[float], ids: dict[str, int]) -> np.ndarray:
    chosen: dict[int, float] = {}
    for name, share in zip(map(str.strip, names), shares, strict=True):
        if name not in ids:
            known = ", ".join(map(quote, list(ids)[:5])) + ", ..." * (len(ids) > 5)
            raise ValueError(
                f"--belief names the unknown state {quote(name)}; the states are {known}, "
                f"and the forms are {_FORMS}"
            )
        if ids[name] in chosen:
            raise ValueError(f"--belief names the state {quote(name)} twice")
        chosen[ids[name]] = share
    belief = np.zeros(len(ids))
    belief[list(chosen)] = list(chosen.values())
    return belief


def _probability(word: str) -> float:
    if math.isnan(value := _number(word)):
        raise ValueError(f"--belief has {quote(word)} where a probability belongs")
    return value


def _number(word: str) -> float:
    """A decimal or a fraction, or NaN."""
    above, slash, below = word.partition("/")
    return as_number(above) / (as_number(below) or math.nan) if slash else as_number(word)
