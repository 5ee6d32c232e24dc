"""Data terms for `admm` whose operator is a convolution."""

import math

import numpy as np

from .admm import Fit, Inverse
from .blur import Blur
from .fourier import Fourier
from .jit import lean_kernel
from .parallel import Scratch, in_parallel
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
    which is zero at −c, scaled to the same curvature at y = 0. Pixels left out are what makes an edge open. Where y
    is `clipped`, it says only that v is no less.
    """

    def __init__(
        self,
        blur: Blur,
        data: np.ndarray,
        counts: float | None,
        penalty: float,
        start: np.ndarray,
        clipped: np.ndarray | None = None,
        added: np.ndarray | None = None,
    ) -> None:
        """An image, or a constant for each plane, may be `added` to v."""
        self.fourier, self._blur, self._data = blur.fourier, blur, data
        self._counts, self._penalty = counts or 0.0, penalty
        self._clipped = np.zeros((1, *data.shape[1:]), bool) if clipped is None else clipped
        self._added = np.zeros(len(data), np.float32) if added is None else added.astype(np.float32, copy=False)
        self._state = blur.predict(start, self._added)
        self._state *= np.float32(1 - RELAXATION)
        self.observe(self.fourier.forward(start))

    def curvature(self) -> np.ndarray:
        return np.float32(self._penalty) * np.abs(self._blur.transfer) ** 2

    def inverse(self, added: np.ndarray) -> Inverse:
        columns = self._blur.columns
        return Inverse(self.curvature() + added, columns and columns.normal_inverse(self._penalty, added))

    def apply(self, x: np.ndarray) -> np.ndarray:
        spectrum = self.fourier.forward(x)
        self._blur.multiply(self._blur.multiply(spectrum, spectrum), spectrum, adjoint=True)
        return self.fourier.inverse(spectrum) * np.float32(self._penalty)

    def observe(self, spectrum: np.ndarray) -> None:
        self.target = np.empty(0)  # frees the old one before two more arrays are made
        blurred = self.fourier.inverse(self._blur.multiply(spectrum, np.empty_like(spectrum)))
        arrays = (blurred[0], self._state, self._data, self._clipped, self._added)
        constants = np.array([self._counts, self._penalty, RELAXATION], np.float32)
        planes = (array.reshape(len(array), -1) for array in arrays)
        in_parallel(_reflect, len(self._data), *planes, constants, Scratch((self._data[0].size,)))
        self.target = self.fourier.forward(blurred)
        self._blur.multiply(self.target, self.target, adjoint=True)

    def value(self, x: np.ndarray) -> float:
        seen = ~np.isnan(self._data)
        v, y = self._blur.predict(x, self._added)[seen].astype(float), self._data[seen].astype(float)
        y = np.where(np.broadcast_to(self._clipped, seen.shape)[seen], np.maximum(y, v), y)
        if not self._counts:
            return float(np.square(v - y).sum()) / 2
        light, expected = (np.maximum(values + self._counts, 1e-9 * self._counts) for values in (y, v))
        return self._counts * float(np.sum(expected - light - light * np.log(expected / light)))


@lean_kernel
def _reflect(
    start: int,
    stop: int,
    blurred: np.ndarray,
    state: np.ndarray,
    data: np.ndarray,
    clipped: np.ndarray,
    added: np.ndarray,
    rule: np.ndarray,
    known: np.ndarray,
) -> None:
    counts, penalty, relaxation = rule[0], rule[1], rule[2]
    zero, half, one = np.float32(0), np.float32(0.5), np.float32(1)
    step = counts / penalty
    for plane in range(start, stop):
        values, states, measured, at_least = blurred[plane], state[plane], data[plane], clipped[plane % len(clipped)]
        if added.shape[1] > 1:
            known = added[plane]
        else:
            constant = added[plane, 0]
            for i in range(known.size):
                known[i] = constant
        for i in range(values.size):
            t, y = relaxation * (values[i] + known[i]) + states[i], measured[i]
            if counts > 0:
                # The smaller root p of p² − (t + c + step)·p + step·(t − y), in a form that does not cancel.
                middle, light = half * (t + counts + step), max(y + counts, zero)
                root = np.sqrt((middle - step) ** 2 + step * light)
                removed = step * (t + counts - light) / (middle + root) if middle > 0 else middle - root
            else:
                removed = (t - y) / (one + penalty)
            removed = zero if math.isnan(y) | (at_least[i] & (removed > 0)) else removed
            states[i] = t + relaxation * (removed - t)
            values[i] = penalty * (t - removed - removed - known[i])
