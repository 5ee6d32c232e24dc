"""This module defines the store that takes the results of pieces, and the one that keeps them in memory."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from ...core.messages import Remark
from ...core.method import Output
from ..planning.pieces import Placement


@dataclass(frozen=True)
class Outcome:
    """An outcome says how the solve of one piece went."""

    changes: tuple[float, ...] = field(repr=False)
    converged: bool
    notes: tuple[str, ...]
    warnings: tuple[Remark, ...] = ()


class Store(Protocol):
    """A store takes the results of pieces, numbered as in `PieceGrid`.

    Several threads may write different ones at once.
    """

    arrays: dict[str, Any]
    in_memory: bool
    """This says whether the outputs count against the memory budget."""
    tile: Mapping[str, int] | None
    """This is the tile of an interrupted run, which its continuation must use too."""

    def open(
        self, outputs: Mapping[str, Output], chunks: Mapping[str, tuple[int, ...]], tile: Mapping[str, int]
    ) -> None:
        """Make room for the outputs, of which a piece fills whole `chunks`."""

    def shown(self) -> dict[str, Any]:
        """Return the outputs as they stand, for a viewer."""

    def write(
        self, index: int, blocks: Mapping[str, np.ndarray], placements: Mapping[str, Placement], outcome: Outcome | None
    ) -> None:
        """Store a piece's outputs. Without an `outcome`, they are an iterate and may be dropped."""


class MemoryStore:
    """This store holds NumPy arrays, which a viewer can show while they fill."""

    in_memory = True
    tile: Mapping[str, int] | None = None

    def __init__(self, unsolved: float = 0.0) -> None:
        """Floats have the value `unsolved` until they are written."""
        self._unsolved = unsolved
        self.arrays: dict[str, Any] = {}

    def open(
        self, outputs: Mapping[str, Output], chunks: Mapping[str, tuple[int, ...]], tile: Mapping[str, int]
    ) -> None:
        arrays: dict[str, Any] = {name: np.zeros(output.shape, output.dtype) for name, output in outputs.items()}
        for array in arrays.values():
            if self._unsolved and array.dtype.kind == "f":
                array.fill(self._unsolved)
        self.arrays = arrays

    def shown(self) -> dict[str, Any]:
        return dict(self.arrays)

    def write(
        self, index: int, blocks: Mapping[str, np.ndarray], placements: Mapping[str, Placement], outcome: Outcome | None
    ) -> None:
        for name, block in blocks.items():
            whole = self.arrays[name]
            if block.size == whole.size:
                # Swapping, rather than copying in, means that a viewer never shows parts of two iterations.
                self.arrays[name] = block.astype(whole.dtype, copy=False).reshape(whole.shape)
            else:
                whole[placements[name].target] = block
