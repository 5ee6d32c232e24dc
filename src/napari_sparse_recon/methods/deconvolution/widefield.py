"""What only a widefield stack needs: a rough solution on binned planes, and the background.

Its PSF is a double cone that carries light into every plane, and its OTF has a missing cone around the axis.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count, islice
from typing import Self

import numpy as np
from scipy import ndimage

from ...numerics.arrays import Array, along, at_least, beside, filled, is_missing, namespace, pointwise, take
from ...numerics.binning import binned
from ...numerics.fourier import Fourier, fast_length
from ...numerics.holes import fill_holes
from ...numerics.transforms import Basis
from .camera import Camera, noise_variance
from .psf import Psf


@dataclass(frozen=True)
class BinnedSolver:
    """These steer the Richardson-Lucy iterations of `rough_iterates`. All are empirical."""

    spare_planes: int = 2
    """The scene may have light so far above and below the stack. More explains light from outside, and hides a wrong
    cone."""
    faint_over_mean_light: float = 0.01
    """This much is added to keep divisions finite. More is steadier, and fits dark parts more slowly."""
    min_sensitivity: float = 0.02
    """A voxel counts as sending at least this fraction of its light into the stack. Lower lets unseen voxels swing."""
    max_over_gathered: float = 4.0
    """No voxel holds more than so many times the brightest bin's light in every plane. Lower dims a small point."""
    max_update_factor: int = 4
    """One iteration changes a voxel by at most this factor. Higher is faster, and may overshoot."""


@dataclass(frozen=True)
class BackgroundEstimation:
    """These decide which columns of a stack are empty, and what level they show. All are empirical.

    Too high a background cuts off faint light, and too low a one leaves false sheets.
    """

    bin_px: int = 2
    """Detail is measured on bins of this side. Larger ones have less noise, and miss fine structure."""
    column_bins: int = 4
    """It is judged in columns so many bins wide. Wider ones are surer, but fewer of them are empty."""
    max_detail_over_noise: float = 2.0
    """A column is empty if its detail is within this factor of the noise's. Higher takes faint specimen for empty."""
    max_detail_over_specimen: float = 0.01
    """It is also empty with this fraction of the specimen's detail, which matters where there is little noise."""
    specimen_detail_quantile: float = 0.9
    """This stands for the specimen's detail. Higher suits a sparser specimen."""
    min_empty_fraction: float = 0.03
    """At least so many columns must be empty, or the level falls back to the camera's offset. Lower trusts gaps
    within the specimen."""
    darkest_quantile: float = 0.005
    """The background is no higher than this quantile of the levels. Lower is safer, and follows the noise."""
    averaged_planes: int = 5
    """The columns are averaged over so many planes, so that noise does not set their darkest level."""
    least_hazy_fraction: float = 0.2
    """The level comes from the darkest of the empty columns. More of them have less noise, and more haze."""
    min_inverted_gain: float = 0.05
    """No lower gain of the blur is inverted. Lower removes more haze, and amplifies errors of the PSF."""


BINNED_SOLVER = BinnedSolver()
BACKGROUND = BackgroundEstimation()


@dataclass(frozen=True, eq=False)
class BinnedSolution:
    """It is a rough deconvolution of a widefield stack on binned planes, with room all around for the cone.

    It costs little, and answers what the thin grid of the real solution cannot: how well the cone fits, how bright the
    lamp was for each plane, and how much light comes from far beyond the frame.
    """

    size: int
    """A bin is so many pixels wide."""
    binned_psf: Array
    scene: Array
    """It is on a periodic grid, whose first voxel is the stack's."""
    light: Array
    predicted: Array
    gains: Array
    """They are the lamp's brightness for each plane."""

    @classmethod
    def solve(
        cls,
        light: Array,
        size: int,
        psf: np.ndarray,
        iterations: int,
        *,
        glow: float = 0.0,
        start: Array | None = None,
        is_steady: bool = True,
    ) -> Self:
        """Solve by Richardson-Lucy with momentum, for the binned `light` of a scene and an even `glow`.

        The light is NaN where it is unknown. Unless the lamp `is_steady`, each plane's gain is fitted too. The scene
        starts flat, or as `start`: an earlier scene, or the light of each plane over the mean. What is 0 stays so.
        """
        binned_psf = beside(_bin_psf(psf, size), light)
        fourier = Fourier(
            tuple(fast_length(n + side // 2 + 4) for n, side in zip(light.shape, binned_psf.shape, strict=True))
        )
        transfer, frame = fourier.transfer(binned_psf), np.s_[0, : len(light), : light.shape[1], : light.shape[2]]
        padded = filled((1, *fourier.shape), 0, light)
        seen, known = ~is_missing(light), namespace(light).nan_to_num(light)
        faint, gains = _faint(known), filled((len(light), 1, 1), 1, light)
        levels = _levels(known, faint)
        if start is None or start.ndim == 1:
            start = _layered(np.ones(len(light)) if start is None else start, padded) * mean_light(known)

        def predict(scene: Array) -> Array:
            predicted = fourier.filter(scene, transfer)[frame] + np.float32(glow)
            if not is_steady:
                gains[...] = levels / _levels(at_least(predicted, 0) * seen, faint)
                predicted *= gains / gains.mean()
            return predicted

        def back_project(image: Array) -> Array:
            padded[frame] = image
            return fourier.filter(padded, transfer, adjoint=True)

        x, predicted = next(
            islice(rough_iterates(light, start.reshape(padded.shape), predict, back_project), iterations - 1, None)
        )
        return cls(size, binned_psf, x[0], known, predicted, gains.ravel())

    @property
    def relative_residual(self) -> np.ndarray:
        """Return what it leaves unexplained in each bin, over the norm of all the light."""
        return (self.light - self.predicted) / (np.linalg.norm(self.light) + 1e-20)

    def wraparound_error(self, shape: tuple[int, ...], margins: tuple[tuple[int, int], ...]) -> Array:
        """Return the binned light that comes from beyond a grid of this `shape`, less that which wraps around on it."""
        radii, bins = [side // 2 for side in self.binned_psf.shape[1:]], self.light.shape[1:]
        fourier = Fourier((len(self.scene), *(fast_length(n + 2 * r) for n, r in zip(bins, radii, strict=True))))
        true = wrapped = self.scene
        for axis, radius in enumerate(radii, 1):
            places, first = np.arange(fourier.shape[axis]) - radius, -margins[axis][0] / self.size - 0.5
            true = take(true, places % true.shape[axis], axis)
            wrapped = _interpolated(wrapped, (places - first) % (shape[axis] / self.size) + first, axis)
        light = fourier.filter((true - wrapped)[None], fourier.transfer(self.binned_psf))[0]
        return light[: len(self.light), radii[0] : radii[0] + bins[0], radii[1] : radii[1] + bins[1]]


def rough_iterates(
    light: Array, start: Array, predict: Callable[[Array], Array], back_project: Callable[[Array], Array]
) -> Iterator[tuple[Array, Array]]:
    """Yield the scenes of Richardson-Lucy with momentum, each with the light that was predicted on the way to it.

    The binned `light` is NaN where it is unknown, and the scene is dark wherever its `start` is.
    """
    xp, seen = namespace(light), ~is_missing(light)
    light = xp.nan_to_num(light)
    faint = _faint(light)
    weights = 1 / at_least(back_project(xp.astype(seen, xp.float32)), np.float32(BINNED_SOLVER.min_sensitivity))
    x = z = start
    lowest = start * BINNED_SOLVER.faint_over_mean_light**2
    # A binned blur rings, and where the light is negative an unseen voxel could feed on that without end.
    highest = BINNED_SOLVER.max_over_gathered * len(light) * max(float(light.max()), faint)
    for done in count():
        predicted = at_least(predict(z), 0) * seen
        new = _updated(z, back_project((light - predicted) / (predicted + faint)), weights, lowest, highest)
        x, z = new, _extrapolated(new, x, done / (done + 3))
        yield x, predicted


def _faint(light: Array) -> float:
    """Return a level that is small beside this `light`, but above 0."""
    return BINNED_SOLVER.faint_over_mean_light * mean_light(light)


def mean_light(light: Array) -> float:
    """Return the typical size of a `light` that may be NaN or negative. It is above 0."""
    return max(float(abs(namespace(light).nan_to_num(light)).mean()), 1e-20)


def _layered(layers: np.ndarray, empty: Array) -> Array:
    """Return an `empty` periodic scene with these values in the stack's planes, and in the spare ones beside them."""
    layers = np.pad(layers, BINNED_SOLVER.spare_planes, "edge").astype(np.float32)
    layers = np.roll(np.pad(layers, (0, empty.shape[1] - len(layers))), -BINNED_SOLVER.spare_planes)
    return empty + along(layers, 1, empty)


@pointwise
def _updated(x: Array, error: Array, weights: Array, lowest: Array, highest: float) -> Array:
    """Return x after one multiplicative Richardson-Lucy step of bounded size."""
    factor = (1 + error * weights).clip(1 / BINNED_SOLVER.max_update_factor, BINNED_SOLVER.max_update_factor)
    return namespace(x).maximum((x * factor).clip(None, highest), lowest)


@pointwise
def _extrapolated(new: Array, old: Array, momentum: float) -> Array:
    """Return the iterate moved on by momentum, to no less than half of its light."""
    return namespace(new).maximum(new + momentum * (new - old), new / 2)


def _levels(light: Array, faint: float) -> Array:
    """Return the mean light of each plane, which counts as `faint` at least."""
    return at_least(namespace(light).mean(light, axis=(1, 2), keepdims=True), faint)


def _bin_psf(psf: np.ndarray, size: int) -> np.ndarray:
    """Return the PSF summed over bins of this `size`, of which one is centred on it."""
    for _ in range(2):  # rows, and then columns in their place
        offsets, radius = np.arange(psf.shape[1]) - psf.shape[1] // 2, -(-(psf.shape[1] // 2) // size)
        shares = (size / 2 + 0.5 - np.abs(offsets - size * np.arange(-radius, radius + 1)[:, None])).clip(0, 1)
        psf = (shares.astype(np.float32) @ psf).swapaxes(1, 2)
    return psf


def _interpolated(periodic: Array, places: np.ndarray, axis: int) -> Array:
    """Return a `periodic` array at fractional `places` along one axis, by linear interpolation."""
    before, share = np.divmod(places, 1)
    near, far = (take(periodic, (before.astype(int) + step) % periodic.shape[axis], axis) for step in (0, 1))
    return near + (far - near) * along(share.astype(np.float32), axis, periodic)


def find_background(stack: np.ndarray, camera: Camera, psf: Psf) -> float:
    """Return the level of the columns that are empty at every depth, less their haze, or else the camera's offset.

    This even glow comes from the medium, the glass or stray light. It is the same in every plane, so nothing says at
    what depth it lies. Left in, it would gather in false sheets and lines, and leave a dark moat around the specimen.
    """
    coarse = fill_holes(binned(stack, (1, BACKGROUND.bin_px, BACKGROUND.bin_px)))
    levels = binned(coarse, (1, BACKGROUND.column_bins, BACKGROUND.column_bins))
    if not camera.nonnegative:  # someone has subtracted too much
        return float(np.quantile(levels, BACKGROUND.darkest_quantile))
    if min(levels.shape[1:]) < 3:
        return camera.offset
    ridges = coarse - ndimage.uniform_filter(coarse, (1, 3, 3))
    detail = (
        binned(ridges, (len(stack), BACKGROUND.column_bins, BACKGROUND.column_bins), squared=True)[0] / camera.level**2
    )
    noise = noise_variance(camera.scaled(levels.mean(0)), camera.snr) / BACKGROUND.bin_px**2
    detail = ndimage.uniform_filter(detail - noise, 3)
    limit = np.maximum(
        (BACKGROUND.max_detail_over_noise - 1) * noise,
        BACKGROUND.max_detail_over_specimen * np.quantile(detail, BACKGROUND.specimen_detail_quantile),
    )
    fullness = detail / (limit + 1e-12)
    emptiest = float(np.quantile(fullness, BACKGROUND.min_empty_fraction))
    is_empty = fullness <= max(emptiest, 1)
    smooth = ndimage.uniform_filter1d(levels, BACKGROUND.averaged_planes, axis=0)
    # An error in the PSF matters least where there is least haze.
    mean = levels.mean(0)
    is_farthest = is_empty & (mean <= np.quantile(mean[is_empty], BACKGROUND.least_hazy_fraction))
    clear = float(np.median(_without_haze(mean, psf, len(stack))[is_farthest]))
    glow = max(min(clear, float(np.quantile(smooth, BACKGROUND.darkest_quantile))) - camera.offset, 0)
    # The glow fades out as the emptiest columns fill, so that like fields get like levels.
    return camera.offset + glow * float(np.interp(emptiest, (0.5, 2), (1, 0)))


def _without_haze(mean: np.ndarray, psf: Psf, planes: int) -> np.ndarray:
    """Return the `mean` of the binned planes divided by the blur of a middle layer. It has no missing cone."""
    beyond = max(len(psf.values) - planes, 0) // 2
    kernel, basis = psf.values[beyond : len(psf.values) - beyond].sum(0), Basis(mean.shape, periodic=False)
    for size, line in zip(kernel.shape, basis.frequencies(), strict=True):
        waves = np.cos(
            2
            * np.pi
            * np.outer(np.arange(size) - size // 2, line.ravel() / (BACKGROUND.bin_px * BACKGROUND.column_bins))
        )
        kernel = np.tensordot(kernel, waves, (0, 0))
    return basis.filter(
        mean, (1 / np.maximum(kernel / kernel.flat[0], BACKGROUND.min_inverted_gain)).astype(np.float32)
    )
