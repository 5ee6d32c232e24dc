"""The chunk files of an unfinished result. Any process that reaches them may write or check a piece."""

import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...io.atomic import flush_new_files, remove, writing
from ...io.zarr_part import ZarrPart
from ..planning.pieces import Placement


@dataclass(frozen=True, eq=False)
class Chunks:
    """No two pieces share a file, and each file is replaced in one step, so a writer that dies tears none."""

    output: Path
    parts: Mapping[str, ZarrPart]

    def write(self, blocks: Mapping[str, np.ndarray], placements: Mapping[str, Placement]) -> int:
        """Store a piece, and return its `checksum`."""
        with writing(self.output):
            for name, block in blocks.items():
                part, target = self.parts[name], placements[name].target
                if not part.group.is_dir():  # Zarr would make it anew
                    raise FileNotFoundError(f"The folder of {self.output} was moved or deleted during the run.")
                part.write(target, block)
                # Now, because the process that ends the run cannot flush the cache of another machine.
                flush_new_files(part.chunk_files(target), part.group)
            return self.checksum(placements)

    def checksum(self, placements: Mapping[str, Placement]) -> int:
        """Of a piece's files as they are now. Zarr keeps no file for a chunk that is blank."""
        checksum = 0
        for path in self._files(placements):
            try:
                checksum = zlib.crc32(path.read_bytes(), zlib.crc32(b"file", checksum))
            except FileNotFoundError:
                checksum = zlib.crc32(b"none", checksum)
        return checksum

    def discard(self, placements: Mapping[str, Placement]) -> None:
        for path in self._files(placements):
            remove(path)

    def _files(self, placements: Mapping[str, Placement]) -> Iterator[Path]:
        for name, part in self.parts.items():
            yield from part.chunk_files(placements[name].target)
