"""The faint texture and the dim points that a prior smooths away, and their return to the result.

A solver finds the most probable scene, in which whatever is doubtful is flat, so that a dim image looks waxy and a dim
point loses most of its light. The expected scene keeps a part of each doubtful thing, as large as its odds. Both
functions here return a step from the one towards the other. They compare the `predicted` image Hx with the `residual`
y − Hx, in noise units, and sharpen nothing, because detail so near the noise cannot be sharpened.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import ndimage

from ...numerics.arrays import (
    Array,
    Constant,
    along,
    at_least,
    beside,
    is_numpy,
    map_beside,
    namespace,
    pointwise,
    take,
)
from ...numerics.binning import binned, enlarged, smoothed
from ...numerics.patch_cosines import cosines
from ...numerics.smoothing import gaussian_taps
from ...numerics.transforms import Basis
from .camera import noise_variance
from .psf import FWHM_OVER_SIGMA
from .spectra import taper

PATCH_PX = 32
"""Local spectra are those of squares of this side. Larger ones find fainter texture, and ring further around points."""
_PATCH_PLANES = 4
"""In a stack, so many planes are transformed together. More average more noise away, and smear faint texture along
z."""
_MIN_PEAK_SIGMAS = 2.5
"""A lower peak has no odds worth computing."""


def _ring_shares() -> np.ndarray:
    """Return how far each term of a patch's spectrum belongs to each ring of frequencies."""
    radii = np.hypot(*_PATCH.frequencies()).reshape(-1, 1) * PATCH_PX
    return np.maximum(1 - np.abs(radii - np.arange(math.ceil(radii.max()) + 1, dtype=np.float32)), 0)


_PATCH = Basis((PATCH_PX, PATCH_PX), periodic=True)
_WINDOW = Constant(np.sqrt(np.outer(taper(PATCH_PX), taper(PATCH_PX)), dtype=np.float32))
_PLANE_COSINES = Constant(cosines(_PATCH_PLANES))
_TO_RINGS, _FROM_RINGS = Constant(_ring_shares() / _ring_shares().sum(0)), Constant(_ring_shares().T.copy())
_NEIGHBOURS_DOWN, _NEIGHBOURS_ACROSS = (
    Constant(ndimage.correlate1d(np.eye(size, dtype=np.float32), (0.22, 0.56, 0.22), mode=mode))
    for size, mode in ((PATCH_PX, "wrap"), (PATCH_PX // 2 + 1, "mirror"))
)


@dataclass(frozen=True)
class TextureEstimation:
    """These decide how much faint texture comes back. All are empirical, and were fitted to simulated images."""

    predicted_power_share: float = 1.0
    """The specimen's power is taken as this times the predicted image's. Higher keeps more of the solver's detail."""
    excess_power_share: float = 0.9
    """To that comes this times the power that the data have above their noise, in a wide region. Higher returns more
    even texture, and more grain."""
    min_power_over_noise: float = 1.1
    """That excess is counted from here, so that chance seldom gives any."""
    region_sigma_patches: float = 0.75
    """This is the size of that region. Larger ones find fainter texture, and spread grain beyond it."""
    residual_share: float = 0.7
    """So much of the filtered residual is added. At 1 the result is the Wiener estimate, with all of its grain."""
    min_passed_power: float = 0.1
    """Where the PSF passes less than this, that share falls away. Lower adds a fine grain around strong edges."""


@dataclass(frozen=True)
class PointEstimation:
    """These decide which peaks count as points of the specimen. All are empirical."""

    assumed_fwhm_px: float = 3.0
    """Points are sought at no less than this lateral width, which also serves if there is no PSF."""
    background_over_psf: float = 3.0
    """A peak is measured against a mean that is so much wider. Wider has less noise, and follows the glow less."""
    height_range_sigmas: float = 6.0
    """The heights of dim points spread over about so many deviations of the noise. More lowers the odds that a peak
    is a point, so fewer dim points come back, and fewer specks."""
    min_points_per_psf_area: float = 1e-5
    """Any field is expected to hold so many. Higher keeps dimmer lone points, and leaves specks in an empty field."""
    region_sigma_px: float = 30.0
    """How common points are is learned from so wide a region. Wider is surer, and lets a crowd vouch for far specks."""
    texture_sigma_px: float = 8.0
    """Texture counts as noise against a peak, and is measured over so wide a region. Wider is surer, and lets a
    textured cell hide the dim points beside it."""
    min_texture_over_noise: float = 1.2
    """It counts where the dips have this times the noise's variance. Higher takes more of a texture for points."""
    min_lost_share: float = 0.6
    """A peak is taken for a point only as far as the solver's result lacks it: at least this share of its height
    must be missing there. Lower lets noise on top of a bright body pass for points."""
    rounds: int = 5
    """How common points are is learned in so many rounds. More trust a crowd of doubtful peaks further."""
    sigma_over_psf: float = 0.6
    """A point's missing light comes back so widely spread, because neither its size nor its place is sure."""


TEXTURE = TextureEstimation()
POINTS = PointEstimation()


def faint_texture(
    predicted: Array, residual: Array, widths: Sequence[float], snr: float | None, strength: float
) -> Array:
    """Return the step towards the Wiener estimate of overlapping patches, with the solver's result as its pilot.

    With B and R a patch's spectra of Hx and y − Hx, and P the specimen's power over the noise's, the step is::

        α·W·R − (1 − W)·B,  where W = P / (P + strength)

    It takes the solver's false specks away, since they have little power in any patch, and it adds the part of the
    residual at frequencies where the specimen is known to have some.
    """
    shape, xp = predicted.shape, namespace(predicted)
    patch = (_PATCH_PLANES if len(shape) == 3 else 1, PATCH_PX, PATCH_PX)
    before = (patch[0] - 1, PATCH_PX // 2, PATCH_PX // 2)
    predicted, residual = (_mirrored(image.reshape(-1, *shape[-2:]), before, patch) for image in (predicted, residual))
    step, shares = xp.zeros_like(predicted), beside(_residual_shares(widths), predicted)
    excess = _excess_power(_tiled(predicted, (0, 0, 0), patch), _tiled(residual, (0, 0, 0), patch), snr)
    # The squared windows of these four tilings sum to 1. Each also cuts a stack between other planes.
    for planes, (down, across) in enumerate(product((0, 1), repeat=2)):
        corner = (planes % patch[0], down * PATCH_PX // 2, across * PATCH_PX // 2)
        steps, blurred, left = (_tiled(image, corner, patch) for image in (step, predicted, residual))
        shifted = _halfway(_halfway(excess, down, 1), across, 2)
        map_beside(
            step,
            lambda at: _add_step(steps[at], blurred[at], left[at], shifted[at], shares, snr, strength),
            _batches(steps),
        )
    inside = (slice(first, first + size) for first, size in zip(before, (1, *shape)[-3:], strict=True))
    return step[*inside].reshape(shape)


def _halfway(values: Array, shift: int, axis: int) -> Array:
    """Return the mean of each patch's values and those so many patches further along an axis."""
    count = values.shape[axis]
    return (values + take(values, np.minimum(np.arange(count) + shift, count - 1), axis)) / 2


def _residual_shares(widths: Sequence[float]) -> np.ndarray:
    """Return α at each frequency of a patch. Beyond the passband of a PSF of these `widths`, there is only noise."""
    variances = [(width**2 - 1) / FWHM_OVER_SIGMA**2 for width in widths[-2:]]
    passed = np.exp(-4 * np.pi**2 * sum(f**2 * v for f, v in zip(_PATCH.frequencies(), variances, strict=True)))
    return (TEXTURE.residual_share * passed / (passed + TEXTURE.min_passed_power)).astype(np.float32)


def _add_step(
    step: Array, predicted: Array, residual: Array, excess: Array, shares: Array, snr: float | None, strength: float
) -> None:
    """Add to some patches of the `step`, given the `excess` power of each in rings."""
    detail, noise = _detail_and_noise(predicted, snr)
    b, r = _spectra(detail), _spectra(residual)
    power = _with_neighbours(_power(b)) * (TEXTURE.predicted_power_share / noise)
    power += (excess.reshape(-1, excess.shape[-1]) @ _FROM_RINGS.beside(power)).reshape(power.shape)
    wiener = power / (power + strength)
    change = _PATCH.inverse((shares * wiener) * r + (wiener - 1) * b)
    step += _across_planes(change, inverse=True) * _WINDOW.beside(change)


def _excess_power(predicted: Array, residual: Array, snr: float | None) -> Array:
    """Return the specimen's power over the noise's in the region around each patch, for each ring of frequencies."""

    def ring_powers(batch: tuple[slice, slice]) -> Array:
        detail, noise = _detail_and_noise(predicted[batch], snr)
        power = _power(_spectra(detail + residual[batch])) / noise
        return (power.reshape(-1, len(_TO_RINGS.array)) @ _TO_RINGS.beside(power)).reshape(*power.shape[:-2], -1)

    power = namespace(predicted).concat(map_beside(predicted, ring_powers, _batches(predicted)), axis=1)
    power = power.reshape(len(predicted), -1, *power.shape[2:])
    # A mean of reciprocals keeps one bright object from passing for texture all around it.
    power = 1 / smoothed(1 / (power + 2), [TEXTURE.region_sigma_patches] * 3) - 2
    return TEXTURE.excess_power_share * at_least(power - TEXTURE.min_power_over_noise, 0)


def _mirrored(volume: Array, before: Sequence[int], patch: Sequence[int]) -> Array:
    """Return a volume with so many voxels `before` it, and enough after it that every tiling covers it."""
    for axis, (size, first, side) in enumerate(zip(volume.shape, before, patch, strict=True)):
        total = -(-(size + first) // side) * side + first
        volume = take(volume, np.pad(np.arange(size), (first, total - size - first), "reflect"), axis)
    return volume


def _tiled(volume: Array, corner: Sequence[int], patch: Sequence[int]) -> Array:
    """Return a view of the patches that lie side by side from a `corner`. The last three axes are within a patch."""
    counts = [size // side for size, side in zip(volume.shape, patch, strict=True)]
    part = volume[*(slice(first, first + n * side) for first, n, side in zip(corner, counts, patch, strict=True))]
    split = part.reshape([size for pair in zip(counts, patch, strict=True) for size in pair])
    return namespace(volume).permute_dims(split, (0, 2, 4, 1, 3, 5))


def _batches(patches: Array) -> list[tuple[slice, slice]]:
    """Return the indices of runs of patches that stay in the cache or, on a GPU, of whole layers of them."""
    layers, rows = patches.shape[:2]
    step = max(1, 2**16 // math.prod(patches.shape[2:])) if is_numpy(patches) else rows
    return [(slice(z, z + 1), slice(y, y + step)) for z in range(layers) for y in range(0, rows, step)]


def _detail_and_noise(predicted: Array, snr: float | None) -> tuple[Array, Array]:
    """Return patches without the mean of each plane, and the power of the noise in each term of their `_spectra`."""
    xp = namespace(predicted)
    weights = _WINDOW.beside(predicted) / float(_WINDOW.array.sum())
    means = xp.sum(predicted * weights, axis=(-2, -1), keepdims=True)
    variance = noise_variance(xp.mean(means, axis=-3, keepdims=True), snr)
    return predicted - means, variance * float(np.mean(_WINDOW.array**2))


def _spectra(patches: Array) -> Array:
    """Return the windowed Fourier transforms of the patches' planes, and the cosine transform across those."""
    return _PATCH.forward(_across_planes(patches * _WINDOW.beside(patches)))


def _across_planes(patches: Array, *, inverse: bool = False) -> Array:
    if patches.shape[-3] == 1:
        return patches
    matrix = _PLANE_COSINES.beside(patches)
    return ((matrix.T if inverse else matrix) @ patches.reshape(-1, _PATCH_PLANES, PATCH_PX**2)).reshape(patches.shape)


def _power(spectra: Array) -> Array:
    return spectra.real**2 + spectra.imag**2


def _with_neighbours(power: Array) -> Array:
    """Return the power averaged with that of the next frequencies, which makes it less noisy."""
    across = power.reshape(-1, power.shape[-1]) @ _NEIGHBOURS_ACROSS.beside(power)
    return _NEIGHBOURS_DOWN.beside(power) @ across.reshape(power.shape)


def faint_points(predicted: Array, residual: Array, widths: Sequence[float], snr: float | None) -> Array:
    """Return the light that each peak of the image has lost, times the probability that it is a point and no noise.

    A peak that stands z deviations high in d dimensions has the odds ρ·exp(z²/2) / zᵈ, by Rice's formula for the peaks
    of noise. ρ follows from how common points are around it, which is learned from those probabilities in turn. So a
    dim peak is believed in a field of vesicles, and not in an empty one.
    """
    xp, ndim = namespace(predicted), predicted.ndim
    least = (1, POINTS.assumed_fwhm_px, POINTS.assumed_fwhm_px)[-ndim:]
    sigmas = [max(width, fwhm) / FWHM_OVER_SIGMA for width, fwhm in zip(widths, least, strict=True)]
    # This is the sum of the squares of the matched filter, and so also the inverse of a point's area.
    gain = math.prod(float(np.sum(gaussian_taps(sigma) ** 2)) for sigma in sigmas)
    heights = _peak_heights(predicted + residual, sigmas, gain, snr)
    is_peak = _local_maxima(heights)
    bins = (8,) * ndim
    places = tuple(index // side for index, side in zip(xp.nonzero(is_peak), bins, strict=True))
    # Texture dips as often as it peaks, and points do not.
    dips = smoothed(
        binned(heights.clip(None, 0), bins, squared=True), [POINTS.texture_sigma_px / side for side in bins]
    )
    z = heights[is_peak] / xp.sqrt((2 * dips[places] / POINTS.min_texture_over_noise).clip(1, None))
    del heights
    # A peak that the solver has kept, such as the top of a dome, has lost nothing.
    lost = smoothed(residual, sigmas)[is_peak]
    noise = xp.sqrt(gain * noise_variance(predicted[is_peak], snr))
    z = xp.minimum(z, lost / noise / POINTS.min_lost_share).clip(2, 10)
    likelihood = xp.exp(z**2 / 2) / z**ndim * (math.sqrt(2 * math.pi) / POINTS.height_range_sigmas)
    found = xp.zeros_like(residual)
    region, own = POINTS.region_sigma_px / bins[0], 1.0
    for size, place in zip(dips.shape, places, strict=True):  # a peak must not vouch for itself
        weights = smoothed(np.eye(size, dtype=np.float32), (region, 0)).diagonal() / bins[0]
        own = own * beside(weights, z)[place]
    for _ in range(POINTS.rounds):
        density = smoothed(binned(found, bins), [region] * ndim)[places]
        others = (density - own * found[is_peak]).clip(0, None) / gain
        odds = (others + POINTS.min_points_per_psf_area) * likelihood
        found[is_peak] = odds / (1 + odds)
    found[is_peak] *= lost / gain
    # What the PSF does not explain of the width that was sought is the point's own.
    spreads = [
        math.sqrt((1 + POINTS.sigma_over_psf**2) * sigma**2 - (width**2 - 1) / FWHM_OVER_SIGMA**2)
        for sigma, width in zip(sigmas, widths, strict=True)
    ]
    return smoothed(found, spreads)


def _peak_heights(image: Array, sigmas: Sequence[float], gain: float, snr: float | None) -> Array:
    """Return by how many deviations of its noise the matched filter stands above the background."""
    bins, wider, ndim = (2,) * image.ndim, POINTS.background_over_psf, image.ndim
    background = smoothed(binned(image, bins), [wider * sigma / 2 for sigma in sigmas])
    noise = math.sqrt(gain * (1 - 2 * (2 / (1 + wider**2)) ** (ndim / 2) + wider**-ndim))
    background = enlarged(background, bins, image.shape)
    heights = _in_deviations(smoothed(image, sigmas), background, noise, gain, snr, out=background)
    for axis, (size, sigma) in enumerate(zip(image.shape, sigmas, strict=True)):
        # Near an edge the filter meets the mirror image of the same noise.
        mirrored = np.exp(-(((np.arange(size, dtype=np.float32) + 0.5) / sigma) ** 2))
        heights *= along(1 / np.sqrt(1 + mirrored + mirrored[::-1]), axis, heights)
    return heights


@pointwise
def _in_deviations(peak: Array, background: Array, noise: float, gain: float, snr: float | None) -> Array:
    """Return a difference over its noise, as Anscombe's transform would give it, so that a few photons are no peak."""
    xp, few_photons = namespace(peak), gain / (snr or math.inf) ** 2
    deviations = (xp.sqrt(noise_variance(each, snr, 1e-9) + few_photons) for each in (peak, background))
    return (peak - background) / (sum(deviations) * (noise / 2))


def _local_maxima(heights: Array) -> Array:
    """Return where a height is worth judging, and none of its neighbours is higher."""
    xp, highest = namespace(heights), at_least(heights, _MIN_PEAK_SIGMAS)
    for axis in range(heights.ndim):
        lines = xp.moveaxis(highest, axis, 0)
        pairs = xp.maximum(lines[:-1], lines[1:])
        lines[:-1] = pairs
        lines[1:] = xp.maximum(lines[1:], pairs)
    return heights >= highest
