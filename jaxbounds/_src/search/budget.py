"""The limits on a run."""

import dataclasses
import math

from jaxbounds._src.base.clock import Stopwatch

_SEARCH_SHARE = 0.97


class LimitReached(Exception):
    """Ends a run from wherever it is. The last `RootBounds` stay valid."""

    def __init__(self, status: str) -> None:
        super().__init__(status)
        self.status = status


@dataclasses.dataclass
class Budget:
    """Seconds, nodes and bytes, and how many nodes have been made."""

    clock: Stopwatch
    seconds: float
    max_nodes: float
    memory: float
    nodes: int = 1

    @property
    def seconds_left(self) -> float:
        """For searching; a little is kept for writing up. Compilation does not count."""
        return _SEARCH_SHARE * self.seconds - self.clock.work_seconds

    @property
    def scratch_entries(self) -> float:
        """The most entries that one step of the set-up, which cannot be cut short, may sort."""
        return max(min(self.memory / 200, 1e6 * self.seconds), 2**17)

    def check_time(self) -> None:
        """Abandons a round that overruns. Rounds are sized to end before this happens."""
        if self.clock.work_seconds > self.seconds:
            raise LimitReached("time_limit")

    def fits(self, bytes_used: float, bytes_each: float) -> int:
        """How many more things of a size fit in memory.

        Only half of it is handed out: a table is held twice while it moves to a larger
        allocation, and the kernels need scratch space.
        """
        return math.floor(min(max(self.memory / 2 - bytes_used, 0) / bytes_each, 2**40))

    def room(self, bytes_used: float, bytes_per_node: float) -> tuple[int, str]:
        """How many more nodes may be made, and which limit says so."""
        by_memory = self.fits(bytes_used, bytes_per_node)
        if (by_count := self.max_nodes - self.nodes) <= by_memory:
            return int(by_count), "node_limit"
        return by_memory, "memory_limit"
