"""The images of a specimen of any strength, by the angular spectrum of its field, and their misfit's gradient."""

import math
from dataclasses import dataclass, replace
from functools import reduce
from typing import Literal, Self

import numpy as np
from scipy import fft, ndimage

from ...numerics.jit import kernel
from ...numerics.parallel import map_parallel
from ...numerics.reductions import dot
from ...numerics.transforms import Basis
from .optics import Microscope, Rings

WIDEST_MARGIN = 48
_RUN_ON = 0.7
"""The share of the margin over which the phase keeps its slope, in effect."""
_LARGEST_LOGARITHM = 5
"""Of the amplitude, so that a trial step does not overflow."""


@dataclass(frozen=True, eq=False)
class Images:
    """Intensities on a grid that may be coarser than the camera's."""

    values: np.ndarray
    light: np.ndarray
    measured: np.ndarray
    """1 where there is an image, and 0 elsewhere."""
    density: tuple[float, ...] = (1.0, 1.0)
    """Samples per pixel of the camera."""
    periodic: bool = False

    def part(self, planes: np.ndarray, window: tuple[slice, ...]) -> Self:
        light = self.light[window]
        cut = replace(
            self, values=self.values[planes, window[0], window[1]], light=light, measured=self.measured[window]
        )
        return cut if light.shape == self.light.shape else replace(cut, periodic=False)


class Propagation:
    """The specimen is ``stack([φ, a])``, for the field √light·exp(a + iφ). Complex fields are pairs of real planes.

    With open edges the specimen goes on into a margin where nothing is measured, so light can cross the frame. A wide
    source blurs each coherent image; a linear term then makes the weak-object transfer exact.
    """

    def __init__(self, images: Images, defocus: np.ndarray, microscope: Microscope) -> None:
        shape = images.light.shape
        self._margins = [(0, 0)] * 2 if images.periodic else _margins(shape, images.density, defocus, microscope)
        self.frame = tuple(slice(before, before + size) for (before, _), size in zip(self._margins, shape, strict=True))
        self._images, self._light = self.padded(images.values, "constant"), 0.5 * np.log(self.padded(images.light))
        self._measured = self.padded(images.measured, "constant")
        self.coverage = max(float(self._measured.mean()), 1e-6)
        self.rings = rings = Rings(Basis(self._light.shape, images.periodic), images.density)

        lag, passed = microscope.lag(rings.radius).astype(np.float32), rings.radius <= microscope.pupil
        self._pupils = [(passed * np.cos(lag * float(z)), passed * np.sin(lag * -float(z))) for z in defocus]
        self.transfer = microscope.transfer(defocus)
        self._incoherence: list[list[np.ndarray]] = []
        if microscope.source:
            blur, coherent = microscope.source_blur(defocus), replace(microscope, source=0).transfer(defocus)
            tables = (
                blur,
                self.transfer.phase - blur * coherent.phase,
                self.transfer.absorption - blur * coherent.absorption,
            )
            self._incoherence = [[rings(table) for table in plane] for plane in zip(*tables, strict=True)]

    def padded(self, planes: np.ndarray, mode: Literal["edge", "constant"] = "edge") -> np.ndarray:
        return np.pad(planes, [(0, 0)] * (planes.ndim - 2) + self._margins, mode)

    def continued(self, specimen: np.ndarray) -> np.ndarray:
        """Into the margin, where the phase's slope dies away."""
        wide = self.padded(specimen)
        for lines, (before, after) in zip((wide[0], wide[0].T), self._margins, strict=True):
            for side, margin in ((lines, before), (lines[::-1], after)):
                slope = ndimage.gaussian_filter1d(side[margin] - side[margin + 2], 2) / 2
                longest = _RUN_ON * margin
                run = longest * np.tanh(np.arange(margin, 0, -1) / (longest or 1))
                side[:margin] += np.outer(run, slope)
        return wide

    def residuals(self, specimen: np.ndarray) -> np.ndarray:
        """Model less measurement in each plane, with zeros in the margin and wherever else nothing was measured."""
        return np.array([residual for _, residual in self._forward(specimen)[1]])

    def misfit(self, specimen: np.ndarray, weights: np.ndarray, dust: np.ndarray) -> tuple[float, np.ndarray]:
        """Half the residuals' sum of squares, and its gradient.

        Each frequency has its `weights`, and the share `dust` of the planes' mean residual is forgiven.
        """
        basis, (field, planes) = self.rings.basis, self._forward(specimen)
        shared = dust * basis.forward(reduce(np.add, (residual for _, residual in planes)) / len(planes))

        def backward(j: int) -> tuple[float, np.ndarray, np.ndarray | int]:
            wave, residual = planes[j]
            pull = basis.inverse(weights * (basis.forward(residual) - shared))
            value, linear_pull = 0.5 * dot(pull, residual), 0
            _centre(pull, self._measured)
            if self._incoherence:
                blur, *gains = self._incoherence[j]
                transformed = basis.forward(pull)
                pull, linear_pull = basis.inverse(blur * transformed), np.array(gains) * transformed
            wave *= pull
            cosine, sine = self._pupils[j]
            return value, _turned(basis.forward(wave), cosine, -sine), linear_pull

        values, backs, linear_pulls = zip(*map_parallel(backward, range(len(planes))), strict=True)
        real, imaginary = 2 * basis.inverse(reduce(np.add, backs))
        slope = np.stack([imaginary * field[0] - real * field[1], real * field[0] + imaginary * field[1]])
        if self._incoherence:
            slope += basis.inverse(reduce(np.add, linear_pulls))
        return sum(values), slope

    def _forward(self, specimen: np.ndarray) -> tuple[np.ndarray, list[tuple[np.ndarray, np.ndarray]]]:
        """The field, and each plane's wave and residual."""
        basis, logarithm = self.rings.basis, specimen[1] + self._light
        field = np.stack([np.cos(specimen[0]), np.sin(specimen[0])])
        field *= np.exp(np.minimum(logarithm, _LARGEST_LOGARITHM))
        spectrum = basis.forward(field)
        linear = basis.forward(np.stack([specimen[0], logarithm])) if self._incoherence else None

        def plane(j: int) -> tuple[np.ndarray, np.ndarray]:
            wave = basis.inverse(_turned(spectrum, *self._pupils[j]))
            image = wave[0] * wave[0] + wave[1] * wave[1]
            if linear is not None:
                blur, phase, absorption = self._incoherence[j]
                image = basis.inverse(blur * basis.forward(image) + phase * linear[0] + absorption * linear[1])
            image -= self._images[j]
            _centre(image, self._measured)
            return wave, image

        return field, map_parallel(plane, range(len(self._pupils)))


@kernel
def _turned(pair: np.ndarray, cosine: np.ndarray, sine: np.ndarray) -> np.ndarray:
    """(pair[0] + i·pair[1])·(cosine + i·sine)."""
    out = np.empty_like(pair)
    for i in range(len(cosine)):
        first, second, c, s, real, imaginary = pair[0, i], pair[1, i], cosine[i], sine[i], out[0, i], out[1, i]
        for j in range(len(c)):
            real[j] = c[j] * first[j] - s[j] * second[j]
        for j in range(len(c)):
            imaginary[j] = s[j] * first[j] + c[j] * second[j]
    return out


@kernel
def _centre(values: np.ndarray, measured: np.ndarray) -> None:
    """In place: the measured values less their mean, which is the lamp's business, and zeros elsewhere."""
    total, count = 0.0, 1e-9
    for i in range(len(values)):
        for j in range(values.shape[1]):
            total += values[i, j] * measured[i, j]
            count += measured[i, j]
    mean = np.float32(total / count)
    for i in range(len(values)):
        for j in range(values.shape[1]):
            values[i, j] = (values[i, j] - mean) * measured[i, j]


def _margins(
    shape: tuple[int, ...], density: tuple[float, ...], defocus: np.ndarray, microscope: Microscope
) -> list[tuple[int, int]]:
    """Room for two Fresnel zones on each side. The mirror at the far end of the margin doubles that."""
    reach = 2 * microscope.fresnel_zone(np.abs(defocus).max())
    margins = []
    for size, share in zip(shape, density, strict=True):
        both = fft.next_fast_len(size + 2 * min(4 + math.ceil(reach * share), WIDEST_MARGIN), real=True) - size
        margins.append((both // 2, both - both // 2))
    return margins
