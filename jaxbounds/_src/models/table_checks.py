"""The check of tables that were edited after `tabular` made them. It copies none needlessly."""

import dataclasses
from typing import Any

import numpy as np

from jaxbounds._src.base.errors import ModelError
from jaxbounds._src.models.model import NO_OBSERVATION, About, Model
from jaxbounds._src.models.tables import Tables, repack
from jaxbounds._src.models.validation import check_signs, check_totals, label, rounding


def name_row(about: About, table: str, action: int, state: int) -> str:
    """How a message names a row of the "transition" or the "observation" table."""
    role = "state" if table == "transition" else "next state"
    return (
        f"the {table} row for action {label(about.actions, action)} "
        f"and {role} {label(about.states, state)}"
    )


def name_column(about: About, table: str, column: int) -> str:
    """Likewise for a column."""
    if table == "transition":
        return f"next state {label(about.states, column)}"
    return f"observation {label(about.observations, column)}"


def check_rewards(about: About, rewards: np.ndarray) -> None:
    """Refuses `[S, A]` rewards that are not finite."""
    for state, action in np.argwhere(~np.isfinite(rewards))[:1]:
        raise ModelError(
            f"the reward for state {label(about.states, state)} and action "
            f"{label(about.actions, action)} is {rewards[state, action]}; it must be finite"
        )


def check_tables(model: Model) -> tuple[Model, list[str]]:
    """The model with its tables renormalised and packed, and notes on what was changed."""
    if not isinstance(model.params, Tables):
        raise ModelError(
            "the params of a tabular model must be its own tables, edited, not "
            f"{type(model.params).__name__}; to change whole tables, call `tabular` again"
        )
    tables = _check_types(model, model.params)
    _check_ids(model, tables)
    check_rewards(model._about, tables.reward)
    with np.errstate(over="ignore"):
        probability, moved = _check_transitions(model, tables)
        likelihood, seen = _check_observations(model, tables)
    tables = dataclasses.replace(tables, probability=probability, likelihood=likelihood)
    return dataclasses.replace(model, params=repack(tables)), moved + seen


def _check_types(model: Model, tables: Tables) -> Any:
    pairs, entries = (model.num_states, model.num_actions), (np.size(tables.row),)
    listed = () if tables.observation is None else np.shape(tables.observation)[-1:]
    emitted = (*pairs[::-1], *(listed or [model.num_observations]))
    fields: dict[str, Any] = {}
    for name, shape, dtype in (
        ("reward", pairs, float),
        ("row_start", (model.num_states * model.num_actions + 1,), np.int32),
        ("row", entries, np.int32),
        ("next_state", entries, np.int32),
        ("probability", entries, float),
        ("likelihood", emitted, float),
        *([("observation", emitted, np.int32)] if listed else []),
    ):
        array = np.asarray(getattr(tables, name))
        if array.shape != shape:
            raise ModelError(
                f"params.{name} must have shape {shape} in a model of {model.num_states} states, "
                f"{model.num_actions} actions and {model.num_observations} observations, "
                f"not {array.shape}"
            )
        with np.errstate(invalid="ignore"):
            fields[name] = array.astype(dtype, copy=False)
        if dtype is np.int32 and array.dtype != dtype and not np.array_equal(fields[name], array):
            raise ModelError(f"params.{name} holds ids, so it must hold whole numbers")
    return dataclasses.replace(tables, **fields)


def _check_ids(model: Model, tables: Any) -> None:
    counts, used = np.diff(tables.row_start), tables.row_start[-1]
    if not (
        tables.row_start[0] == 0
        and 0 <= counts.min() <= counts.max() <= tables.width
        and used <= len(tables.row)
        and np.array_equal(tables.row[:used], np.repeat(np.arange(len(counts)), counts))
        and np.all(tables.row[used:] == len(counts) - 1)
    ):
        raise ModelError("params.row_start, params.row and params.width no longer agree")
    if np.any(tables.probability[used:]):
        raise ModelError(f"params.probability must be 0 from entry {used} on, which is padding")
    _check_range("next_state", tables.next_state, 0, model.num_states)
    if tables.observation is not None:
        _check_range("observation", tables.observation, NO_OBSERVATION, model.num_observations)
        if np.any(tables.likelihood, where=tables.observation < 0):
            raise ModelError("params.likelihood must be 0 where params.observation is -1")
        for ids in tables.observation:
            ordered = np.sort(ids)
            if np.any((ordered[:, 1:] == ordered[:, :-1]) & (ordered[:, 1:] >= 0)):
                raise ModelError("params.observation lists an observation twice in one row")


def _check_range(name: str, ids: np.ndarray, least: int, size: int) -> None:
    if ids.size and not least <= ids.min() <= ids.max() < size:
        raise ModelError(f"params.{name} holds an id outside {least} .. {size - 1}")


def _check_transitions(model: Model, tables: Any) -> tuple[np.ndarray, list[str]]:
    def name(row: int) -> str:
        state, action = divmod(int(row), model.num_actions)
        return name_row(model._about, "transition", action, state)

    def name_entry(i: int) -> tuple[str, str]:
        return name(tables.row[i]), name_column(model._about, "transition", tables.next_state[i])

    check_signs(tables.probability, name_entry)
    totals = np.bincount(tables.row, tables.probability, tables.reward.size)
    notes = check_totals(totals, name)
    if _is_rounding(totals, np.bincount(tables.row, tables.probability > 0, len(totals))):
        return tables.probability, notes
    return tables.probability / totals[tables.row], notes


def _check_observations(model: Model, tables: Any) -> tuple[np.ndarray, list[str]]:
    def name(row: int) -> str:
        return name_row(model._about, "observation", *divmod(int(row), model.num_states))

    def name_entry(i: int) -> tuple[str, str]:
        row, column = divmod(i, tables.likelihood.shape[2])
        seen = column if tables.observation is None else tables.observation.flat[i]
        return name(row), name_column(model._about, "observation", seen)

    check_signs(tables.likelihood, name_entry)
    totals = tables.likelihood.sum(axis=2)
    notes = check_totals(totals.ravel(), name)
    if _is_rounding(totals, np.stack([np.count_nonzero(x, axis=1) for x in tables.likelihood])):
        return tables.likelihood, notes
    return tables.likelihood / totals[..., None], notes


def _is_rounding(totals: np.ndarray, terms: np.ndarray) -> bool:
    return bool(np.all(np.abs(totals - 1) <= rounding(terms)))
