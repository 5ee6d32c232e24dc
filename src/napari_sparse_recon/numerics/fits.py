"""Data terms for `admm` whose operator is a convolution."""

import math

import numpy as np

from .admm import Fit
from .fourier import Fourier, multiply
from .jit import kernel
from .parallel import in_parallel
from .priors import RELAXATION


class DiagonalFit(Fit):
    """½‖h∗x − y‖², given the `transfer` function of h and the spectrum of y. Fourier sampling is of this kind too."""

    def __init__(self, fourier: Fourier, transfer: np.ndarray, measured: np.ndarray) -> None:
        self.fourier, self._transfer, self._measured = fourier, transfer, measured
        self.target = np.conj(transfer) * measured

    def curvature(self) -> np.ndarray:
        return np.abs(self._transfer) ** 2

    def value(self, x: np.ndarray) -> float:
        residual = self.fourier.inverse(self._transfer * self.fourier.forward(x) - self._measured)
        return float(np.square(residual).sum(dtype=np.float64)) / 2


class PixelFit(Fit):
    """Σ f(v, y) over the pixels of y that are not NaN, where v = h∗x is split off with this `penalty`.

    f is ½(v − y)² or, with `counts` c, the Poisson deviance c·(v − y − (y + c)·log((v + c)/(y + c))): that of light
    which is zero at −c, scaled to the same curvature at y = 0. Pixels left out are what makes an edge open.
    """

    def __init__(
        self,
        fourier: Fourier,
        transfer: np.ndarray,
        data: np.ndarray,
        counts: float | None,
        penalty: float,
        start: np.ndarray,
    ) -> None:
        self.fourier, self._transfer, self._data = fourier, transfer, data
        self._counts, self._penalty = counts or 0.0, penalty
        self._state = fourier.filter(start, transfer)
        self._state *= np.float32(1 - RELAXATION)
        self.observe(fourier.forward(start))

    def curvature(self) -> np.ndarray:
        return np.float32(self._penalty) * np.abs(self._transfer) ** 2

    def observe(self, spectrum: np.ndarray) -> None:
        self.target = np.empty(0)  # frees the old one before two more arrays are made
        blurred = self.fourier.inverse(multiply(spectrum, self._transfer, np.empty_like(spectrum)))
        constants = map(np.float32, (self._counts, self._penalty, RELAXATION))
        in_parallel(_reflect, blurred.size, blurred.ravel(), self._state.ravel(), self._data.ravel(), *constants)
        self.target = self.fourier.forward(blurred)
        multiply(self.target, self._transfer, self.target, conjugate=True)

    def value(self, x: np.ndarray) -> float:
        seen = ~np.isnan(self._data)
        v, y = self.fourier.filter(x, self._transfer)[0][seen].astype(float), self._data[seen].astype(float)
        if not self._counts:
            return float(np.square(v - y).sum()) / 2
        light, expected = (np.maximum(values + self._counts, 1e-9 * self._counts) for values in (y, v))
        return self._counts * float(np.sum(expected - light - light * np.log(expected / light)))


@kernel
def _reflect(
    start: int,
    stop: int,
    blurred: np.ndarray,
    state: np.ndarray,
    data: np.ndarray,
    counts: np.float32,
    penalty: np.float32,
    relaxation: np.float32,
) -> None:
    blurred, state, data = blurred[start:stop], state[start:stop], data[start:stop]
    zero, half, one = np.float32(0), np.float32(0.5), np.float32(1)
    step = counts / penalty
    for i in range(blurred.size):
        t, y = relaxation * blurred[i] + state[i], data[i]
        if counts > 0:
            # The smaller root p of p² − (t + c + step)·p + step·(t − y), in a form that does not cancel.
            middle, light = half * (t + counts + step), max(y + counts, zero)
            root = np.sqrt((middle - step) ** 2 + step * light)
            removed = step * (t + counts - light) / (middle + root) if middle > 0 else middle - root
        else:
            removed = (t - y) / (one + penalty)
        removed = zero if math.isnan(y) else removed
        state[i] = t + relaxation * (removed - t)
        blurred[i] = penalty * (t - removed - removed)
