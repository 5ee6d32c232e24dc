"""Less speckle from the adjacent scans of a volume, wherever they show the same tissue."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ....numerics.smoothing import smooth
from ...oct.motion import shifts_onto
from .appearance import Look
from .paths import along

_STRETCH = 8.0
"""Columns, over which likeness is averaged."""
_ALIKE = 1.5
"""Times what speckle explains: the squared difference up to which a neighbour counts in full."""


def with_neighbors(look: Look, neighbors: Sequence[Look]) -> Look:
    """Each neighbour is moved in depth, column by column, and counts for less where more than its speckle differs."""
    (soft, noise), depth = look.softened(), len(look.image)
    total, weights, rows = look.image.copy(), np.ones_like(look.image), np.arange(depth, dtype=np.float32)
    for neighbor in neighbors:
        other, _ = neighbor.softened()
        shift = -shifts_onto(soft, other).astype(np.float32)
        seen = along(neighbor.valid.astype(np.float32), shift, rows) * look.valid
        seen *= np.abs(rows[:, None] + shift - (depth - 1) / 2) < depth / 2
        difference = smooth(seen * (along(other, shift, rows) - soft) ** 2, (_STRETCH / 2, _STRETCH))
        weight = seen * np.minimum(1, _ALIKE * 2 * noise**2 / np.maximum(difference, np.float32(1e-12))) ** 2
        total += weight * along(neighbor.image, shift, rows)
        weights += weight
    return replace(look, image=total / weights)
