"""The boundary condition supplies the smooth phase that defocus cannot show.

Defocus measures only the phase's Laplacian. The cosine transform supplies the rest by taking the slope across the edge
to be zero, and where that is wrong, a halo spreads over the whole field. There are two remedies.

If a field stop is in view, its edge moves with the slope of the phase there, and so measures it (`missed_phase`).

Otherwise each such slope acts as a source on the edge, so the sources are fitted that leave the background flat
(`edge_phase`). They are allowed only where there is structure at the edge.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse import linalg

from ...measuring.fine_noise import robust_deviation
from ...numerics.arrays import Array, beside, namespace, to_numpy
from ...numerics.binning import nearest_samples, whole_blocks
from ...numerics.holes import fill_holes
from ...numerics.transforms import Basis, resample, resize_spectrum
from .likelihood import StackVariances
from .linear import PhaseDataTerm, wiener_gain
from .optics import RADII, RadialLookup

_SURROUND_STRIDE = 4
"""The surround is sought on coarse pixels of this side."""
_STOP_SAMPLES = 160
"""A stop's effect is smooth, so it is solved on at most this many samples along the longer side."""
_FEWEST_STOP_SAMPLES = 8
"""The shorter side keeps at least this many samples."""
_LEAST_CONDUCTANCE = 1e-3
"""The intensity counts as at least this share of the lit field's, which keeps the transport solvable in the dark."""
_MOST_BACKGROUND_POINTS = 3000
"""No more than about this many points of the background are fitted, to bound the time."""


@dataclass(frozen=True)
class FieldStopDetection:
    """Finds a dark surround, and tells a real field stop from a cut made by software. All values are empirical."""

    max_surround_brightness: float = 0.25
    """A surround is darker than this share of the lit field in every plane. Higher finds stops with more stray light,
    and may mask a dark specimen at the border."""
    lit_percentile: float = 90
    """This percentile stands for the lit field. Higher suits a smaller opening, and is more easily set by bright
    fringes."""
    min_spill_px: float = 1.0
    """Light spills at least this far over a real stop's edge, and not over that of a fill. Higher ignores sharp stops,
    and lower reads a slope from a cut."""
    cut_margin_coarse_px: float = 1.5
    """This much is given up beside an edge that software cut. More loses field, and less leaves part of the edge in
    it."""


FIELD_STOP = FieldStopDetection()


@dataclass(frozen=True)
class EdgeSlopeFit:
    """Governs the fit of slopes where the frame cuts a specimen. All values are empirical.

    A freer fit removes more of a halo, and flattens more of the real, broad phase. Lengths are in pixels of the coarse
    grid on which it is made.
    """

    samples_per_period: float = 12
    """The grid has this many samples per period of the specimen's typical frequency. More resolves the gaps between
    cells, and takes longer."""
    grid_side_range: tuple[float, float] = (56, 200)
    """The grid's longer side stays within this range, which bounds both its coarseness and the time."""
    smoothing_sigma_px: float = 0.8
    """The phase is blurred by this σ. More calms noise, and spreads cells over the background."""
    prior_inflation: float = 30
    """The pilot estimate assumes this many times the phase's true power. Wiener's own estimate leaves a moat around
    each cell, which looks like a halo; more lets in noise."""
    min_background_share: float = 0.2
    """At least this share of the field is taken to be background. Less suits a crowded field, and rests on fewer
    pixels."""
    roughness_window_px: int = 5
    """Roughness is averaged, and structure is spread to the rim, over this side. Wider is steadier, and leaves less
    background."""
    min_structure_ratio: float = 3
    """Curvature counts as structure beyond this many times the background's. Lower lets noise make sources, and higher
    misses faint cells."""
    slope_length_px: float = 4
    """A structure's curvature builds up its slope over this length. Longer allows stronger sources."""
    node_spacing_px: int = 4
    """Sources are Gaussian blobs this far apart along the rim. Closer ones follow smaller cells, and add unknowns."""
    node_sigma_in_spacings: float = 0.6
    """Each blob has this σ. Narrower ones leave ripples between them, and wider ones are hard to tell apart."""
    min_source_share: float = 0.03
    """A source below this share of the largest is not worth its time, and its halo stays."""
    uncertain_frequencies: int = 8
    """This many of the lowest frequencies along each axis are allowed their errors. With fewer, the pilot's broad noise
    is blamed on the edge; more take longer."""
    slopes_per_independent: float = 50
    """About this many of the background's slopes make one independent measurement. More trusts the prior over the
    data."""
    outlier_sigmas: float = 3
    """A point's weight is halved at this many deviations. Fewer resists faint cells, and wastes more of the
    background."""
    min_point_weight: float = 0.1
    """Points that would count for less are left out. Higher is quicker, and rests on fewer of them."""


EDGE_FIT = EdgeSlopeFit()


@dataclass(frozen=True, eq=False)
class DarkSurround:
    """Describes a dark border around the image."""

    field: np.ndarray
    """This marks all but the dark surround and the fringes that its edge casts inwards."""
    reached: np.ndarray | None
    """This marks the lit area and as far beyond as its light may go. It is None if software, not a stop, cut the
    image."""


def find_surround(stack: np.ndarray, reach: float) -> DarkSurround | None:
    """Return the dark border, if there is one, given that its fringes `reach` this many pixels."""
    brightest = np.nan_to_num(np.fmax.reduce(stack[:, ::_SURROUND_STRIDE, ::_SURROUND_STRIDE]))
    lit_level = np.percentile(brightest, FIELD_STOP.lit_percentile)
    dark = brightest < FIELD_STOP.max_surround_brightness * lit_level
    at_border = ndimage.grey_opening(dark, 3)  # a speck of dust is no aperture
    at_border[1:-1, 1:-1] = False
    if lit_level <= 0 or not at_border.any():
        return None
    dark = ndimage.binary_propagation(at_border, mask=dark)
    inwards, outwards = (_fine(ndimage.distance_transform_edt(side), stack.shape[1:]) for side in (~dark, dark))
    rim = stack[:, (inwards < 2 * _SURROUND_STRIDE) & (outwards < 2 * _SURROUND_STRIDE)]
    spilt = np.count_nonzero(
        (rim > np.fmin.reduce(rim, 1)[:, None]) & (rim < FIELD_STOP.max_surround_brightness * lit_level), 1
    ).max()
    if spilt / rim.shape[1] * 3 * _SURROUND_STRIDE < FIELD_STOP.min_spill_px:
        return DarkSurround(inwards > FIELD_STOP.cut_margin_coarse_px * _SURROUND_STRIDE, None)
    # However long the fringes, keep most of the field.
    return DarkSurround(
        inwards > min(reach + _SURROUND_STRIDE, inwards.max() / 4), outwards < reach + 2 * _SURROUND_STRIDE
    )


def _fine(distance: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return a distance map of the coarse grid on the camera's grid, and in its pixels."""
    blocky = (_SURROUND_STRIDE * distance).astype(np.float32).repeat(_SURROUND_STRIDE, 0).repeat(_SURROUND_STRIDE, 1)
    return ndimage.uniform_filter(blocky, _SURROUND_STRIDE)[: shape[0], : shape[1]]


def coarsened(planes: np.ndarray) -> np.ndarray:
    """Bin planes to the grid on which a stop's effect is solved. The few pixels left over are spread across it."""
    side = min(max(planes.shape[-2:]) // _STOP_SAMPLES + 1, min(planes.shape[-2:]) // _FEWEST_STOP_SAMPLES)
    return whole_blocks(planes, max(1, side))


def missed_phase(whole: np.ndarray, contrast: np.ndarray, field: np.ndarray, travel: np.ndarray) -> np.ndarray:
    """Return the smooth phase that the contrast inside a field stop leaves out, on the camera's grid.

    `whole` holds the intensities on the `coarsened` grid, stop and all. By each plane, light has moved sideways by its
    `travel` times the phase's gradient, in pixels. The transport of intensity, ∂I/∂travel = −∇·(I∇φ), is solved once
    with the stop's edge and once for the contrast alone.
    """
    side = round(contrast.shape[-1] // whole.shape[-1])
    # A line through the planes gives the image in focus and its rate of change.
    intercept, slope = np.linalg.pinv(np.vander(travel / side**2, 2, increasing=True))
    in_focus, rate = np.tensordot(intercept, whole, 1), np.tensordot(slope, whole, 1)
    inside = coarsened(field.astype(np.float32)) > 0.5
    level = np.median(in_focus[inside])
    with_edge = _solve_transport(np.maximum(in_focus / level, _LEAST_CONDUCTANCE), rate / level)
    basis = Basis(inside.shape, periodic=False)
    without = basis.inverse(basis.over_laplacian(basis.forward(np.tensordot(slope, coarsened(contrast), 1))))
    trusted = inside | (
        ndimage.binary_dilation(inside)
        & (ndimage.minimum_filter(in_focus, 3) > 2 * FIELD_STOP.max_surround_brightness * level)
    )
    missed = fill_holes(np.where(trusted, with_edge - without, np.nan))
    for _ in range(3):
        missed = np.where(trusted, missed, ndimage.gaussian_filter(missed, 2))
    covered = resample(missed.astype(np.float32), (side * len(missed), side * missed.shape[1]), periodic=False)
    left_over = [(0, size - part) for size, part in zip(field.shape, covered.shape, strict=True)]
    return np.pad(covered, left_over, "edge")


def _solve_transport(intensity: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """Return φ with −∇·(I∇φ) = rate, and no light through the frame."""
    rows, columns = intensity.shape
    steps = [sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size)) for size in (rows, columns)]
    gradient = sparse.vstack(
        [sparse.kron(steps[0], sparse.eye_array(columns)), sparse.kron(sparse.eye_array(rows), steps[1])]
    )
    between = np.concatenate([(intensity[1:] + intensity[:-1]).ravel(), (intensity[:, 1:] + intensity[:, :-1]).ravel()])
    system = gradient.T @ sparse.diags_array(between / 2) @ gradient + 1e-10 * sparse.eye_array(intensity.size)
    balanced = rate - intensity * rate.sum() / intensity.sum()  # a change of the total is the lamp's
    return linalg.spsolve(system.tocsc(), balanced.ravel(), "MMD_AT_PLUS_A").reshape(intensity.shape)


def edge_phase(
    rhs: Array, term: PhaseDataTerm, powers: StackVariances, lookup: RadialLookup, field: np.ndarray | None
) -> Array | None:
    """Return the spectrum of the phase that the data term's `rhs` misses at the edge, or None if there is none."""
    inverse = wiener_gain(term, replace(powers, phase=EDGE_FIT.prior_inflation * powers.phase))
    gain = term.curvature * inverse
    error = np.sqrt(powers.phase * (1 - gain) ** 2 + term.noise * gain * inverse)
    fine = lookup.basis
    longer = max(fine.shape)
    ratio = min(
        1.0,
        np.clip(
            EDGE_FIT.samples_per_period * _typical_frequency(powers, gain, longer) * longer, *EDGE_FIT.grid_side_range
        )
        / longer,
    )
    basis = Basis(
        tuple(max(min(size, EDGE_FIT.uncertain_frequencies), round(size * ratio)) for size in fine.shape),
        periodic=False,
    )
    blur = np.exp(-(EDGE_FIT.smoothing_sigma_px**2) / 2 * basis.laplacian())
    density = np.divide(basis.shape, fine.shape)
    tables = RadialLookup(basis, tuple(density))
    phase = basis.inverse(blur * tables(inverse) * to_numpy(resize_spectrum(rhs, fine, basis)))
    inside = np.ones(fine.shape, bool) if field is None else field
    coarse_inside = nearest_samples(inside, basis.shape)
    rim, interior = _rim(coarse_inside), ndimage.binary_erosion(coarse_inside, iterations=2)
    if interior.sum() < EDGE_FIT.slopes_per_independent:
        return None

    roughness = np.sqrt(
        np.maximum(ndimage.uniform_filter(ndimage.laplace(phase) ** 2 * interior, EDGE_FIT.roughness_window_px), 0)
    )
    typical = float(np.quantile(roughness[interior], EDGE_FIT.min_background_share)) + 1e-12
    nodes = _nodes(rim)
    structure = ndimage.maximum_filter(
        np.maximum(roughness - EDGE_FIT.min_structure_ratio * typical, 0), EDGE_FIT.roughness_window_px
    )
    expected = EDGE_FIT.slope_length_px * (nodes[:, rim] * structure[rim]).max(1)
    if not expected.any():
        return None
    kept = expected > EDGE_FIT.min_source_share * expected.max()
    nodes = nodes[kept] * expected[kept, None, None].astype(np.float32)
    halos = basis.inverse(blur * tables(gain) * _potential(nodes * rim, coarse_inside, basis))
    # The pilot's own broad errors must not be blamed on the edge.
    broad_errors = np.zeros((EDGE_FIT.uncertain_frequencies**2, *basis.shape), np.float32)
    broad_errors[:, : EDGE_FIT.uncertain_frequencies, : EDGE_FIT.uncertain_frequencies] = np.eye(
        EDGE_FIT.uncertain_frequencies**2
    ).reshape(-1, EDGE_FIT.uncertain_frequencies, EDGE_FIT.uncertain_frequencies)
    broad_errors = basis.inverse(broad_errors[1:] * tables(error * np.sqrt(density.prod())))
    flatness = interior / (1 + (roughness / typical) ** 4)
    slopes = np.tensordot(_flattening(phase, np.concatenate([halos, broad_errors]), flatness)[: len(nodes)], nodes, 1)

    sources, at = np.zeros(fine.shape, np.float32), np.nonzero(_rim(inside))
    where = [(index + 0.5) * share - 0.5 for index, share in zip(at, density, strict=True)]
    sources[at] = ndimage.map_coordinates(slopes, where, order=1, mode="nearest") * density.mean()
    return _potential(beside(sources, rhs), inside, fine)


def _typical_frequency(powers: StackVariances, gain: np.ndarray, size: int) -> float:
    """Return the frequency below which half the energy of the phase's slope lies, as far as that is measured."""
    energy = np.cumsum(gain * powers.phase * RADII**3 * np.gradient(RADII) * (1 / size < RADII))
    return float(RADII[np.searchsorted(energy, energy[-1] / 2)])


def _rim(region: np.ndarray) -> np.ndarray:
    """Mark the outermost pixels of a region."""
    padded = np.pad(region, 1)
    return region & ~(padded[2:, 1:-1] & padded[:-2, 1:-1] & padded[1:-1, 2:] & padded[1:-1, :-2])


def _nodes(rim: np.ndarray) -> np.ndarray:
    """Return overlapping Gaussian blobs along the rim."""
    points = np.argwhere(rim)
    _, first = np.unique(points // EDGE_FIT.node_spacing_px, axis=0, return_index=True)
    down, across = (
        np.exp(
            -((np.arange(size) - centres[:, None]) ** 2)
            / (2 * (EDGE_FIT.node_sigma_in_spacings * EDGE_FIT.node_spacing_px) ** 2),
            dtype=np.float32,
        )
        for size, centres in zip(rim.shape, points[first].T, strict=True)
    )
    return down[:, :, None] * across[:, None]


def _potential(sources: Array, inside: np.ndarray, basis: Basis) -> Array:
    """Return the spectrum of the phase that these sources cause, by Poisson's equation.

    Light that leaves by the edge was made up for all over the field, when the flicker was removed.
    """
    lost = namespace(sources).sum(sources, axis=(-2, -1), keepdims=True)
    balanced = sources - beside(inside, sources) * (lost / np.float32(inside.sum()))
    return basis.over_laplacian(basis.forward(balanced))


def _flattening(phase: np.ndarray, halos: np.ndarray, flatness: np.ndarray) -> np.ndarray:
    """Return how much of each halo leaves a plane where the phase is flat, if each amount has a prior variance of 1."""
    stride = math.isqrt(np.count_nonzero(flatness > EDGE_FIT.min_point_weight) // _MOST_BACKGROUND_POINTS) + 1
    y, x = (stride * index for index in np.nonzero(flatness[::stride, ::stride] > EDGE_FIT.min_point_weight))
    if len(y) < EDGE_FIT.slopes_per_independent:
        return np.zeros(len(halos))

    def slopes(planes: np.ndarray) -> np.ndarray:
        return np.concatenate(
            [planes[..., y + 1, x] - planes[..., y - 1, x], planes[..., y, x + 1] - planes[..., y, x - 1]], -1
        )

    weights = np.tile(flatness[y, x], 2) * stride**2 / EDGE_FIT.slopes_per_independent
    target = -slopes(phase).astype(float)
    design = np.vstack([slopes(halos), np.eye(2).repeat(len(y), 1)])  # and any tilt
    prior = np.diag(np.append(np.ones(len(halos)), (0, 0)))
    residual = target - np.median(target.reshape(2, -1), 1).repeat(len(y))
    for _ in range(6):
        variance = robust_deviation(residual) ** 2 + 1e-20
        root = np.sqrt(weights / (variance + (residual / EDGE_FIT.outlier_sigmas) ** 2))
        weighted = design * root
        amounts = np.linalg.solve(weighted @ weighted.T + prior, weighted @ (root * target))
        residual = target - amounts @ design
    return amounts[:-2]
