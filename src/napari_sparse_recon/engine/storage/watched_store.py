"""A result that streams to a Zarr while a viewer shows it."""

import threading
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...core.method import Output
from ...io.images import read_image
from ...io.parts import read_part
from ..planning.channels import chosen_channels
from ..planning.pieces import Placement
from .disk_store import DiskStore
from .lazy_view import LazyView
from .store import Outcome


class WatchedStore(DiskStore):
    """Its views show the finished pieces from the disk, the others' iterates from memory, and NaN for the rest."""

    def __init__(self, output: Path, outputs: Mapping[str, Output], channels: Sequence[int] = ()) -> None:
        """If the finished file has channels that were only passed through, the outputs are these `channels` of it."""
        super().__init__(output, overwrite=False, in_place=not channels)
        self._outputs, self._channels = outputs, channels
        self._iterates: dict[int, tuple[Mapping[str, np.ndarray], Mapping[str, Placement]]] = {}
        self._moving, self._is_published = threading.Lock(), False

    def shown(self) -> dict[str, Any]:
        return {name: LazyView.of(partial(self._read, name), o.shape, o.dtype) for name, o in self._outputs.items()}

    def write(
        self, index: int, blocks: Mapping[str, np.ndarray], placements: Mapping[str, Placement], outcome: Outcome | None
    ) -> None:
        self._iterates[index] = blocks, placements
        if outcome is not None:
            super().write(index, blocks, placements, outcome)
            del self._iterates[index]

    def publish(self) -> None:
        with self._moving:
            super().publish()
            image = read_image(self.output)
            solved = chosen_channels(image, self._channels) if self._channels else image
            solved = solved.channel(0) if self._channels and "C" not in self._outputs["data"].axes else solved
            self.arrays = {name: (solved if name == "data" else image.extras[name]).data for name in self._outputs}
            self._is_published = True

    def _read(self, name: str, spans: Sequence[range]) -> np.ndarray:
        # Taken first, so that a piece which is finished meanwhile is in one of the two.
        iterates, dtype = self._iterates.copy(), np.dtype(self._outputs[name].dtype)
        with nullcontext() if self._is_published else self._moving:
            if name in self.arrays:
                block = np.array(read_part(self.arrays[name], tuple(slice(s.start, s[-1] + 1, s.step) for s in spans)))
            else:
                block = np.full([len(span) for span in spans], np.nan if dtype.kind == "f" else 0, dtype)
        for blocks, placements in iterates.values():
            _paste(block, spans, blocks[name], placements[name].target)
        return block


def _paste(block: np.ndarray, spans: Sequence[range], piece: np.ndarray, target: Sequence[int | slice]) -> None:
    """Copy in whatever part of a piece lies within the `spans` that `block` holds."""
    extents = [part if isinstance(part, slice) else slice(part, part + 1) for part in target]
    there, here = [], []
    for span, extent in zip(spans, extents, strict=True):
        inside = slice(bisect_left(span, extent.start), bisect_left(span, extent.stop))
        if not (common := span[inside]):
            return
        here.append(inside)
        there.append(slice(common[0] - extent.start, common[-1] + 1 - extent.start, common.step))
    block[tuple(here)] = piece.reshape([extent.stop - extent.start for extent in extents])[tuple(there)]
