"""Outward rounding, and names that stay text."""

import csv
from fractions import Fraction

import numpy as np
import pytest
import xarray

from jaxbounds._src.base import text
from jaxbounds._src.report.spreadsheet import write_csv


def test_printed_bounds_enclose_the_true_ones_closely():
    rng = np.random.default_rng(0)
    scales = 10.0 ** np.concatenate([rng.integers(-12, 12, 2000), rng.integers(-300, 300, 500)])
    for lower, upper in np.sort(rng.normal(size=(len(scales), 2))) * scales[:, None]:
        below, above = map(Fraction, text.format_bounds(lower, upper))
        assert below <= Fraction(lower) <= Fraction(upper) <= above
        assert above - below <= upper - lower + 2e-5 * max(-lower, upper)
        assert 1 <= float(text.format_gap(upper - lower)) / (upper - lower) <= 1.01


@pytest.mark.parametrize(
    ("ends", "expected"),
    [
        ((9.7284247446, 9.7284247447), "[9.728424, 9.728425]"),
        ((-1, -1e-12), "[-1.000000, 0.000000]"),
        ((-0.0, 0.0), "[0.000000, 0.000000]"),
        ((0, 1.5e-9), "[0, 1.500000e-9]"),
        ((-np.inf, 2), "[-inf, 2.000000]"),
    ],
)
def test_intervals(ends, expected):
    assert text.format_interval(*ends) == expected


def test_tables_show_markup_and_control_characters_as_text():
    rows = [("<b>$x$", "é\x1b[2J\n\u202e"), ("b", 10)]
    assert text.text_table(rows, "<>").splitlines() == [
        r"<b>$x$  é\x1b[2J\n\u202e",
        "b" + "10".rjust(23),
    ]
    assert "&lt;b&gt;<span>$</span>x" in text.html_table(rows, "<>")


def test_csv_guards_names_and_keeps_numbers(tmp_path):
    names = ["=1+1", " @a", "-b", "c;+d", 'e,"f', "\t=g", "h-i"]
    values = -np.arange(len(names)) / 3
    write_csv(xarray.Dataset({"=v": ("name", values)}, {"name": names}), tmp_path / "t.csv")
    header, *rows = csv.reader((tmp_path / "t.csv").read_text().splitlines())
    assert header == ["name", "'=v"]
    assert [row[0] for row in rows] == ["'=1+1", "' @a", "'-b", "c;'+d", 'e,"f', r"\t=g", "h-i"]
    assert [float(row[1]) for row in rows] == values.tolist()
