"""Following layers between the rows.

A sloping layer crosses the coarse rows at every phase in turn. Interpolation draws that as a row of dashes, but taken
together the columns sample the layer finely. So the scan is split into what continues along the local slope, which is
fitted on the fine grid by kriging, and a rest, which is interpolated. Lengths here are in fine pixels.
"""

import math
from itertools import islice

import numpy as np

from ...numerics.conjugate_gradients import conjugate_gradients
from ...numerics.slope_fields import AlongSlopes, local_slopes
from ...numerics.smoothing import smooth
from .forward import Sampling, interpolate

LENGTH = 50.0
"""How far a layer keeps its profile. Longer resolves flatter layers, and follows their changes less well."""
_THINNEST, _THICKEST = 1.0, 4.0
"""The σ of the layers that are fitted. Interpolation serves for thicker ones."""
_STRENGTH_WINDOW = (2.0, 8.0)
"""The σ in depth and sideways over which a layer's strength is measured."""
_UNLAYERED = 0.1
"""The share of the detail's variance that is taken not to continue at all."""
_PASSES, _ROUNDS = 2, 4
"""The dashes bias the first slopes towards level, so they are measured again."""


def follow_layers(
    clean: np.ndarray, measured: np.ndarray, deviation: np.ndarray, gamma: np.ndarray, sampling: Sampling
) -> np.ndarray:
    """`clean` on the fine grid. Layers are fitted to `measured`, whose noise has this `deviation`.

    `gamma` scales their strength.
    """
    factors = sampling.factors
    fine = interpolate(clean, factors, 3)
    if factors[0] == 1:
        return fine
    detail = measured - smooth(clean, (_THICKEST / factors[0], _THICKEST / factors[1]))
    allowed = interpolate(gamma, factors, 1)
    for _ in range(_PASSES):
        layers = _fitted(detail, deviation, fine, allowed, sampling)
        fine = layers + interpolate(clean - sampling(layers), factors, 3)
    return fine


def _fitted(
    detail: np.ndarray, deviation: np.ndarray, guide: np.ndarray, allowed: np.ndarray, sampling: Sampling
) -> np.ndarray:
    """The likeliest layers, if they are as strong as the detail of the `guide`, and only where that has one slope."""
    slopes, alignment = local_slopes(guide)
    along = AlongSlopes(slopes, LENGTH)
    variance = smooth(np.square(guide - smooth(guide, (_THICKEST, 0.0))), _STRENGTH_WINDOW)
    # The last factor makes up for the variance that the blur across the layers takes away.
    strength = np.sqrt(variance * np.float32(2 * math.sqrt(math.pi) * _THINNEST)) * alignment**2 * allowed
    noise = _UNLAYERED * sampling(variance) + deviation**2

    def layers(weights: np.ndarray) -> np.ndarray:
        spread = strength * smooth(sampling.adjoint(weights), (_THINNEST, 0.0))
        return smooth(strength * along(spread), (_THINNEST, 0.0))

    diagonal = noise + sampling(strength**2) / 2
    rounds = conjugate_gradients(lambda w: sampling(layers(w)) + noise * w, detail, precondition=lambda r: r / diagonal)
    return layers(next(islice(rounds, _ROUNDS - 1, None)).x)
