"""Results as CSV."""

import csv
import json
from typing import TYPE_CHECKING

import numpy as np

from jaxbounds._src.base.files import PathLike, atomic_write
from jaxbounds._src.base.text import csv_text
from jaxbounds._src.trees.sweeps import FIELDS, is_sweep

if TYPE_CHECKING:
    import xarray


def write_csv(results: "xarray.Dataset", path: PathLike) -> None:
    """Writes a Dataset as CSV, with a row for each run of a study or each cell of a sweep.

    No digit of a number is lost. A name that a spreadsheet would run as a formula gets an
    apostrophe in front. A failed write leaves the old file whole.

    Args:
        results: from a study or a sweep.
        path: where to write.
    """
    if is_sweep(results) and {"first_action", "depth", "cause"} <= set(results.dims):
        results = by_cell(results)
    table = (results if results.dims else results.expand_dims("row")).to_dataframe().reset_index()
    with atomic_write(path, "w") as stream:
        writer = csv.writer(stream)
        writer.writerow(map(csv_text, table.columns))
        for row in table.itertuples(index=False):
            writer.writerow(csv_text(cell) if isinstance(cell, str) else cell for cell in row)


def by_cell(grid: "xarray.Dataset") -> "xarray.Dataset":
    """One value of each kind for each cell of a sweep: the action by name, the gap by cause."""
    table = grid.drop_dims({dim for dims in FIELDS.values() for dim in dims})
    if "actions" in grid.attrs:  # `first_action` may have been sorted, or picked from.
        names = np.array(json.loads(grid.attrs["actions"]))
        table["action"] = grid.action.copy(data=names[grid.action.values])
    for cause in grid.cause.values:
        table[f"gap_{cause}"] = grid.gap_parts.sel(cause=cause, drop=True).sum("depth")
    return table
