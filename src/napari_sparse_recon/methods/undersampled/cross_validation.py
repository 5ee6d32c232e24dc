"""MRI's weight is the one with which the other samples predict each sample best.

The best weight is anything from a hundredth of the noise to all of it. It rises with the noise, with the density of the
samples and with the flatness of the image, and the noise cannot be told from fine detail. Generalised cross-validation
needs none of those. With r the residual at the samples y, it minimises::

    ‖r‖² / trace(∂r/∂y)²

The trace comes from a second solve, of samples that were moved along a random probe.

Golub, Heath and Wahba, Technometrics 21 (1979); Ramani, Liu, Rosen, Nielsen and Fessler, IEEE Trans. Image Process. 21
(2012).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import islice

import numpy as np
from scipy import fft

from ...numerics.fidelities import DiagonalFidelity
from ...numerics.fourier import Fourier
from ...numerics.peaks import line_search
from ..priors import Regularizer


@dataclass(frozen=True)
class CrossValidation:
    """These set how MRI's weight is sought. Weights are in noise levels, and all values are empirical."""

    first_weight: float = 0.3
    """The search starts here, and goes by factors of two."""
    max_steps: int = 4
    """It takes at most so many. Without noise, any small weight is as good as another."""
    first_tolerance: float = 1e-3
    """Before any trial, the image is solved at the first weight, to this relative change."""
    max_first_iterations: int = 60
    """That takes at most so many iterations."""
    iterations: int = 10
    """A trial solve takes so many iterations from the last one. From 8 down, small weights are misjudged."""
    probe_over_weight: float = 0.3
    """The probe moves the samples by this share of the weight, to which the residual is proportional."""
    weight_factor: float = 0.93
    """The weight that is found is multiplied by this. The samples lie densest at low frequencies, which bear more."""
    max_samples: int = 2**17
    """A larger image is tried in part, if its k-space has an axis that was sampled in full."""
    slab_planes: int = 8
    """That part is made of evenly spaced slabs of so many planes or lines."""


CROSS_VALIDATION = CrossValidation()
_TINY = 1e-20


def cross_validated_weight(spectrum: np.ndarray, sampled: np.ndarray, prior: Callable[[float], Regularizer]) -> float:
    """Return the weight for one coil's zero-filled `spectrum`, in noise levels, given the `prior` at any weight."""
    rules = CROSS_VALIDATION
    spectrum, sampled = _some_slabs(spectrum, sampled)
    fourier, transfer = Fourier(spectrum.shape, is_complex=True), sampled.astype(np.float32)
    gain, signs = np.float32(math.sqrt(spectrum.size)), np.random.default_rng(0).choice([-1, 1], (2, *spectrum.shape))
    probe = ((signs[0] + 1j * signs[1]) * sampled).astype(np.complex64)
    image = fourier.inverse(gain * spectrum)

    def solved(samples: np.ndarray, weight: float) -> tuple[np.ndarray, np.ndarray]:
        steps = prior(weight).minimize(DiagonalFidelity(fourier, transfer, gain * samples), image.copy(), None)
        x = next(islice(steps, rules.iterations - 1, None)).x
        return x, samples - transfer * fourier.forward(x).reshape(samples.shape) / gain

    @cache
    def log_error(weight: float) -> float:
        nonlocal image
        epsilon = np.float32(rules.probe_over_weight * weight)
        _, moved = solved(spectrum + epsilon * probe, weight)
        image, residual = solved(spectrum, weight)
        trace, size = float(np.vdot(probe, moved - residual).real / epsilon), float(np.linalg.norm(residual))
        return math.log(max(size, _TINY) / max(trace, _TINY))

    # Unless the first trial starts from a settled image, the second wins just by going on from it.
    first = prior(rules.first_weight).minimize(DiagonalFidelity(fourier, transfer, gain * spectrum), image, None)
    for step in islice(first, rules.max_first_iterations):
        image = step.x
        if step.change < rules.first_tolerance:
            break
    return rules.weight_factor * line_search(log_error, rules.first_weight, 2, rules.max_steps)


def _some_slabs(spectrum: np.ndarray, sampled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the spectrum and the mask of part of a large image, cut along the readout, which is sampled in full."""
    thickness = CROSS_VALIDATION.slab_planes
    for axis in reversed(range(spectrum.ndim)):
        length, lines = spectrum.shape[axis], sampled.any(axis, keepdims=True)
        count = max(3, CROSS_VALIDATION.max_samples // (thickness * lines.size))
        # A few samples of it may have been left out as spoilt.
        if 2 * count * thickness <= length and sampled.sum() > 0.99 * length * lines.sum():
            starts = ((np.arange(count) + 0.5) * length / count - thickness / 2).astype(int)
            slabs = np.take(
                fft.ifft(spectrum, axis=axis, norm="ortho"), np.add.outer(starts, range(thickness)).flat, axis
            )
            return fft.fft(slabs, axis=axis, norm="ortho"), np.broadcast_to(lines, slabs.shape)
    return spectrum, sampled
