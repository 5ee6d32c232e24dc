"""This module limits the memory that reading a flow field may take.

A field is read whole, and a small file can claim a large one.
"""

from dataclasses import dataclass

import psutil
from dask.utils import format_bytes

from ...machine import memory_limit
from ..faults import FormatError

COPIES = 4
"""So many copies are held of an array while it is read: as stored, with its gaps marked, as float32, and among the
other components.
"""
BYTES_PER_CHARACTER, BYTES_PER_CELL = 20, 80
"""These are the bytes of a text file while it is parsed, and of each number that it stands for without listing it."""


@dataclass(eq=False)
class ReadingBudget:
    """This class counts the bytes that reading a field takes, against a budget."""

    budget: int
    spent: int = 0

    @classmethod
    def of(cls, budget: int | None) -> "ReadingBudget":
        """Return the allowance of a `budget` in bytes, or else of the memory that is free."""
        free, limit = psutil.virtual_memory().available, memory_limit()
        return cls(budget or (min(free, limit.free) if limit else free))

    def spend(self, size: int) -> None:
        """Refuse the file before it takes `size` more bytes, if that is too much."""
        self.spent += size
        if self.spent > self.budget:
            raise FormatError(
                f"it needs at least {format_bytes(self.spent)} to be read, over the memory budget of "
                f"{format_bytes(self.budget)}: crop it, read fewer frames, or raise the budget."
            )
