"""The images of a specimen of any strength, by the angular spectrum of its field, and their misfit's gradient."""

import math

import numpy as np
from scipy import fft

from ...numerics.jit import kernel
from ...numerics.parallel import map_parallel
from ...numerics.reductions import dot
from ...numerics.transforms import Basis, workers_for
from .optics import Rings, coherent_transfer, lag, pupil_radius, source_blur, weak_object_transfer
from .planes import Planes
from .settings import PhaseSettings

WIDEST_MARGIN = 64


class Propagation:
    """The specimen is ``stack([φ, a])``, for the field √light·exp(a + iφ).

    With open edges it is continued into a margin where nothing is measured, so light can leave the frame. A wide
    source blurs each coherent image; a linear term then makes the weak-object transfer exact.
    """

    def __init__(self, planes: Planes, defocus: np.ndarray, settings: PhaseSettings) -> None:
        self._shape = planes.contrast.shape[1:]
        shape = self._shape if settings.boundary == "periodic" else _with_margin(self._shape, defocus, settings)
        self._frame = tuple(slice(size) for size in self._shape)
        self.rings = Rings(Basis(shape, periodic=True))
        self._images = (planes.contrast + 1) * planes.light
        self._light = np.stack([np.zeros_like(planes.light), 0.5 * np.log(planes.light)])
        self._measured = (
            np.ones(self._shape, np.float32) if planes.measured is None else planes.measured.astype(np.float32)
        )
        self.coverage = max(float(self._measured.sum()), 1) / math.prod(shape)

        radius = np.hypot(*np.meshgrid(*map(fft.fftfreq, shape), indexing="ij", sparse=True))
        delay, passed = lag(radius, settings).astype(np.float32), radius <= pupil_radius(settings)
        self._pupils = map_parallel(lambda z: passed * np.exp(np.complex64(-1j * z) * delay), defocus)
        self._incoherence: list[list[np.ndarray]] = []
        if settings.na_illumination:
            blur = source_blur(defocus, settings)
            exact, coherent = weak_object_transfer(defocus, settings), coherent_transfer(defocus, settings)
            tables = (blur, exact.phase - blur * coherent.phase, exact.absorption - blur * coherent.absorption)
            self._incoherence = [[self.rings(table) for table in plane] for plane in zip(*tables, strict=True)]

    def residuals(self, specimen: np.ndarray) -> np.ndarray:
        """Model less measurement in each plane, with zeros in the margin and wherever else nothing was measured."""
        _, spectrum, linear = self._transform(specimen)
        return np.array(map_parallel(lambda j: self._residual(j, spectrum, linear)[1], range(len(self._pupils))))

    def misfit(self, specimen: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
        """½ Σ‖residual‖², with `weights` on the frequencies of `rings`, and its gradient."""
        basis, (field, spectrum, linear) = self.rings.basis, self._transform(specimen)

        def plane(j: int) -> tuple[float, np.ndarray, np.ndarray | int]:
            wave, residual = self._residual(j, spectrum, linear)
            pull = basis.filter(residual, weights)
            value, linear_pull = 0.5 * dot(pull, residual), 0
            pull = self._centred(pull[self._frame])
            if linear is not None:
                blur, *gains = self._incoherence[j]
                transformed = basis.forward(pull)
                pull, linear_pull = basis.inverse(blur * transformed), np.array(gains) * transformed
            wave *= pull
            back = fft.fft2(wave, overwrite_x=True, workers=workers_for(wave))
            back *= self._pupils[j].conj()
            return value, back, linear_pull

        values, backs, linear_pulls = zip(*map_parallel(plane, range(len(self._pupils))), strict=True)
        pulled = fft.ifft2(sum(backs), overwrite_x=True, workers=workers_for(field)) * (2 * field.conj())
        slope = np.stack([pulled.imag, pulled.real])
        if linear is not None:
            slope += basis.inverse(np.sum(linear_pulls, 0))
        return sum(values), _fold(_fold(slope, self._shape[0], 1), self._shape[1], 2)

    def _transform(self, specimen: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        height, width = self.rings.basis.shape
        wide = _extend(_extend(specimen + self._light, width, 2), height, 1)
        amplitude = np.exp(np.minimum(wide[1], 5))  # a trial step must not overflow
        field = np.empty(amplitude.shape, np.complex64)
        field.real, field.imag = amplitude * np.cos(wide[0]), amplitude * np.sin(wide[0])
        linear = self.rings.basis.forward(wide) if self._incoherence else None
        return field, fft.fft2(field, workers=workers_for(field)), linear

    def _residual(self, j: int, spectrum: np.ndarray, linear: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        basis = self.rings.basis
        wave = fft.ifft2(spectrum * self._pupils[j], overwrite_x=True, workers=workers_for(spectrum))
        image = _intensity(wave)
        if linear is not None:
            blur, phase, absorption = self._incoherence[j]
            image = basis.inverse(blur * basis.forward(image) + phase * linear[0] + absorption * linear[1])
        return wave, self._centred(image[self._frame] - self._images[j])

    def _centred(self, values: np.ndarray) -> np.ndarray:
        """The measured values less their mean, which is the lamp's business, on the grid with the margin."""
        wide = np.zeros(self.rings.basis.shape, np.float32)
        _centre(np.ascontiguousarray(values), self._measured, wide)
        return wide


@kernel
def _intensity(wave: np.ndarray) -> np.ndarray:
    return wave.real * wave.real + wave.imag * wave.imag


@kernel
def _centre(values: np.ndarray, measured: np.ndarray, out: np.ndarray) -> None:
    total, count = 0.0, 1e-9
    for i in range(len(values)):
        for j in range(values.shape[1]):
            total += values[i, j] * measured[i, j]
            count += measured[i, j]
    mean = np.float32(total / count)
    for i in range(len(values)):
        for j in range(values.shape[1]):
            out[i, j] = (values[i, j] - mean) * measured[i, j]


def _with_margin(shape: tuple[int, ...], defocus: np.ndarray, settings: PhaseSettings) -> tuple[int, ...]:
    """Room for three Fresnel zones on each side."""
    zone = math.sqrt(settings.wavelength * np.abs(defocus).max()) / settings.pixel_size
    return tuple(fft.next_fast_len(size + 2 * min(8 + round(3 * zone), WIDEST_MARGIN), real=True) for size in shape)


def _blend(length: int, axis: int) -> np.ndarray:
    """Across the margin, the weight of the first edge, which the far one meets by wrapping around."""
    t = np.clip(2 * (np.arange(length, dtype=np.float32) + 0.5) / max(length, 1) - 0.5, 0, 1)
    return np.expand_dims(t * t * (3 - 2 * t), [other for other in range(3) if other != axis])


def _extend(values: np.ndarray, size: int, axis: int) -> np.ndarray:
    blend = _blend(size - values.shape[axis], axis)
    return np.concatenate([values, values.take([-1], axis) * (1 - blend) + values.take([0], axis) * blend], axis)


def _fold(values: np.ndarray, size: int, axis: int) -> np.ndarray:
    """The adjoint of `_extend`."""
    inner, margin = np.split(values, [size], axis)
    blend, edges = _blend(margin.shape[axis], axis), np.moveaxis(inner, axis, 0)
    edges[-1] += (margin * (1 - blend)).sum(axis)
    edges[0] += (margin * blend).sum(axis)
    return inner
