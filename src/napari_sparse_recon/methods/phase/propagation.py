"""The nonlinear forward model images a specimen of any strength, by the angular spectrum of its field."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add
from typing import Literal, Self

import numpy as np
from scipy import fft, ndimage

from ...numerics.arrays import Array, beside, map_beside, namespace, padded, portable, to_numpy
from ...numerics.jit import kernel
from ...numerics.reductions import dot
from ...numerics.transforms import Basis
from .optics import RADII, PhaseMicroscope, RadialLookup

WIDEST_MARGIN = 48
"""The margin on each side is at most about this many pixels. A wider one holds the fringes of a larger defocus, and
costs time and memory. Empirical."""
_SLOPE_CONTINUATION = 0.7
"""The phase starts out keeping its slope over this share of the margin, in effect. Less makes a kink, which casts
fringes into the frame; more overshoots where the specimen levels off. Empirical."""


@dataclass(frozen=True, eq=False)
class MeasuredIntensities:
    """Holds the measured intensities, on a grid that may be coarser than the camera's."""

    values: Array
    light: Array
    measured: Array
    """This is 1 where there is an image, and 0 elsewhere."""
    density: tuple[float, ...] = (1.0, 1.0)
    """The grid has this many samples per pixel of the camera."""
    periodic: bool = False

    def part(self, planes: np.ndarray, window: tuple[slice, ...]) -> Self:
        """Return a window of some of the planes. It is no longer periodic, unless it is the whole frame."""
        light = self.light[window]
        cut = replace(
            self, values=self.values[planes, window[0], window[1]], light=light, measured=self.measured[window]
        )
        return cut if light.shape == self.light.shape else replace(cut, periodic=False)


class AngularSpectrumModel:
    """Predicts the intensities Iⱼ = |Pⱼu|² of the field u = √light·exp(a + iφ), where Pⱼ propagates to plane j.

    The specimen is ``stack([φ, a])``, and complex fields are pairs of real planes. With open edges the specimen goes on
    into a margin where nothing is measured, so light can cross the frame. A wide source blurs each coherent image, and
    softens the pupil's edge, since each of its points passes other frequencies. A linear term then makes the
    weak-object transfer exact. That term must stay small, because it grows with a step of any height.
    """

    def __init__(self, images: MeasuredIntensities, defocus: np.ndarray, microscope: PhaseMicroscope) -> None:
        xp, shape = namespace(images.light), tuple(images.light.shape)
        self.fresnel_zone = microscope.fresnel_zone(np.abs(defocus).max())
        self._margins = [(0, 0)] * 2 if images.periodic else _margins(shape, images.density, self.fresnel_zone)
        self.frame = tuple(slice(before, before + size) for (before, _), size in zip(self._margins, shape, strict=True))
        self._images, self._light = self.padded(images.values, "constant"), 0.5 * xp.log(self.padded(images.light))
        self._measured = self.padded(images.measured, "constant")
        self.coverage = max(float(self._measured.mean()), 1e-6)
        self.lookup = lookup = RadialLookup(
            Basis(tuple(self._light.shape), images.periodic), images.density, self._light
        )

        lag = beside(microscope.lag(lookup.radius).astype(np.float32), self._light)
        passed = beside(microscope.share_passed(lookup.radius).astype(np.float32), self._light)
        self._pupils = [(passed * xp.cos(lag * float(z)), passed * xp.sin(lag * -float(z))) for z in defocus]
        self._shifts = (microscope.ray_shift(defocus) * math.prod(images.density)).tolist()
        self.transfer = microscope.transfer(defocus)
        self._incoherence: list[list[Array]] = []
        if microscope.source:
            blur, angle = microscope.source_blur(defocus), np.outer(defocus, microscope.lag(RADII))
            gain = 2 * blur * microscope.share_passed(RADII)
            tables = (blur, self.transfer.phase - gain * np.sin(angle), self.transfer.absorption - gain * np.cos(angle))
            self._incoherence = [[lookup(table) for table in plane] for plane in zip(*tables, strict=True)]

    def padded(self, planes: Array, mode: Literal["edge", "constant"] = "edge") -> Array:
        """Return the planes with the margin around them."""
        return padded(planes, [(0, 0)] * (planes.ndim - 2) + self._margins, mode)

    @cached_property
    def tilt_sensitivity(self) -> Array:
        """Return the power at each frequency by which the images change, if the light tilts by a radian per sample."""
        basis = self.lookup.basis
        contrasts = ((image - namespace(image).exp(2 * self._light)) * self._measured for image in self._images)
        powers = (abs(basis.forward(each)) ** 2 * shift**2 for each, shift in zip(contrasts, self._shifts, strict=True))
        return reduce(add, powers) * basis.laplacian(like=self._light) / 2

    def continued(self, specimen: Array) -> Array:
        """Return the specimen continued into the margin, where the phase's slope dies away."""
        wide = self.padded(specimen)
        for lines, (before, after) in zip((wide[0], wide[0].T), self._margins, strict=True):
            for margin, edge, inwards in ((before, before, 1), (after, len(lines) - 1 - after, -1)):
                slope = ndimage.gaussian_filter1d(to_numpy(lines[edge] - lines[edge + 2 * inwards]), 2) / 2
                longest, distance = _SLOPE_CONTINUATION * margin, np.arange(1, margin + 1)
                run = longest * np.tanh(distance / (longest or 1))
                lines[beside(edge - inwards * distance, wide)] += beside(np.outer(run, slope), wide)
        return wide

    def residuals(self, specimen: Array) -> Array:
        """Return model less measurement in each plane, with zeros in the margin and wherever nothing was measured."""
        return namespace(specimen).stack([residual for _, residual in self._forward(specimen)[1]])

    def residual_share(self, specimen: Array) -> float:
        """Return the root-mean-square residual over the contrast, both without what all planes share."""
        xp = namespace(specimen)
        left, whole = (
            each - xp.mean(each, axis=0) for each in (self.residuals(specimen), self._images * self._measured)
        )
        return math.sqrt(dot(left, left) / max(dot(whole, whole), 1e-30))

    def misfit(self, specimen: Array, weights: Array, dust: Array) -> tuple[float, Array]:
        """Return half the residuals' weighted sum of squares, and its gradient with respect to the specimen.

        Each frequency has its `weights`, and the share `dust` of the planes' mean residual is forgiven.
        """
        xp, basis, (field, planes) = namespace(specimen), self.lookup.basis, self._forward(specimen)
        shared = dust * basis.forward(reduce(add, (residual for _, residual in planes)) / len(planes))

        def backward(j: int) -> tuple[float, Array, Array | int]:
            """Return plane j's misfit, its back-propagated spectrum, and the gradient through the linear term."""
            wave, residual = planes[j]
            weighted = basis.inverse(weights * (basis.forward(residual) - shared))
            value, linear_gradient = 0.5 * dot(weighted, residual), 0
            _centre(weighted, self._measured)
            if self._incoherence:
                blur, *gains = self._incoherence[j]
                transformed = basis.forward(weighted)
                weighted, linear_gradient = basis.inverse(blur * transformed), xp.stack(gains) * transformed
            wave *= weighted
            cosine, sine = self._pupils[j]
            return value, _complex_product(basis.forward(wave), cosine, -sine), linear_gradient

        values, back_propagated, linear_gradients = zip(
            *map_beside(specimen, backward, range(len(planes))), strict=True
        )
        real, imaginary = 2 * basis.inverse(reduce(add, back_propagated))
        gradient = xp.stack([imaginary * field[0] - real * field[1], real * field[0] + imaginary * field[1]])
        if self._incoherence:
            gradient += basis.inverse(reduce(add, linear_gradients))
        return sum(values), gradient

    def _forward(self, specimen: Array) -> tuple[Array, list[tuple[Array, Array]]]:
        """Return the field, and each plane's wave and residual."""
        xp, basis, logarithm = namespace(specimen), self.lookup.basis, specimen[1] + self._light
        field = xp.stack([xp.cos(specimen[0]), xp.sin(specimen[0])])
        field *= xp.exp(logarithm.clip(None, 5))  # so that a trial step does not overflow
        spectrum = basis.forward(field)
        linear = basis.forward(xp.stack([specimen[0], logarithm])) if self._incoherence else None

        def plane(j: int) -> tuple[Array, Array]:
            wave = basis.inverse(_complex_product(spectrum, *self._pupils[j]))
            image = wave[0] * wave[0] + wave[1] * wave[1]
            if linear is not None:
                blur, phase, absorption = self._incoherence[j]
                image = basis.inverse(blur * basis.forward(image) + phase * linear[0] + absorption * linear[1])
            image -= self._images[j]
            _centre(image, self._measured)
            return wave, image

        return field, map_beside(specimen, plane, range(len(self._pupils)))


@portable
def _complex_product(pair: Array, cosine: Array, sine: Array) -> Array:
    """Return (pair[0] + i·pair[1])·(cosine + i·sine)."""
    return namespace(pair).stack([cosine * pair[0] - sine * pair[1], sine * pair[0] + cosine * pair[1]])


@portable
def _centre(values: Array, measured: Array) -> None:
    """In place, take from the measured values their mean, which is the lamp's business, and put zeros elsewhere."""
    values -= (values * measured).sum() / (measured.sum() + 1e-9)
    values *= measured


@_complex_product.on_cpu
@kernel
def _complex_product_kernel(pair: np.ndarray, cosine: np.ndarray, sine: np.ndarray) -> np.ndarray:
    out = np.empty_like(pair)
    for i in range(len(cosine)):
        first, second, c, s, real, imaginary = pair[0, i], pair[1, i], cosine[i], sine[i], out[0, i], out[1, i]
        for j in range(len(c)):
            real[j] = c[j] * first[j] - s[j] * second[j]
        for j in range(len(c)):
            imaginary[j] = s[j] * first[j] + c[j] * second[j]
    return out


@_centre.on_cpu
@kernel
def _centre_kernel(values: np.ndarray, measured: np.ndarray) -> None:
    total, count = 0.0, 1e-9
    for i in range(len(values)):
        for j in range(values.shape[1]):
            total += values[i, j] * measured[i, j]
            count += measured[i, j]
    mean = np.float32(total / count)
    for i in range(len(values)):
        for j in range(values.shape[1]):
            values[i, j] = (values[i, j] - mean) * measured[i, j]


def _margins(shape: tuple[int, ...], density: tuple[float, ...], fresnel_zone: float) -> list[tuple[int, int]]:
    """Return room for two Fresnel zones on each side. The mirror at the far end of the margin doubles that."""
    reach = 2 * fresnel_zone
    margins = []
    for size, share in zip(shape, density, strict=True):
        both = fft.next_fast_len(size + 2 * min(4 + math.ceil(reach * share), WIDEST_MARGIN), real=True) - size
        margins.append((both // 2, both - both // 2))
    return margins
