"""Where an extreme lies between samples."""

import numpy as np
from numpy.typing import ArrayLike


def peak_offset(before: ArrayLike, at: ArrayLike, after: ArrayLike) -> np.ndarray:
    """Return the steps from the middle of three evenly spaced values to the top of their parabola, or 0 if none."""
    rise, bend = np.subtract(after, before), np.subtract(np.multiply(2, at), np.add(before, after))
    return np.divide(rise, 2 * bend, out=np.zeros(np.shape(bend)), where=bend > 0)
