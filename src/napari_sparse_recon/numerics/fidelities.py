"""Data terms for `admm` whose operator is a convolution."""

import math

import numpy as np

from .admm import DataFidelity, FourierInverse
from .arrays import Array, affine, copy_of, filled, has_double_precision, namespace, pointwise, portable
from .blur import Blur
from .fourier import Fourier
from .jit import lean_kernel
from .layered_blur import LayeredBlur
from .parallel import Scratch, in_parallel
from .priors import RELAXATION
from .reductions import total


class DiagonalFidelity(DataFidelity):
    """½‖h∗x − y‖², given the `transfer` function of h and the spectrum of y. Fourier sampling is of this kind too."""

    def __init__(self, fourier: Fourier, transfer: Array, measured: Array) -> None:
        self.fourier, self._transfer, self._measured = fourier, transfer, measured
        self.rhs_spectrum = transfer.conj() * measured

    def curvature(self) -> Array:
        return pointwise(lambda transfer: abs(transfer) ** 2)(self._transfer)

    def value(self, x: Array) -> float:
        residual = self.fourier.inverse(self._transfer * self.fourier.forward(x) - self._measured)
        return total(residual**2) / 2


class PixelFidelity(DataFidelity):
    """Σ f(v, y) over the pixels of y that are not NaN, where v = h∗x is split off with this `penalty`.

    f is ½(v − y)² or, for photon noise whose `snr` is c at y = 0, the Poisson deviance
    c·(v − y − (y + c)·log((v + c)/(y + c))). That is of light which is zero at −c, scaled to the same curvature at
    y = 0. Pixels left out are what makes an edge open. Where y is `clipped`, it says only that v is no less.

    For a `LayeredBlur`, HᵀH cannot be inverted by a transform. A convolution M that bounds it takes its place, and
    (M − HᵀH)x of the last iterate joins the right-hand side, which leaves the minimum where it was. That is linearised
    ADMM: Fang, He, Liu and Yuan, Math. Program. Comput. 7 (2015).
    """

    def __init__(
        self,
        blur: Blur,
        data: Array,
        snr: float | None,
        penalty: float,
        start: Array,
        clipped: Array | None = None,
        added: Array | None = None,
    ) -> None:
        """What is `added` to v is an image, or a constant for each plane that broadcasts against one."""
        xp = namespace(data)
        self.fourier, self._blur, self._data = blur.fourier, blur, data
        self._snr, self._penalty = float(snr or 0), float(penalty)
        self._clipped = xp.zeros_like(data[:1], dtype=xp.bool) if clipped is None else clipped
        self._added = filled((len(data), *(1,) * (data.ndim - 1)), 0, data) if added is None else added
        self.rhs_spectrum = self.fourier.forward(start)
        bounded = self._majorant(self.rhs_spectrum)
        blurred = self.fourier.inverse(blur.multiply(self.rhs_spectrum, self.rhs_spectrum))
        self._state = pointwise(lambda v, added: (v + added) * (1 - RELAXATION))(blurred[0], self._added)
        self._renew(blurred, bounded)

    def curvature(self) -> Array:
        return self._blur.power(self._penalty)

    def inverse(self, added: Array) -> FourierInverse:
        columns = self._blur.columns
        return FourierInverse(
            affine(self.curvature(), 1, added), columns and columns.normal_inverse(self._penalty, added)
        )

    def apply(self, x: Array) -> Array:
        spectrum = self.fourier.forward(x)
        if (normal := self._majorant(spectrum)) is None:
            normal = self._blur.multiply(self._blur.multiply(spectrum, spectrum), spectrum, adjoint=True)
        return self.fourier.inverse(normal) * np.float32(self._penalty)

    def update(self, spectrum: Array, spare: Array) -> None:
        self._renew(
            self.fourier.inverse(self._blur.multiply(spectrum, self.rhs_spectrum), spare), self._majorant(spectrum)
        )

    def _majorant(self, spectrum: Array) -> Array | None:
        """Return the spectrum of Mx, or None if HᵀH needs no stand-in."""
        return self._blur.majorant(spectrum) if isinstance(self._blur, LayeredBlur) else None

    def _renew(self, blurred: Array, bounded: Array | None) -> None:
        """Take the prox, given Hx and the `_majorant` of x."""
        before = None if bounded is None else copy_of(blurred)
        _prox_step(blurred[0], self._state, self._data, self._clipped, self._added, self._snr, self._penalty)
        if before is not None:
            affine(before, -self._penalty, blurred, out=blurred)
        self.rhs_spectrum = self.fourier.forward(blurred, spare=self.rhs_spectrum)
        self._blur.multiply(self.rhs_spectrum, self.rhs_spectrum, adjoint=True)
        if bounded is not None:
            affine(bounded, self._penalty, self.rhs_spectrum, out=self.rhs_spectrum)

    def value(self, x: Array) -> float:
        xp = namespace(x)
        precise, seen = xp.float64 if has_double_precision(x) else xp.float32, ~xp.isnan(self._data)
        v, y = (xp.astype(image[seen], precise) for image in (self._blur.predict(x, self._added), self._data))
        y = xp.where(xp.broadcast_to(self._clipped, seen.shape)[seen], xp.maximum(y, v), y)
        if not self._snr:
            return total((v - y) ** 2) / 2
        light, expected = ((values + self._snr).clip(1e-9 * self._snr, None) for values in (y, v))
        return self._snr * total(expected - light - light * xp.log(expected / light))


@portable
def _prox_step(
    blurred: Array, state: Array, data: Array, clipped: Array, added: Array, snr: float, penalty: float
) -> None:
    """Take the data term's prox of v plus its multipliers, update those in `state`, and leave ρ(v − d) in `blurred`."""
    xp = namespace(blurred)
    t = RELAXATION * (blurred + added) + state
    if snr:
        # The smaller root p of p² − (t + c + step)·p + step·(t − y), in a form that does not cancel.
        step = snr / penalty
        middle, light = (t + (snr + step)) / 2, (data + snr).clip(0, None)
        root = xp.sqrt((middle - step) ** 2 + step * light)
        removed = xp.where(middle > 0, step * (t + snr - light) / (middle + root), middle - root)
    else:
        removed = (t - data) / (1 + penalty)
    removed = xp.where(xp.isnan(data) | (clipped & (removed > 0)), 0, removed)
    state[...] = t + RELAXATION * (removed - t)
    blurred[...] = penalty * (t - 2 * removed - added)


@_prox_step.on_cpu
def _(blurred: Array, state: Array, data: Array, clipped: Array, added: Array, snr: float, penalty: float) -> None:
    planes = (array.reshape(len(array), -1) for array in (blurred, state, data, clipped, added))
    constants = np.array([snr, penalty, RELAXATION], np.float32)
    in_parallel(_prox_kernel, len(data), *planes, constants, Scratch((data[0].size,)))


@_prox_step.on_gpu
def _(blurred: Array, state: Array, data: Array, clipped: Array, added: Array, snr: float, penalty: float) -> None:
    from .triton_admm import prox_step
    from .triton_launch import launch_pointwise

    launch_pointwise(prox_step, (blurred, state), (data, clipped, added), snr, penalty, RELAXATION)


@lean_kernel
def _prox_kernel(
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
    snr, penalty, relaxation = rule[0], rule[1], rule[2]
    zero, half, one = np.float32(0), np.float32(0.5), np.float32(1)
    step = snr / penalty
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
            if snr > 0:
                # The smaller root p of p² − (t + c + step)·p + step·(t − y), in a form that does not cancel.
                middle, light = half * (t + snr + step), max(y + snr, zero)
                root = np.sqrt((middle - step) ** 2 + step * light)
                removed = step * (t + snr - light) / (middle + root) if middle > 0 else middle - root
            else:
                removed = (t - y) / (one + penalty)
            removed = zero if math.isnan(y) | (at_least[i] & (removed > 0)) else removed
            states[i] = t + relaxation * (removed - t)
            values[i] = penalty * (t - removed - removed - known[i])
