"""The γ-map: how much structure the prior allows around each pixel.

Achim, Calatroni, Morigi and Scrivanti, "Space-variant image reconstruction via Cauchy regularisation", section 4.
"""

import math

import numpy as np

from ...numerics.jit import kernel
from ...numerics.parallel import in_parallel
from ...numerics.smoothing import smooth
from ..oct.speckle import Speckle

WINDOW = 9
_ROUNDS = 12
# The band of sizes that counts as structure, as the σ of two Gaussians in pixels of the result.
_FINEST, _COARSEST = (1.5, 4.0), 10.0
_SURE_DETAIL = 0.3
"""In deviations of the speckle."""
_STEEPNESS, _MIDPOINT = 6, 0.3
"""Of the paper's sigmoid."""


def reach(factors: tuple[int, int]) -> tuple[int, int]:
    """How many pixels of the input away `structure` looks."""
    depth, lateral = (WINDOW // 2 + int(3 * _COARSEST / factor + 1) for factor in factors)
    return depth, lateral


def structure(scan: np.ndarray, factors: tuple[int, int]) -> np.ndarray:
    """The Cauchy scale, around each pixel, of a despeckled scan without its local mean."""
    fine = smooth(scan, (_FINEST[0] / factors[0], _FINEST[1] / factors[1]))
    return cauchy_scale(fine - smooth(scan, (_COARSEST / factors[0], _COARSEST / factors[1])))


def detail_unit(speckle: Speckle, factors: tuple[int, int]) -> float:
    """The structure that is surely no speckle. Larger pixels have less speckle, but fewer of them show each detail."""
    return _SURE_DETAIL * math.sqrt(math.prod(factors)) * float(np.median(speckle.deviations))


def gamma_map(scales: np.ndarray, unit: float) -> np.ndarray:
    """The paper's sigmoid, which takes scales up to `unit` to values from about 0.03 to 1."""
    return 0.5 + 0.5 * np.tanh(_STEEPNESS * (scales / np.float32(unit) - _MIDPOINT))


def cauchy_scale(values: np.ndarray) -> np.ndarray:
    """The maximum-likelihood γ of the window around each pixel. It solves mean(γ²/(γ² + y²)) = ½."""
    squares, out = np.pad(np.square(values), WINDOW // 2, "symmetric"), np.empty_like(values)
    in_parallel(_fixed_point, len(values), np.ascontiguousarray(squares), out)
    return out


@kernel
def _fixed_point(start: int, stop: int, squares: np.ndarray, out: np.ndarray) -> None:
    """γ² ← γ²·(1 − m)/m, with m that mean. Where most of a window is zero it falls towards zero, and stays finite."""
    width, count, tiny = out.shape[1], np.float32(WINDOW**2), np.float32(1e-20)
    scale, total = np.empty(width, np.float32), np.empty(width, np.float32)
    for i in range(start, stop):
        scale[:] = tiny
        for y in range(WINDOW):
            for x in range(WINDOW):
                row = squares[i + y, x:]
                for j in range(width):
                    scale[j] += row[j] / count
        for _ in range(_ROUNDS):
            total[:] = 0
            for y in range(WINDOW):
                for x in range(WINDOW):
                    row = squares[i + y, x:]
                    for j in range(width):
                        total[j] += scale[j] / (scale[j] + row[j])
            for j in range(width):
                scale[j] = max(scale[j] * (count - total[j]) / total[j], tiny)
        for j in range(width):
            out[i, j] = np.sqrt(scale[j])
