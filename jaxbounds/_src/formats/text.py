"""From a path to clean text, and from its words to numbers and ids. Both readers start here."""

import codecs
import contextlib
import gzip
import io
import math
import re
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO

import numpy as np

from jaxbounds._src.base.errors import ModelError
from jaxbounds._src.base.memory import format_bytes
from jaxbounds._src.formats import limits

_CHUNK = 2**18
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Without a mark, the zero bytes around the first ASCII characters tell the encoding.
_UNMARKED = {"x0x0": "utf-16-le", "0x0x": "utf-16-be", "x000": "utf-32-le", "000x": "utf-32-be"}
_DECLARED = re.compile(rb"""<\?xml[^>]{0,80}encoding\s*=\s*["']([\w.-]{1,40})["']""")
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_ODD_SPACE = re.compile(r"[^\S \t\n]")
_NUMBER_HINTS = {
    ",": "use a point for decimals and spaces between numbers",
    r"\d/\d|%": "write it as a decimal, such as 0.25",
    "[−–]": "write a minus as '-'",
    r"^(?!nan|inf)[^\W\d]": "a word stands where a number belongs",
}
_INVISIBLE = re.compile("[\ufeff\u200b\u2060]")


def read_text(path: Path, screen: Callable[[bytes], None] = lambda data: None) -> str:
    """A file's text, whatever its compression and encoding, with plain spaces and line ends.

    `screen` sees the bytes first, and may refuse them with a better message.
    """
    data = _read_bytes(path)
    screen(data)
    limits.check_memory(f"{len(data):,} bytes of text", len(data) * limits.MEMORY_PER_BYTE)
    text = _decode(data).rstrip("\x1a")  # DOS editors end a file with Ctrl-Z.
    if "\r" in text:
        text = re.sub(r"\r\r\n|\r\n?", "\n", text)
    if not text.isascii():
        text = _ODD_SPACE.sub(" ", _INVISIBLE.sub("", text))
    if not text or text.isspace():
        raise ModelError("the file is empty")
    if (position := text.find("\0")) >= 0:
        line = text.count("\n", 0, position) + 1
        raise ModelError(f"line {line}: a zero byte, so the file is damaged or is not text")
    return text


def _read_bytes(path: Path) -> bytes:
    try:
        if path.is_dir():
            raise ModelError("this is a folder, not a file")
        _check_size(path.stat().st_size)
        with open(path, "rb") as stream:
            data = b"".join(_chunks(stream))
    except FileNotFoundError:
        raise ModelError("no such file") from None
    except OSError as cause:
        raise ModelError(f"cannot be read: {cause.strerror or cause}") from None
    if not data.startswith(b"\x1f\x8b"):
        return data
    try:
        # A first pass that keeps nothing refuses an oversized stream in constant memory.
        for count, _ in enumerate(_chunks(gzip.GzipFile(fileobj=io.BytesIO(data)))):
            # The last four bytes state the size, unless the file is cut off. Most files end
            # before this point, and so learn which it is.
            if count == 2**25 // _CHUNK:
                _check_size(int.from_bytes(data[-4:], "little"), ", or the file is cut off")
        return gzip.decompress(data)
    except (OSError, EOFError, zlib.error) as cause:
        raise ModelError(f"the gzip data is cut off or damaged: {cause}") from None


def _chunks(stream: IO[bytes] | gzip.GzipFile) -> Iterator[bytes]:
    size = 0
    while chunk := stream.read(_CHUNK):
        size += len(chunk)
        _check_size(size)
        yield chunk


def _check_size(size: int, doubt: str = "") -> None:
    if size > limits.FILE_BYTES:
        raise ModelError(f"the text is past the limit of {format_bytes(limits.FILE_BYTES)}{doubt}")


def _decode(data: bytes) -> str:
    if encoding := _wide_encoding(data):
        try:
            return data.decode(encoding)
        except UnicodeError as cause:
            raise ModelError(f"the text is cut off or damaged: {cause}") from None
    # Editors convert a file to UTF-8 and leave its XML declaration, so UTF-8 is tried first.
    with contextlib.suppress(UnicodeError):
        return data.decode()
    if declared := _DECLARED.search(data, 0, _CHUNK):
        with contextlib.suppress(UnicodeError, LookupError):
            if (text := data.decode(declared[1].decode())).lstrip().startswith("<"):
                return text
    # Numbers and keywords are ASCII, so a wrong guess here can only misspell a name.
    text = data.decode(errors="surrogateescape")
    return _STRAY_BYTE.sub(lambda byte: _western(ord(byte[0]) - 0xDC00), text)


def _western(byte: int) -> str:
    return bytes([byte]).decode("cp1252", "ignore") or chr(byte)


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    return _UNMARKED.get("".join("x" if byte else "0" for byte in data[:4]))


@contextlib.contextmanager
def prefixed(where: object) -> Iterator[None]:
    """Puts `where`, such as a path or a line, before the message of a `ModelError`."""
    try:
        yield
    except ModelError as error:
        raise ModelError(f"{where}: {error}") from None


def quote(word: str) -> str:
    """A file's word as a message shows it: short, and with control characters escaped."""
    return repr(word if len(word) <= 60 else word[:57] + "...")


def as_number(word: str) -> float:
    """The number that a word spells, or NaN."""
    try:
        return float(word) if word.isascii() and "_" not in word else math.nan
    except ValueError:
        return math.nan


def as_numbers(words: Sequence[str]) -> np.ndarray:
    """`as_number` for `[N]` words."""
    if (joined := "".join(words)).isascii() and "_" not in joined:
        with contextlib.suppress(ValueError):
            return np.fromiter(map(float, words), float, len(words))
    return np.fromiter(map(as_number, words), float, len(words))


def read_number(word: str, line: int, *, probability: bool = False) -> float:
    """A finite number, which as a probability may not be negative."""
    value = as_number(word)
    if not math.isfinite(value):
        hints = (f"; {hint}" for sign, hint in _NUMBER_HINTS.items() if re.search(sign, word))
        hint = next(hints, "")
        raise ModelError(f"line {line}: expected a finite number, found {quote(word)}{hint}")
    if probability and value < 0:
        raise ModelError(f"line {line}: the probability {word} is negative")
    return value


def split_words(text: str, line: int) -> tuple[list[str], np.ndarray]:
    """The `[N]` words of a text that starts on `line`, and the line of each."""
    rows = [row.split() for row in text.split("\n")]
    lines = np.repeat(np.arange(line, line + len(rows)), [len(row) for row in rows])
    return [word for row in rows for word in row], lines


def read_numbers(words: Sequence[str], lines: np.ndarray, *, probability: bool) -> np.ndarray:
    """`read_number` for `[N]` words."""
    values = as_numbers(words)
    for bad in np.flatnonzero(~np.isfinite(values) | (probability & (values < 0)))[:1]:
        read_number(words[bad], lines[bad], probability=probability)
    return values


def missing_discount(part: str) -> ModelError:
    """The refusal of a file that lacks the `part` that gives a discount."""
    return ModelError(
        f"there is no {part} in the file; add it, or give the discount with --discount or "
        "load(path, discount=...)"
    )


def read_discount(words: Sequence[str], line: int, given: float | None) -> float:
    """One number from 0 to 1, or the one `given` in its place."""
    # Further words may be a statement that has lost its colon, so they are never passed over.
    if given is not None and len(words) <= 1:
        return given
    if len(words) != 1 or not 0 <= read_number(words[0], line) <= 1:
        raise ModelError(
            f"line {line}: the discount must be a number from 0 to 1, not {quote(' '.join(words))}"
        )
    return float(words[0])


def read_count(word: str, what: str, line: int) -> int:
    """How many "states", "actions" or "observations" a word declares."""
    value = as_number(word)
    if not value >= 1 or (math.isfinite(value) and not value.is_integer()):
        raise ModelError(
            f"line {line}: the number of {what} must be a whole number from 1, not {quote(word)}"
        )
    with prefixed(f"line {line}"):
        return limits.check_limit(what, int(min(value, 1e31)), limits.SIZES[what])


class Names:
    """The members of one space, which a file refers to by name or by position.

    Attributes:
        what: a member, as a message calls it.
        size: how many there are.
        listed: their names, or `None` if the file only counted them.
        prefix: what may stand before a position, such as the "s" of POMDPX's "s0".
    """

    def __init__(self, what: str, members: int | Sequence[str], line: int, prefix: str = ""):
        self.what, self.prefix = what, prefix
        self.size = members if isinstance(members, int) else len(members)
        self.listed = None if isinstance(members, int) else tuple(members)
        self._ids = {name: index for index, name in enumerate(self.listed or ())}
        if self.listed and len(self._ids) < self.size:
            name = Counter(self.listed).most_common(1)[0][0]
            raise ModelError(f"line {line}: the {what} {quote(name)} is listed twice")
        if "*" in self._ids:
            raise ModelError(f"line {line}: '*' is the wildcard, and cannot name a {what}")
        self._misleading = next(
            (name for name, i in self._ids.items() if self._position(name) not in (None, i)), None
        )

    def name(self, index: int) -> str:
        """One member's name."""
        return self.listed[index] if self.listed else f"{self.prefix}{index}"

    def __contains__(self, word: str) -> bool:
        return word in self._ids or self._position(word.removeprefix(self.prefix)) is not None

    def find(self, word: str, line: int) -> int:
        """The id that a word refers to. A name comes before a position that is spelled alike."""
        if (index := self._ids.get(word)) is not None:
            return index
        if (index := self._position(word.removeprefix(self.prefix))) is None:
            known = ", ".join(quote(self.name(i)) for i in range(min(self.size, 5)))
            more = f", ... {quote(self.name(self.size - 1))}" if self.size > 5 else ""
            raise ModelError(
                f"line {line}: unknown {self.what} {quote(word)}; expected one of {known}{more}"
            )
        if self._misleading is not None:
            raise ModelError(
                f"line {line}: the {self.what} {quote(word)} is given by position, which makes "
                f"{quote(self._misleading)} ambiguous: it is both a name and another's position"
            )
        self._ids[word] = index
        return index

    def _position(self, word: str) -> int | None:
        if word.isascii() and word.isdigit() and len(word) < 20 and int(word) < self.size:
            return int(word)
        return None
