"""How large a model file may be. Each limit is checked before the work that it guards."""

from jaxbounds._src.base.errors import ModelError
from jaxbounds._src.base.memory import format_bytes, safe_memory

FILE_BYTES = 2**29
"""After decompression."""
GRAPH_BYTES = 2**33
"""A saved graph's arrays, after decompression."""
SIZES = {"states": 10**7, "actions": 10**4, "observations": 10**7}
ENTRIES = 10**8
"""Of one table with its wildcards expanded; also the pairs of a state and an action."""
LOOKUPS = 10**9
"""The outcomes that a reward is averaged over; also a table's rows times its wildcard patterns."""
VARIABLES = 60
"""In one POMDPX table. NumPy allows 64 axes."""
NESTING = 200
"""Of XML elements, and of a decision diagram with its templates put in."""
DIAGRAM_NODES = 2 * 10**6
"""In all of a file's decision diagrams, with their templates put in."""

MEMORY_PER_BYTE = 16
"""About what parsing takes, for each byte of text."""
_BYTES_PER_ENTRY = 64
_ALWAYS_FITS = 2**26


def check_limit(what: str, found: int, limit: int) -> int:
    """Returns `found`, a count of `what`, if it is within `limit`."""
    if found > limit:
        count = f"{found:,}" if found < 10**30 else "more than 10^30"
        raise ModelError(f"{count} {what} are past the limit of {limit:,}")
    return found


def check_entries(what: str, found: int) -> None:
    """Refuses to list more table entries than the limit, or the machine's memory, allows."""
    check_memory(f"{check_limit(what, found, ENTRIES):,} {what}", found * _BYTES_PER_ENTRY)


def check_memory(what: str, size: int) -> None:
    """Refuses `what`, which would take `size` bytes, if the machine cannot spare them."""
    if size > _ALWAYS_FITS and size > (room := safe_memory()):
        raise ModelError(
            f"{what} need about {format_bytes(size)}, past the limit of "
            f"{format_bytes(room)}, which is half of the free memory"
        )
