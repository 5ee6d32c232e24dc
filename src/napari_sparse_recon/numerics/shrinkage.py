"""The prior's step of ADMM, on any device: differentiate, steer, shrink, and project back.

`fused_shrinkage` is the same step as one kernel for NumPy arrays, and `triton_admm` has it as two for a GPU.
"""

import math
from typing import NamedTuple

import numpy as np

from .arrays import Array, beside, namespace
from .derivatives import AFTER, BEFORE, Derivatives
from .parallel import checkpoint

_TYPICAL_MULTIPLIER = 2.0**-5
"""Multipliers are kept as half floats, scaled so that the threshold is this. They may be millions of times that."""
LARGEST_HALF = float(np.finfo(np.float16).max)
_MOST_SLABS, _SMALLEST_SLAB = 24, 2**17
"""A slab's taps and directions take some sixty times its own memory, so an image is taken in slabs of rows."""


class Rule(NamedTuple):
    """With t = relaxation·Dx + s, the step finds the part p of t that shrinkage removes, and then sets

    s ← (1 − relaxation)·t + relaxation·p,   out ← out + gain·Dᵀ(t − 2p).

    Without multipliers, t = Dx and out ← out + gain·Dᵀ(t − p).
    """

    threshold: float
    slope: float
    """p = t·min(slope, threshold/|t|). A local factor multiplies the threshold, and see `local_slope`."""
    student: float
    """If not 0, t − p is instead the proximal point of threshold·ε·log(1 + u²/ε²) with this ε."""
    relaxation: float
    gain: float

    @property
    def storage_scale(self) -> float:
        """The multipliers s are stored times this."""
        return _TYPICAL_MULTIPLIER / (self.threshold or 1)


def local_slope(slope: float, local: Array) -> Array:
    """Return the `Rule.slope` of a prior whose curvature is multiplied by the square of any `local` factor above 1."""
    stiffened = slope * local.clip(1, None) ** 2
    return stiffened / (stiffened + (1 - slope))


class Shrinkage:
    """The step for images like x, (parts, *space). The parts of a complex image share their magnitudes.

    `local` multiplies the threshold at each pixel.
    """

    def __init__(self, x: Array, derivatives: Derivatives, local: Array, multipliers: bool) -> None:
        xp, (offsets, taps) = namespace(x), derivatives.taps()
        self._offsets, self._taps = (offsets + BEFORE).tolist(), beside(taps, x)
        self._steering = self._unsteering = None
        if derivatives.steering is not None and derivatives.weights is not None:
            self._steering = beside(derivatives.steering.astype(np.float32), x)
            self._unsteering = beside((derivatives.steering.T * derivatives.weights).astype(np.float32), x)
        self._local = xp.broadcast_to(local, x.shape[1:])
        height = x.shape[-2]
        step = -(-height // max(1, min(_MOST_SLABS, math.prod(x.shape) // _SMALLEST_SLAB)))
        self._slabs = [slice(top, min(top + step, height)) for top in range(0, height, step)]
        shapes = [(len(taps), *x[..., rows, :].shape) for rows in self._slabs if multipliers]
        self._multipliers = [xp.zeros(shape, dtype=xp.float16, device=x.device) for shape in shapes]

    def __call__(self, x: Array, out: Array, rule: Rule) -> None:
        xp, source = namespace(x), _wrapped(x)
        sink = xp.zeros_like(source)
        for index, rows in enumerate(self._slabs):
            checkpoint()
            windows = [_window(x.shape, offset, rows) for offset in self._offsets]
            t = _mixed(self._taps, xp.stack([source[window] for window in windows]))
            if self._multipliers:
                t = rule.relaxation * t + xp.astype(self._multipliers[index], xp.float32) / rule.storage_scale
            p = self._removed(t, self._local[..., rows, :], rule)
            if self._multipliers:
                s = (t + rule.relaxation * (p - t)) * rule.storage_scale
                self._multipliers[index][...] = s.clip(-LARGEST_HALF, LARGEST_HALF)
                t -= p
            for window, part in zip(windows, _mixed(self._taps.T, t - p), strict=True):
                sink[window] += part
        out += rule.gain * _folded(sink)

    def _removed(self, t: Array, local: Array, rule: Rule) -> Array:
        """Return the part p of t that shrinkage removes. With steering, it is the mean of that along each direction."""
        threshold, t = rule.threshold * local, t if rule.student else t * local_slope(rule.slope, local)
        if self._steering is None:
            return t * _share_removed(t, (0, 1), threshold, rule)
        along = _mixed(self._steering, t)
        if t.shape[1] == 1:  # a real derivative is simply clipped
            return _mixed(self._unsteering, along.clip(-threshold, threshold))
        return _mixed(self._unsteering, along * _share_removed(along, (1,), threshold, rule))


def _share_removed(t: Array, axes: tuple[int, ...], threshold: Array, rule: Rule) -> Array:
    """Return p/t, where the magnitude of t is its length along these axes."""
    xp = namespace(t)
    magnitude = xp.sqrt(xp.sum(t * t, axis=axes, keepdims=True) + 1e-30)
    if not rule.student:
        return (threshold / magnitude).clip(None, 1)
    # Newton's method for the root of u + a·u/(1 + u²) = z, which is the only one while a < 8.
    z, a = magnitude / rule.student, 2 * threshold / rule.student
    u = z / (1 + a / (1 + z * z))
    for _ in range(4):
        u = u - (u + a * u / (1 + u * u) - z) / (1 + a * (1 - u * u) / (1 + u * u) ** 2)
    return a / (1 + u * u + a)


def _mixed(matrix: Array, fields: Array) -> Array:
    """Apply a matrix along the first axis."""
    return (matrix @ fields.reshape(len(fields), -1)).reshape(-1, *fields.shape[1:])


def _window(shape: tuple[int, ...], offset: list[int], rows: slice) -> tuple[slice, ...]:
    """Return where one tap finds these rows of an image in its `_wrapped` copy."""
    spans = [slice(first, first + size) for first, size in zip(offset, shape[1:], strict=True)]
    spans[-2] = slice(offset[-2] + rows.start, offset[-2] + rows.stop)
    return (slice(None), *spans)


def _wrapped(x: Array) -> Array:
    """Continue an image periodically, as far as the stencils reach."""
    xp = namespace(x)
    for axis, size in enumerate(x.shape[1:], 1):
        margins = [x[(slice(None),) * axis + (slice(n % size, n % size + 1),)] for n in range(-BEFORE, AFTER)]
        x = xp.concat([*margins[:BEFORE], x, *margins[BEFORE:]], axis=axis)
    return x


def _folded(wide: Array) -> Array:
    """Apply the adjoint of `_wrapped`, in place."""
    for axis in range(1, wide.ndim):
        lead, size = (slice(None),) * axis, wide.shape[axis] - BEFORE - AFTER
        for n in (*range(-BEFORE, 0), *range(size, size + AFTER)):
            wide[(*lead, BEFORE + n % size)] += wide[(*lead, BEFORE + n)]
        wide = wide[(*lead, slice(BEFORE, BEFORE + size))]
    return wide
