"""Numbers and users' names as text, for a terminal, a notebook or a spreadsheet."""

import decimal
import html
import math
from collections.abc import Iterable, Sequence

_DIGITS = 7
_FIXED_EXPONENTS = range(-4, 9)
_FORMULA_STARTS = ("=", "+", "-", "@")


def printable(text: object) -> str:
    """Spells out control characters, so that a name cannot move the cursor or start a line."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def html_text(text: object) -> str:
    """Escapes markup, and the dollar signs that a notebook would read as mathematics."""
    return html.escape(printable(text)).replace("$", "<span>$</span>")


def csv_text(text: object) -> str:
    """A name that a spreadsheet will not run as a formula. Numbers need no such care."""
    cell = printable(text)
    return f"'{cell}" if cell.lstrip().startswith(_FORMULA_STARTS) else cell


def format_lower(value: float, scale: float | None = None) -> str:
    """`value` rounded down, to the digits that suit numbers as large as `scale`."""
    return _round(value, scale, decimal.ROUND_FLOOR)


def format_upper(value: float, scale: float | None = None) -> str:
    """`value` rounded up, to the digits that suit numbers as large as `scale`."""
    return _round(value, scale, decimal.ROUND_CEILING)


def format_interval(lower: float, upper: float) -> str:
    """`[lower, upper]` rounded outward, so that what is printed is still a bound."""
    scale = max(abs(lower), abs(upper))
    return f"[{format_lower(lower, scale)}, {format_upper(upper, scale)}]"


def format_gap(value: float) -> str:
    """A gap or a regret, rounded up to three digits."""
    rounded = decimal.Context(prec=3, rounding=decimal.ROUND_CEILING).create_decimal(float(value))
    return f"{float(rounded):.3g}"


def _round(value: float, scale: float | None, rounding: str) -> str:
    value = float(value) + 0.0  # Turns -0.0 into 0.0.
    if not math.isfinite(value):
        return str(value)
    size = max(abs(value), scale if scale is not None and math.isfinite(scale) else 0.0)
    exponent = decimal.Decimal(size).adjusted()
    with decimal.localcontext(decimal.Context(rounding=rounding)):
        if exponent in _FIXED_EXPONENTS:
            return f"{decimal.Decimal(value):z.{_DIGITS - 1 - min(exponent, 0)}f}"
        return f"{decimal.Decimal(value):.{_DIGITS - 1}e}" if value else "0"


def text_table(rows: Iterable[Sequence[object]], align: str) -> str:
    """Lines up `rows` in columns. `align` has a `<` or a `>` for each column."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    specs = [f"{side}{width}" for side, width in zip(align, widths, strict=True)]
    return "\n".join("  ".join(map(format, row, specs)).rstrip() for row in cells)


def html_table(rows: Iterable[Sequence[object]], align: str, *, header: bool = True) -> str:
    """`text_table` for a notebook. The first row is the heading, or else the first column is."""

    def cell(row: int, column: int, content: object) -> str:
        tag = "th" if (row if header else column) == 0 else "td"
        side = "left" if align[column] == "<" else "right"
        return f'<{tag} style="text-align: {side}">{html_text(content)}</{tag}>'

    lines = (
        f"<tr>{''.join(cell(i, j, content) for j, content in enumerate(row))}</tr>"
        for i, row in enumerate(rows)
    )
    return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(lines)}</table>'
