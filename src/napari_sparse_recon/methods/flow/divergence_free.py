"""Two methods remove all divergence: the Leray projection, and shrinkage in a tight frame of divergence-free wavelets.

Bostan, EPFL thesis 6974 (2016), chapter 7.
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import fft

from ...numerics.conjugate_gradients import solve_linear
from ...numerics.transforms import Basis, workers_for
from .incompressible import Curvature
from .lattice import Lattice, extend_past_walls
from .noise import FlowNoise

SCALES = 3
_CANDIDATES = np.geomspace(0.1, 6, 48)
"""These thresholds are tried, in deviations of the noise in their band."""


class Leray:
    """This is the orthogonal projection u − Dᵀ(DDᵀ)⁻¹Du onto fields without divergence.

    D is the divergence by central differences, at the points whose neighbours are all fluid.

    Nothing is asked of the points on a wall or an open edge, so flow may pass through them. On a periodic box this
    is the Fourier multiplier of Bostan, EPFL thesis 6974 (2016), equation 7.6, with sin ω in place of ω.
    """

    def __init__(self, lattice: Lattice) -> None:
        self.lattice, self._operator = lattice, Curvature(lattice, 0, 0)
        self._is_box = bool(lattice.view(lattice.own).all())

    def __call__(self, field: np.ndarray) -> np.ndarray:
        """Project a packed field."""
        operator, lattice, count = self._operator, self.lattice, len(field)
        source = operator.div(field)
        if not source.any():
            return field
        if self._is_box:
            potential = lattice.pack(
                (self._solve_periodic if lattice.periodic else self._solve_open)(lattice.view(source))
            )
        else:
            potential = solve_linear(
                lambda p: operator.div(operator.div_adjoint(p, count)), source, tol=1e-5, max_iter=2000
            ).x
        return field - operator.div_adjoint(potential, count)

    def _solve_periodic(self, source: np.ndarray) -> np.ndarray:
        """Return (DDᵀ)⁻¹ `source` on a periodic box."""
        basis = Basis(source.shape[1:], periodic=True)
        slopes = self._operator.slopes[1:]
        symbol = sum((2 * s * np.sin(2 * np.pi * f)) ** 2 for s, f in zip(slopes, basis.frequencies(), strict=True))
        return basis.filter(source, np.divide(1, symbol, out=np.zeros_like(symbol), where=symbol > 1e-10))

    def _solve_open(self, source: np.ndarray) -> np.ndarray:
        """Return (DDᵀ)⁻¹ `source` on an open box.

        DDᵀ links every second point only, and on each such sublattice a sine transform makes it diagonal.
        """
        potential, slopes = np.zeros_like(source), self._operator.slopes
        axes = np.flatnonzero(slopes).tolist()
        for starts in itertools.product(*((1, 2) if slope else (0,) for slope in slopes)):
            points = tuple(slice(start, -1, 2) if start else slice(None) for start in starts)
            if (part := source[points]).size:
                angles = np.ix_(*(np.arange(1, n + 1) * np.pi / (2 * n + 2) for n in part.shape))
                symbol = sum((2 * slope * np.sin(angle)) ** 2 for slope, angle in zip(slopes, angles, strict=True))
                spectrum = fft.dstn(part, 1, axes=axes, workers=workers_for(part))
                potential[points] = fft.idstn(spectrum / symbol, 1, axes=axes, workers=workers_for(part))
        return potential


class DivergenceFreeFrame:
    """This frame applies isotropic, undecimated Meyer wavelets after the Leray projection.

    It takes packed fields of one time point.

    The bands are a high-pass residual, `SCALES` wavelet scales and the low-pass rest; their squares sum to one.
    """

    def __init__(self, lattice: Lattice) -> None:
        self.lattice, self.project = lattice, Leray(lattice)
        self._inside = lattice.view(lattice.own)[0] > 0
        self._axes = [axis for axis in range(3) if self._inside.shape[axis] > 1] or [2]
        self._basis = Basis(tuple(self._inside.shape[axis] for axis in self._axes), lattice.periodic)
        gains = lattice.gains[1:][self._axes]
        radius = np.sqrt(sum((f * gain) ** 2 for f, gain in zip(self._basis.frequencies(), gains, strict=True)))
        self.bands, rest = [], np.ones_like(radius)
        for scale in range(SCALES + 1):
            t = np.clip(4 * 2**scale * radius - 1, 0, 1)
            angle = np.float32(np.pi / 2) * t**3 * (10 - 15 * t + 6 * t**2)  # Meyer's ramp, twice differentiable
            self.bands.append(rest * np.sin(angle))
            rest = rest * np.cos(angle)
        self.bands.append(rest)

    def analyse(self, field: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the coefficients of each band in turn."""
        frame = extend_past_walls(self.lattice.view(self.project(field))[:, 0], self._inside)
        spectrum = self._basis.forward(frame.reshape(len(frame), *self._basis.shape))
        return (self._basis.inverse(band * spectrum) for band in self.bands)

    def synthesise(self, coefficients: Iterator[np.ndarray]) -> np.ndarray:
        parts = (band * self._basis.forward(part) for band, part in zip(self.bands, coefficients, strict=True))
        frame = self._basis.inverse(sum(parts))
        return self.project(self.lattice.pack(frame.reshape(len(frame), *self.lattice.shape) * self._inside))

    def denoise(self, field: np.ndarray, thresholds: Sequence[float]) -> np.ndarray:
        """Shrink the vectors of each detail band by its threshold."""
        bands = zip(self.analyse(field), (*thresholds, 0.0), strict=True)
        return self.synthesise(_garrote(part, threshold) for part, threshold in bands)

    def choose_thresholds(self, field: np.ndarray, noise: FlowNoise) -> tuple[float, ...]:
        """Return, for each detail band, the multiple of the noise in it that has the least estimated risk."""
        probe = self.lattice.pack(noise.sample((len(field), *self.lattice.shape)) * self._inside)
        points = np.flatnonzero(self._inside)
        points = points[:: (1 + points.size // 50_000) | 1]
        thresholds = []
        for _, part, noise_part in zip(range(SCALES + 1), self.analyse(field), self.analyse(probe), strict=False):
            power = np.square(noise_part.reshape(len(field), -1)[:, points], dtype=float).sum(0).mean() * noise.level**2
            squares = np.square(part.reshape(len(field), -1)[:, points], dtype=float).sum(0)
            thresholds.append(np.sqrt(power) * _sure_threshold(squares / power, len(field)) if power else 0.0)
        return tuple(map(float, thresholds))


def _garrote(vectors: np.ndarray, threshold: float) -> np.ndarray:
    """Apply the non-negative garrote to each vector's length: a soft threshold that leaves large ones their size."""
    if threshold:
        floor = np.float32(threshold**2)
        vectors *= 1 - floor / np.maximum(np.einsum("c...,c...->...", vectors, vectors), floor)
    return vectors


def _sure_threshold(squares: np.ndarray, components: int) -> float:
    """Return the threshold with the least SURE for `_garrote`, given the squared lengths over the noise's mean one."""
    ordered, limits = np.sort(squares), _CANDIDATES**2
    below = np.searchsorted(ordered, limits)
    removed = np.concatenate([[0], np.cumsum(ordered)])[below]
    inverse = np.concatenate([np.cumsum(1 / np.maximum(ordered[::-1], 1e-12))[::-1], [0]])[below]
    degrees_of_freedom = ordered.size - below - limits * inverse * (1 - 2 / components)
    return float(_CANDIDATES[np.argmin(removed + limits**2 * inverse + 2 * degrees_of_freedom)])
