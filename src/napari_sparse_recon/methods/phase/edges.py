"""The slope of the phase across the edge of the field, where a specimen is cut by it.

Defocus measures only the phase's Laplacian. The cosine transform supplies the rest by taking the slope across the edge
to be zero, and where that is wrong, a halo spreads over the whole field. Each such slope acts as a source on the edge,
so the sources are fitted that leave the background flat. They are allowed only where there is structure at the edge.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from ...measuring.fine_noise import robust_deviation
from ...numerics.arrays import Array, beside, namespace, to_numpy
from ...numerics.binning import nearest_samples
from ...numerics.transforms import Basis, resize_spectrum
from .evidence import Powers
from .linear import DataTerm
from .optics import RADII, Rings
from .tuning import wiener_gain

_SAMPLES, _SAMPLES_PER_PERIOD = (56, 200), 12
"""Of the grid on which the sources are fitted: along its longer side, and per period of the specimen's typical
frequency. The lengths below are in its pixels."""
_MOST_POINTS, _OUTLIER = 3000, 3
"""Of the background that are fitted, and the deviations at which one's weight is halved."""
_BACKGROUND = 0.2
"""At least this share of the field is taken to be background."""
_NODE_SPACING = 4
_SMOOTHING = 0.8
_STRUCTURE = 3
"""Curvature counts as structure beyond this many times the background's."""
_LEAST_SOURCE = 0.03
"""Of the largest. Smaller ones are not worth their time."""
_SLOPE_LENGTH = 4
"""The length over which a structure's curvature builds up its slope."""
_HARDLY_SHRUNK = 30
"""Times the phase's true power. Wiener's own estimate leaves a moat around each cell, which looks like a halo."""
_CLOUDS = 8
"""So many of the lowest frequencies along each axis are allowed their errors."""
_CORRELATED = 50
"""About this many of the background's slopes make one independent measurement."""
_WINDOW = 5
"""Over which roughness is averaged, and structure is spread to the rim."""
_NODE_WIDTH = 0.6
"""A node's σ, in their spacing."""
_FLAT_ENOUGH = 0.1
"""Points that would count for less are left out."""
_REWEIGHTINGS = 6


def edge_phase(target: Array, term: DataTerm, powers: Powers, rings: Rings, field: np.ndarray | None) -> Array | None:
    """The spectrum of the phase that is missing from the data term's sum, the `target`; None if there is none."""
    inverse = wiener_gain(term, replace(powers, phase=_HARDLY_SHRUNK * powers.phase))
    gain = term.curvature * inverse
    error = np.sqrt(powers.phase * (1 - gain) ** 2 + term.noise * gain * inverse)
    fine = rings.basis
    longer = max(fine.shape)
    ratio = min(
        1.0, np.clip(_SAMPLES_PER_PERIOD * _typical_frequency(powers, gain, longer) * longer, *_SAMPLES) / longer
    )
    basis = Basis(tuple(max(min(size, _CLOUDS), round(size * ratio)) for size in fine.shape), periodic=False)
    blur = np.exp(-(_SMOOTHING**2) / 2 * basis.laplacian())
    density = np.divide(basis.shape, fine.shape)
    tables = Rings(basis, tuple(density))
    phase = basis.inverse(blur * tables(inverse) * to_numpy(resize_spectrum(target, fine, basis)))
    inside = np.ones(fine.shape, bool) if field is None else field
    coarse_inside = nearest_samples(inside, basis.shape)
    rim, interior = _rim(coarse_inside), ndimage.binary_erosion(coarse_inside, iterations=2)
    if interior.sum() < _CORRELATED:
        return None

    roughness = np.sqrt(np.maximum(ndimage.uniform_filter(ndimage.laplace(phase) ** 2 * interior, _WINDOW), 0))
    typical = float(np.quantile(roughness[interior], _BACKGROUND)) + 1e-12
    nodes = _nodes(rim)
    structure = ndimage.maximum_filter(np.maximum(roughness - _STRUCTURE * typical, 0), _WINDOW)
    expected = _SLOPE_LENGTH * (nodes[:, rim] * structure[rim]).max(1)
    if not expected.any():
        return None
    kept = expected > _LEAST_SOURCE * expected.max()
    nodes = nodes[kept] * expected[kept, None, None].astype(np.float32)
    halos = basis.inverse(blur * tables(gain) * _potential(nodes * rim, coarse_inside, basis))
    # The pilot's own broad errors must not be blamed on the edge.
    clouds = np.zeros((_CLOUDS**2, *basis.shape), np.float32)
    clouds[:, :_CLOUDS, :_CLOUDS] = np.eye(_CLOUDS**2).reshape(-1, _CLOUDS, _CLOUDS)
    clouds = basis.inverse(clouds[1:] * tables(error * np.sqrt(density.prod())))
    flatness = interior / (1 + (roughness / typical) ** 4)
    slopes = np.tensordot(_flattening(phase, np.concatenate([halos, clouds]), flatness)[: len(nodes)], nodes, 1)

    sources, at = np.zeros(fine.shape, np.float32), np.nonzero(_rim(inside))
    where = [(index + 0.5) * share - 0.5 for index, share in zip(at, density, strict=True)]
    sources[at] = ndimage.map_coordinates(slopes, where, order=1, mode="nearest") * density.mean()
    return _potential(beside(sources, target), inside, fine)


def _typical_frequency(powers: Powers, gain: np.ndarray, size: int) -> float:
    """Half the energy of the phase's slope, as far as it is measured, lies below it."""
    energy = np.cumsum(gain * powers.phase * RADII**3 * np.gradient(RADII) * (1 / size < RADII))
    return float(RADII[np.searchsorted(energy, energy[-1] / 2)])


def _rim(region: np.ndarray) -> np.ndarray:
    padded = np.pad(region, 1)
    return region & ~(padded[2:, 1:-1] & padded[:-2, 1:-1] & padded[1:-1, 2:] & padded[1:-1, :-2])


def _nodes(rim: np.ndarray) -> np.ndarray:
    """Overlapping blobs along the rim."""
    points = np.argwhere(rim)
    _, first = np.unique(points // _NODE_SPACING, axis=0, return_index=True)
    down, across = (
        np.exp(
            -((np.arange(size) - centres[:, None]) ** 2) / (2 * (_NODE_WIDTH * _NODE_SPACING) ** 2), dtype=np.float32
        )
        for size, centres in zip(rim.shape, points[first].T, strict=True)
    )
    return down[:, :, None] * across[:, None]


def _potential(sources: Array, inside: np.ndarray, basis: Basis) -> Array:
    """Its spectrum. Light that leaves by the edge was made up for all over the field, when the flicker was removed."""
    lost = namespace(sources).sum(sources, axis=(-2, -1), keepdims=True)
    balanced = sources - beside(inside, sources) * (lost / np.float32(inside.sum()))
    return basis.over_laplacian(basis.forward(balanced))


def _flattening(phase: np.ndarray, halos: np.ndarray, flatness: np.ndarray) -> np.ndarray:
    """How much of each halo leaves a plane where the phase is flat, if each amount has a prior variance of 1."""
    stride = math.isqrt(np.count_nonzero(flatness > _FLAT_ENOUGH) // _MOST_POINTS) + 1
    y, x = (stride * index for index in np.nonzero(flatness[::stride, ::stride] > _FLAT_ENOUGH))
    if len(y) < _CORRELATED:
        return np.zeros(len(halos))

    def slopes(planes: np.ndarray) -> np.ndarray:
        return np.concatenate(
            [planes[..., y + 1, x] - planes[..., y - 1, x], planes[..., y, x + 1] - planes[..., y, x - 1]], -1
        )

    trust, target = np.tile(flatness[y, x], 2) * stride**2 / _CORRELATED, -slopes(phase).astype(float)
    design = np.vstack([slopes(halos), np.eye(2).repeat(len(y), 1)])  # and any tilt
    prior = np.diag(np.append(np.ones(len(halos)), (0, 0)))
    residual = target - np.median(target.reshape(2, -1), 1).repeat(len(y))
    for _ in range(_REWEIGHTINGS):
        variance = robust_deviation(residual) ** 2 + 1e-20
        root = np.sqrt(trust / (variance + (residual / _OUTLIER) ** 2))
        weighted = design * root
        amounts = np.linalg.solve(weighted @ weighted.T + prior, weighted @ (root * target))
        residual = target - amounts @ design
    return amounts[:-2]
