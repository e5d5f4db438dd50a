"""The fingerprint in results of version 1, which is kept only to find their models."""

import hashlib

import numpy as np

from jaxbounds._src.base.arrays import in_float64
from jaxbounds._src.models import listing
from jaxbounds._src.models.model import Model


@in_float64
def digest_v1(model: Model) -> str:
    """Hashes the model's sizes, discount, prior, rewards, transitions and listed observations.

    Stored results hold this, so it must never change. It reads the possible entries in a fixed
    order, whatever the layout, and rounds them to 32 bits so that the last digits of another
    machine's arithmetic do not matter. Names are left out.
    """
    row, next_state, probability = map(np.asarray, listing.list_transitions(model))
    ids, likelihood = map(np.asarray, listing.list_observations(model))
    emitter = np.arange(model.num_actions * model.num_states).reshape(*ids.shape[:2], 1)
    seen = model.initial_observation
    digest = hashlib.sha256()
    for part in (
        np.array([model.num_states, model.num_actions, model.num_observations]),
        _rounded(np.asarray(model.discount)),
        _rounded(np.asarray(model.prior)),
        _rounded(np.asarray(listing.list_rewards(model))),
        np.asarray([] if seen is None else seen),
        *_entries(row.astype(np.int64) * model.num_states + next_state, probability),
        *_entries(emitter * model.num_observations + ids, likelihood),
    ):
        digest.update(np.ascontiguousarray(part, "<i8").data)
    return digest.hexdigest()


def _rounded(values: np.ndarray) -> np.ndarray:
    bits = np.atleast_1d(values.astype(float) + 0.0).view(np.int64)  # Adding 0 turns -0 into 0.
    return (bits + 2**19) >> 20


def _entries(keys: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    possible = values > 1e-100
    keys, values = keys[possible], values[possible]
    if np.any(keys[1:] <= keys[:-1]):
        keys, index = np.unique(keys, return_inverse=True)
        values = np.bincount(index, values)
    return keys, _rounded(values)
