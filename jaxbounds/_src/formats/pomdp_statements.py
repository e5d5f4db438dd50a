"""Cuts the text of a `.pomdp` file into statements.

Only colons decide where a statement ends: its keyword is the word before its first colon, and a
word that stands alone between two colons is one of its fields. So line breaks are free, and a
state may be called `T` or `start`.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxbounds._src.base.errors import ModelError
from jaxbounds._src.formats.text import quote

FIELDS = {"t": 3, "o": 3, "r": 4}
"""The tables' keywords, and how many fields pick one entry."""
_PREAMBLE = ("discount", "values", "states", "actions", "observations")
_KEYWORDS = {*FIELDS, *_PREAMBLE, "start", "start include", "start exclude"}
_COMMENT = re.compile("#.*")


class Statement(NamedTuple):
    """`keyword : field : field body`. Only the tables have fields."""

    keyword: str
    line: int
    fields: list[str]
    body: str
    body_line: int


def statements(text: str) -> Iterator[Statement]:
    """Each statement in turn, with its keyword in lower case."""
    pieces = _pieces(_COMMENT.sub("", text))
    piece, line, is_last = next(pieces)
    if is_last and not piece.strip():
        raise ModelError("the file is empty but for comments")
    body, keyword = (piece, "") if is_last else _take_keyword(piece, line)
    if words := body.split(None, 1):
        line += body.count("\n", 0, body.index(words[0]))
        raise ModelError(
            f"line {line}: expected a keyword such as 'discount:', found {quote(words[0])}; "
            "comments start with '#'"
        )
    while not is_last:
        piece, line, is_last = next(pieces)
        first_line, fields = line, list[str]()
        while len(fields) < FIELDS.get(keyword, 0):
            words = piece.split(None, 1)
            if not words:
                cause = "the file is cut off" if is_last else "a name is missing"
                raise ModelError(f"line {line}: {cause} after a colon of '{keyword.upper()}:'")
            fields.append(words[0])
            if len(words) > 1 or is_last:
                end = piece.index(words[0]) + len(words[0])
                piece, line = piece[end:], line + piece.count("\n", 0, end)
                break
            # After the last field this skips the colon that some writers put before the number.
            piece, line, is_last = next(pieces)
        body, following = (piece, "") if is_last else _take_keyword(piece, line)
        yield Statement(keyword, first_line, fields, body, line)
        keyword = following


def _pieces(text: str) -> Iterator[tuple[str, int, bool]]:
    """What lies between colons, the line where it starts, and whether it ends the text."""
    start, line = 0, 1
    while (stop := text.find(":", start)) >= 0:
        piece = text[start:stop]
        yield piece, line, False
        start, line = stop + 1, line + piece.count("\n")
    yield text[start:], line, True


def _take_keyword(piece: str, line: int) -> tuple[str, str]:
    """Splits the next statement's keyword from the end of a piece."""
    words = piece.rsplit(None, 2)
    word = words[-1] if words else ""
    keyword, end = word.lower(), piece.rindex(word)
    if keyword in ("include", "exclude") and len(words) > 1 and words[-2].lower() == "start":
        keyword, end = f"start {keyword}", piece.rindex(words[-2], 0, end)
    if keyword not in _KEYWORDS:
        line += piece.count("\n", 0, end)
        raise ModelError(
            f"line {line}: {quote(word + ':')} is no part of the format; a statement starts with "
            f"{', '.join(_PREAMBLE)}, start, T, O or R"
        )
    return piece[:end], keyword
