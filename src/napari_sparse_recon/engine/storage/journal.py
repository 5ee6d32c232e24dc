"""A line for each finished piece: its number, the checksum of its files, and how its solve went."""

import json
import threading
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from ...io.stored_remarks import record_of, remark_from
from .store import Outcome


class Journal:
    """It is never flushed: a line that a power cut loses only costs a piece solved again."""

    def __init__(self, path: Path) -> None:
        self.path, self._lock = path, threading.Lock()

    @property
    def has_entries(self) -> bool:
        return self.path.is_file() and self.path.stat().st_size > 0

    def add(self, index: int, checksum: int, outcome: Outcome) -> None:
        notes, warnings = ([*map(record_of, remarks)] for remarks in (outcome.notes, outcome.warnings))
        with self._lock, self.path.open("a", encoding="ascii") as file:
            file.write(json.dumps([index, checksum, outcome.changes, outcome.converged, notes, warnings]) + "\n")

    def entries(self) -> Iterator[tuple[int, int, Outcome]]:
        """Reading them all cuts off a line that was being written when the run ended, and any after it."""
        if not self.path.is_file():
            return
        with self.path.open("rb+") as file:
            length = 0
            for line in file:
                if (entry := _parse(line)) is None:
                    break
                length += len(line)
                yield entry
            file.truncate(length)


def _parse(line: bytes) -> tuple[int, int, Outcome] | None:
    if line.endswith(b"\n"):
        with suppress(ValueError, TypeError):
            index, checksum, changes, converged, *records = json.loads(line)
            notes, warnings = (tuple(map(remark_from, each)) for each in records)
            return index, checksum, Outcome(tuple(changes), converged, notes, warnings)
    return None
