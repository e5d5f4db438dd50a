"""Results as CSV."""

import csv
from typing import TYPE_CHECKING

from jaxbounds._src.base.files import PathLike, atomic_write
from jaxbounds._src.base.text import csv_text

if TYPE_CHECKING:
    import xarray


def write_csv(results: "xarray.Dataset", path: PathLike) -> None:
    """Writes a Dataset as CSV, with a row for each combination of its coordinates.

    No digit of a number is lost. A name that a spreadsheet would run as a formula gets an
    apostrophe in front. A failed write leaves the old file whole.

    Args:
        results: from a study or a sweep.
        path: where to write.
    """
    table = (results if results.dims else results.expand_dims("row")).to_dataframe().reset_index()
    with atomic_write(path, "w") as stream:
        writer = csv.writer(stream)
        writer.writerow(map(csv_text, table.columns))
        for row in table.itertuples(index=False):
            writer.writerow(csv_text(cell) if isinstance(cell, str) else cell for cell in row)
