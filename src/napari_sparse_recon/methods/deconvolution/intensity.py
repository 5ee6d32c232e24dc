"""Corrections of intensity: flicker and bleaching before the solve, and lost flux and out-of-focus haze after it."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import ndimage, special

from ...numerics.arrays import Array, at_least, beside, is_missing, map_beside, namespace, pointwise, portable, to_numpy
from ...numerics.binning import binned, enlarged, smoothed
from ...numerics.holes import fill_holes
from ...numerics.transforms import Basis
from .camera import noise_variance
from .psf import Psf
from .widefield import BinnedSolution

_VARIANCE_RATIOS = np.geomspace(1e-8, 1e8, 65)
"""The likeliest ratio of the specimen's variance to the flicker's is sought among these."""
_HAZE_LAYERS = np.linspace(1, 4, 13)
"""The haze is modelled by layers whose discs have these radii, over that of the nearest. A wider range stands for a
thicker specimen."""
_DISC_PHASES = np.linspace(1e-3, 60, 1200)
"""The discs' gain is tabulated at these frequencies, in radians over the nearest disc's radius."""


@dataclass(frozen=True)
class ExposureCorrection:
    """These decide how flicker and bleaching are measured along z. All are empirical."""

    min_planes: int = 8
    """In a thinner stack flicker cannot be told from the specimen, and is left."""
    min_bin_px: int = 4
    """The rough solution that fits a widefield stack's flicker has bins at least so wide."""
    max_bins_across: int = 64
    """It has about so many across at most. More follow the specimen better, and take longer."""
    iterations: int = 60
    """It runs so long. Fewer leave some of the specimen in the planes' gains."""
    slow_flicker_penalty: float = 10
    """Slow changes in the fitted gains may be the specimen's. Their power beyond that of white flicker is weighted
    by this in deciding whether to keep them. Higher is safer under a wrong PSF, and leaves more slow flicker."""
    plane_peak_quantile: float = 0.995
    """This stands for a plane's brightest structures. Higher suits a sparser specimen, and is noisier."""
    min_peak_over_highest: float = 0.25
    """Bleaching is fitted to planes whose peak reaches this. Lower takes the specimen's end for bleaching."""


@dataclass(frozen=True)
class HazeRemoval:
    """These decide what counts as out-of-focus light in a single plane. All are empirical.

    Taking more for haze gives more contrast, until broad structures in focus come out hollow.
    """

    nearest_disc_psf_widths: float = 5.0
    """This is the radius of the least blur that is haze, unless it is given. Smaller takes more."""
    max_slope_ranges_per_radius: float = 1.3
    """Haze changes by at most so many times its whole range over that radius, and a steeper step is a body in focus.
    Lower widens the radius more readily."""
    range_quantiles: tuple[float, float] = (0.005, 0.995)
    """The haze's range is measured between these quantiles. Nearer to 0 and 1, one bright body widens the range, so
    that steeper slopes pass for haze."""
    slope_quantile: float = 0.997
    """This stands for the steepest slope. Higher protects rarer bodies, and follows the noise."""
    radius_step_factor: float = 1.4
    """The radius grows by this factor until the bodies are gone. Smaller overshoots less, and takes longer."""
    min_passed_power: float = 0.002
    """A frequency is fitted if the discs pass this fraction of its power, weighted as the specimen's spectrum falls.
    Lower lets the haze have finer detail."""
    bins_per_radius: int = 4
    """The haze is fitted on bins, so many to the radius. Fewer are faster and coarser."""
    in_focus_sigmas: float = 1.5
    """Data so far above the haze are in focus. Lower sinks the haze into the noise; higher takes faint structure
    too."""
    in_focus_over_haze: float = 0.02
    """They must stand higher by this fraction of the haze too, which allows for the model's error in bright images."""
    iterations: int = 60
    """Each lowers the haze further under what is in focus. Fewer leave it too high under dense structure."""
    noise_dip_sigmas: float = 0.4
    """The scene dips below the haze if it is so much lower. Less lets the noise lower the haze."""
    depth_over_dip: float = 4.0
    """The haze is lowered by so many times the dips' root mean square. Higher is safer for faint filaments, and leaves
    more haze."""
    hiding_over_haze: float = 0.1
    """Structure hides the haze where it adds this fraction to it, beyond the noise."""


@dataclass(frozen=True)
class FluxRegions:
    """These size the regions over which `FluxCorrection` conserves light. All are empirical.

    Smaller regions make intensities right more locally, and bring more of the noise and blur back.
    """

    bin_px: int = 4
    """The sums are taken on bins of this side, for speed."""
    min_voxels: int = 500
    """A region holds at least so many voxels."""
    min_photons: int = 60
    """It also holds so many photons at the mean brightness."""
    min_sigma_psf_widths: float = 1.5
    """Its Gaussian is at least so wide, or the correction would undo the sharpening."""
    widefield_sigma_px: int = 32
    """In a widefield stack it is so wide sideways, and spans all planes."""
    max_gain: float = 4.0
    """No region is brightened by more. Higher restores fainter structure, and raises specks in the dark."""


EXPOSURE = ExposureCorrection()
HAZE = HazeRemoval()
FLUX_REGIONS = FluxRegions()


def plane_levels(light: Array) -> np.ndarray:
    """Return the logarithm of each plane's light over the first's. Neighbours are compared where neither is NaN."""
    sums = map_beside(light, lambda pair: _common_sums(*pair), pairwise(light))
    return np.cumsum([0.0, *(np.log(after / before) if min(before, after) > 0 else 0.0 for before, after in sums)])


@portable
def _common_sums(near: Array, far: Array) -> list[float]:
    """Return the sums of two planes over the pixels that both have."""
    xp = namespace(near)
    return xp.stack([xp.where(xp.isnan(near + far), 0, plane).sum() for plane in (near, far)]).tolist()


@_common_sums.on_cpu
def _(near: Array, far: Array) -> list[float]:
    common = ~np.isnan(near + far)
    return [float(plane.sum(where=common, dtype=float)) for plane in (near, far)]


def flicker(levels: np.ndarray) -> np.ndarray:
    """Return the part of these `plane_levels` that is independent from plane to plane, which is the flicker.

    A specimen's levels are smooth along z, because the PSF blurs them. They are modelled as having independent third
    differences, and the ratio of their variance to the flicker's is fitted by maximum likelihood.
    """
    if len(levels) < EXPOSURE.min_planes:
        return np.zeros_like(levels)
    _, roughness, modes = np.linalg.svd(np.diff(np.eye(len(levels)), 3, axis=0), full_matrices=False)
    amplitudes, variances = modes @ levels, 1 + _VARIANCE_RATIOS[:, None] / roughness**2
    misfit = np.log(np.mean(amplitudes**2 / variances, 1) + 1e-30) + np.log(variances).mean(1)
    return (amplitudes / variances[misfit.argmin()]) @ modes


def widefield_flicker(psf: np.ndarray, light: Array, glow: float, start: np.ndarray) -> np.ndarray:
    """Return the `flicker` of a widefield stack with its slow part too, to which the solution is most sensitive.

    The levels are fitted in turn with a scene, because the light that leaves the frame decides how they should run.
    """
    size = max(EXPOSURE.min_bin_px, max(light.shape[1:]) // EXPOSURE.max_bins_across)
    light = fill_holes(binned(light, (1, size, size))).clip(0)
    if not namespace(light).any(light > 0, axis=(1, 2)).all():
        return start
    solution = BinnedSolution.solve(light, size, psf, EXPOSURE.iterations, glow=glow, is_steady=False)
    slow = np.log(to_numpy(solution.gains)) - start
    slow -= slow.mean()
    # Flicker is about as strong at every speed. More than that comes from an error in the model.
    excess = max(slow.var() - start.var(), 0)
    return start + slow * start.var() / (start.var() + excess * EXPOSURE.slow_flicker_penalty + 1e-12)


def bleaching_rate(light: np.ndarray, *, is_widefield: bool) -> float:
    """Return the fall in the logarithm of the light from one plane to the next.

    Every plane of a widefield stack receives the same light. Elsewhere, the brightest structures are taken to be alike
    at every depth that has any.
    """
    planes = np.arange(len(light))
    if is_widefield:
        return float(-np.polyfit(planes, plane_levels(light), 1)[0])
    peaks = np.quantile(
        np.nan_to_num(binned(light, (1, 3, 3))).reshape(len(light), -1), EXPOSURE.plane_peak_quantile, axis=1
    )
    used = peaks > max(EXPOSURE.min_peak_over_highest * peaks.max(), 0)
    return float(-np.polyfit(planes[used], np.log(peaks[used]), 1)[0]) if used.sum() > 2 else 0.0


def haze_radius_of(image: np.ndarray, width: float) -> float:
    """Return the radius in pixels of the least blur that counts as haze, for a PSF of this `width`.

    It is more than usual if broad bodies such as nuclei are in focus.

    An opening removes points and lines. If sharp steps remain, it is widened until the bodies behind them are gone.
    """
    bins = max(1, int(width / 2))
    smooth = ndimage.gaussian_filter(fill_holes(binned(image, (bins, bins))), 1)
    nearest = HAZE.nearest_disc_psf_widths * width / bins
    radius, contrast = nearest, None
    while radius < min(smooth.shape) / 2:
        opened = ndimage.grey_opening(smooth, 2 * round(radius) + 1)
        contrast = contrast or float(np.ptp(np.quantile(opened, HAZE.range_quantiles))) + 1
        steepest = np.quantile(np.hypot(*np.gradient(opened)), HAZE.slope_quantile)
        if steepest * nearest < HAZE.max_slope_ranges_per_radius * contrast:
            break
        radius *= HAZE.radius_step_factor
    return bins * (radius if radius == nearest else 2 * radius)


@dataclass(frozen=True, eq=False)
class Haze:
    """It holds the light from out of focus in a single plane, in noise units."""

    light: Array
    hidden: float
    """So much of it lies under structure that is in focus, where it can only be guessed."""


def find_haze(scene: Array, image: Array, radius: float, dark: float, snr: float | None) -> Haze:
    """Return the light above `dark` that comes from layers out of focus, blurred by discs of this `radius` and more.

    The `scene` is the `image` deconvolved, both in noise units, and the radius is in pixels. In the image itself, the
    tails of what is in focus would pass for haze.

    A layer k axial widths from the focus is blurred by a disc whose radius is about 3.5·k lateral widths of the PSF,
    whatever the aperture. So the haze has nothing finer than the nearest layer's disc, and the light in focus can only
    add to it: it is the image of such layers that fits wherever the scene does not stand clearly above it. Where the
    scene dips below that, the haze is lowered, or faint filaments would be cut into dashes.
    """
    bins = (max(1, int(radius / HAZE.bins_per_radius)),) * 2
    data = binned(scene, bins)
    basis = Basis(tuple(data.shape), periodic=False)
    turns = 2 * np.pi * np.hypot(*basis.frequencies()) * radius / bins[0]
    passed = np.mean(
        (2 * special.j1(np.outer(_HAZE_LAYERS, _DISC_PHASES)) / np.outer(_HAZE_LAYERS, _DISC_PHASES)) ** 2, 0
    ) / (1 + _DISC_PHASES**2)
    gain = np.interp(turns, _DISC_PHASES, passed / (passed + HAZE.min_passed_power)).astype(np.float32)
    xp, gain = namespace(image), beside(gain / gain.flat[0], image)
    haze = basis.filter(data, gain)
    variance = noise_variance(haze, snr) / math.prod(bins)
    limit = HAZE.in_focus_sigmas * xp.sqrt(variance) + HAZE.in_focus_over_haze * at_least(haze - np.float32(dark), 0)
    for _ in range(HAZE.iterations):
        haze = basis.filter(xp.minimum(data, haze + limit), gain)
    haze = enlarged(at_least(haze, dark), bins, image.shape)
    noise, light = xp.sqrt(noise_variance(haze, snr)), haze - np.float32(dark)
    is_hidden = smoothed(fill_holes(image), (1, 1)) - haze > noise + HAZE.hiding_over_haze * light
    dips = at_least(haze - smoothed(scene, (1, 1)) - HAZE.noise_dip_sigmas * noise, 0)
    depth = xp.sqrt(at_least(smoothed(dips**2, (radius / 2,) * 2), 0))
    hidden = float((light * is_hidden).sum() / (light.sum() + noise.sum()))
    return Haze(at_least(light - HAZE.depth_over_dip * depth, 0), hidden)


class FluxCorrection:
    """It gives each region of a result the light that was measured there.

    A prior lowers peaks. Photon noise weighs that loss less than the same gain in the dark around them, so the light is
    not made up; and a lower bound cuts off only the noise that goes downwards. Both leave a residual whose local mean
    is not 0.

    The `data` are in noise units. Light counts from the `glow`, which is an image or a level, so that what a spot has
    lost or gained is made up in the spot, and not in the glow around it.
    """

    def __init__(
        self,
        data: Array,
        clipped: Array | None,
        glow: float | Array,
        psf: Psf,
        snr: float | None,
        *,
        is_widefield: bool,
    ):
        self._unknown = is_missing(data) if clipped is None else is_missing(data) | clipped
        self._bins, self._glow = (FLUX_REGIONS.bin_px,) * data.ndim, glow
        voxels = max(FLUX_REGIONS.min_voxels, FLUX_REGIONS.min_photons / (snr or math.inf) ** 2)
        radius = voxels ** (1 / data.ndim) / math.sqrt(4 * math.pi)
        self._sigmas = [
            max(radius, FLUX_REGIONS.min_sigma_psf_widths * width) / FLUX_REGIONS.bin_px for width in psf.widths
        ]
        if is_widefield:  # what a voxel receives comes from the whole cone around it
            self._sigmas = [
                len(data) / FLUX_REGIONS.bin_px,
                *(FLUX_REGIONS.widefield_sigma_px / FLUX_REGIONS.bin_px,) * 2,
            ]
        self._saturated = 0.0 if clipped is None else binned(clipped, self._bins)
        self._noise = 1 / math.sqrt(voxels)
        # The constant keeps divisions finite where nothing is known.
        self._known = self._regional(~self._unknown) + np.float32(1e-4)
        self._measured = self._regional(_known_light(data, self._unknown, glow))

    def _regional(self, image: Array) -> Array:
        """Return the mean of an image over the region around each bin."""
        return smoothed(binned(image, self._bins), self._sigmas)

    def restore(self, x: Array, predicted: Array, *, is_bounded: bool) -> Array:
        """Return a copy of the scene x with the missing light shared out as its own is.

        Its `predicted` image is overwritten.
        """
        predicted = self._regional(_known_light(predicted, self._unknown, self._glow, out=predicted))
        missing = self._measured - predicted
        if not is_bounded:
            return x + enlarged(missing / self._known, self._bins, x.shape)
        # Where there is no light to scale, the noise of a region's mean takes its place.
        gain = 1 + missing / (at_least(predicted, 0) + self._noise * self._known)
        # Spreading each region's factor as widely as its light was gathered makes the total come out right.
        gain = smoothed(gain.clip(0, FLUX_REGIONS.max_gain), self._sigmas)
        # A saturated body is at least as bright as it came out, whatever its rim says.
        gain = enlarged(gain + self._saturated * at_least(1 - gain, 0), self._bins, x.shape)
        return _rescaled(x, gain, self._glow, self._noise, out=gain)


@pointwise
def _known_light(image: Array, unknown: Array, glow: float | Array) -> Array:
    return namespace(image).where(unknown, 0, image - glow)


@pointwise
def _rescaled(x: Array, gain: Array, glow: float | Array, noise: float) -> Array:
    """Return x with its light multiplied by the gain. That light counts from the `noise` below the `glow`."""
    return (x - glow + noise) * gain + glow - noise
