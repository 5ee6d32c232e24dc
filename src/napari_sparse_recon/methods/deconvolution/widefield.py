"""What only a widefield stack needs: a rough solution on binned planes, the fit of the cone, and the background.

Its PSF is a double cone that carries light into every plane, and its OTF has a missing cone around the axis.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Self

import numpy as np
from scipy import ndimage

from ...core.settings import rounded
from ...measuring.excerpt import busiest_box
from ...numerics.arrays import Array, along, at_least, beside, filled, namespace, pointwise, take
from ...numerics.binning import binned
from ...numerics.fourier import Fourier, fast_length
from ...numerics.holes import fill_holes
from ...numerics.parallel import map_parallel
from ...numerics.peaks import line_search
from ...numerics.transforms import Basis
from .camera import Camera, noise_variance
from .psf import Psf, make_psf, microscope_of
from .settings import DeconvolutionSettings


@dataclass(frozen=True)
class BinnedSolver:
    """These steer the Richardson-Lucy iterations of `BinnedSolution`. All are empirical."""

    iterations: int = 40
    """More fit the stack more closely, and take longer."""
    spare_planes: int = 2
    """The scene may have light so far above and below the stack. More explains light from outside, and hides a wrong
    cone."""
    faint_over_mean_light: float = 0.01
    """This much is added to keep divisions finite. More is steadier, and fits dark parts more slowly."""
    min_sensitivity: float = 0.02
    """A voxel counts as sending at least this fraction of its light into the stack. Lower lets unseen voxels swing."""
    max_update_factor: int = 4
    """One iteration changes a voxel by at most this factor. Higher is faster, and may overshoot."""


@dataclass(frozen=True)
class ConeFitting:
    """These decide how far `ConeTrial` narrows the cone. All are empirical."""

    min_bin_px: int = 8
    """Bins are at least so wide. Wider ones are faster and less noisy, but blur the cone."""
    bins_across: int = 14
    """They are widened until about so many span the crop that is fitted."""
    min_bins_across: int = 6
    """A narrower stack shows too little of the cone, and keeps its PSF."""
    max_plane_pixels: int = 256**2
    """The crop has planes of this area. A larger one shows more of the cone, and takes longer."""
    first_transmission: float = 0.3
    """The first step only dims the rim of the pupil to this, as any real objective's coatings and apertures do."""
    transmission_step_factor: float = 0.5
    """Each further step dims it by this factor. Nearer to 1 is finer, and takes more trials."""
    na_step_factor: float = 0.97
    """Each further step also lowers the NA by this. The coarse light cannot tell a dim rim from none, so the two share
    the loss. Lower suits an iris that is closed, and otherwise sharpens too much."""
    max_steps: int = 4
    """A cone that is narrower still comes from a wrong voxel size or kind of microscope, which is warned of instead."""
    max_misfit_ratio: float = 0.85
    """A step must cut the misfit to this fraction. A narrower cone converges sooner, which in a small field gains it
    that much even if it is wrong. Higher narrows the cone further, and lets fields of one slide differ more."""
    best_over_clear_steps: float = 1.35
    """The best cone lies so many times as far as steps gain that much. The misfit is flat there, so its own minimum
    would differ from field to field. Lower leaves false layers, and higher leaves haze."""


@dataclass(frozen=True)
class AberrationFitting:
    """These decide when `ConeTrial` finds spherical aberration, and how finely. All are empirical."""

    probe_waves: float = 0.14
    """A PSF with this root mean square aberration is tried both ways up. More tells the two apart better, but fits
    slight aberration worse."""
    max_probe_depth_um: float = 100.0
    """An objective that has less even at this depth is taken to have none."""
    first_look_iterations: int = 20
    """Most stacks are found to be symmetric after so many. More notice slighter aberration, and slow every call."""
    max_misfit_ratio: float = 0.87
    """One way up must leave at most this fraction of the other's misfit. Higher also fits the specimen's own shape."""
    depth_factor: float = 1.4
    """The depth is then sought in steps of this factor. Nearer to 1 takes more trials."""
    max_steps: int = 6
    """It ends within so many steps of the probe's."""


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
    """The empty columns are averaged over so many planes, so that noise does not set their darkest level."""
    least_hazy_fraction: float = 0.2
    """The level comes from the darkest of the empty columns. More of them have less noise, and more haze."""
    min_inverted_gain: float = 0.05
    """No lower gain of the blur is inverted. Lower removes more haze, and amplifies errors of the PSF."""


BINNED_SOLVER = BinnedSolver()
CONE_FITTING = ConeFitting()
ABERRATION_FITTING = AberrationFitting()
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
        glow: float = 0.0,
        *,
        is_steady: bool = True,
        iterations: int = BINNED_SOLVER.iterations,
    ) -> Self:
        """Solve by Richardson-Lucy with momentum, for the binned `light` of a scene and an even `glow`.

        The light is NaN where it is unknown. Unless the lamp `is_steady`, each plane's gain is fitted too.
        """
        xp = namespace(light)
        binned_psf, seen = beside(_bin_psf(psf, size), light), ~xp.isnan(light)
        fourier = Fourier(
            tuple(fast_length(n + side // 2 + 4) for n, side in zip(light.shape, binned_psf.shape, strict=True))
        )
        transfer, frame = fourier.transfer(binned_psf), np.s_[0, : len(light), : light.shape[1], : light.shape[2]]
        light, padded = xp.nan_to_num(light), filled((1, *fourier.shape), 0, light)
        mean = np.float32(max(float(abs(light).mean()), 1e-20))

        def back_projected(image: Array) -> Array:
            padded[frame] = image
            return fourier.filter(padded, transfer, adjoint=True)

        weights = 1 / at_least(back_projected(seen), np.float32(BINNED_SOLVER.min_sensitivity))
        x = z = filled(padded.shape, float(mean), light)
        x[:, len(light) + BINNED_SOLVER.spare_planes : -BINNED_SOLVER.spare_planes] = 0
        lowest, gains, levels = (
            np.float32(BINNED_SOLVER.faint_over_mean_light) ** 2 * x,
            filled((len(light), 1, 1), 1, light),
            _levels(light, mean),
        )
        for count in range(iterations):
            predicted = at_least(fourier.filter(z, transfer)[frame] + np.float32(glow), 0) * seen
            if not is_steady:
                gains = levels / _levels(predicted, mean)
                predicted *= gains / gains.mean()
            new = _updated(
                z,
                back_projected(
                    (light - predicted) / (predicted + np.float32(BINNED_SOLVER.faint_over_mean_light) * mean)
                ),
                weights,
                lowest,
            )
            x, z = new, _extrapolated(new, x, count / (count + 3))
        return cls(size, binned_psf, x[0], light, predicted, gains.ravel())

    @property
    def misfit(self) -> float:
        """Return the fraction of the light that it leaves unexplained."""
        return float(np.linalg.norm(self.light - self.predicted) / (np.linalg.norm(self.light) + 1e-20))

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


@pointwise
def _updated(x: Array, error: Array, weights: Array, lowest: Array) -> Array:
    """Return x after one multiplicative Richardson-Lucy step of bounded size."""
    return namespace(x).maximum(
        x * (1 + error * weights).clip(1 / BINNED_SOLVER.max_update_factor, BINNED_SOLVER.max_update_factor), lowest
    )


@pointwise
def _extrapolated(new: Array, old: Array, momentum: float) -> Array:
    """Return the iterate moved on by momentum, to no less than half of its light."""
    return namespace(new).maximum(new + momentum * (new - old), new / 2)


def _levels(light: Array, mean: np.float32) -> Array:
    """Return the mean light of each plane, kept above 0."""
    return at_least(
        namespace(light).mean(light, axis=(1, 2), keepdims=True), np.float32(BINNED_SOLVER.faint_over_mean_light) * mean
    )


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


class ConeTrial:
    """It tries cones on the busiest part of a widefield stack."""

    def __init__(self, stack: np.ndarray, camera: Camera, settings: DeconvolutionSettings, channel: int) -> None:
        self._shape, self._settings, self._channel = stack.shape, settings, channel
        middle = np.nan_to_num(stack[len(stack) // 2], nan=camera.black)
        part = stack[:, *busiest_box(middle, CONE_FITTING.max_plane_pixels)]
        part = np.where(part >= (settings.saturation or np.inf), np.float32(np.nan), part)
        self._size = max(CONE_FITTING.min_bin_px, min(part.shape[1:]) // CONE_FITTING.bins_across)
        self._light = binned(part, (1, self._size, self._size)) - np.float32(camera.black)

    def misfit(self, psf: np.ndarray, iterations: int = BINNED_SOLVER.iterations) -> float:
        """Return the fraction of the light that no scene explains through this PSF."""
        return BinnedSolution.solve(self._light, self._size, psf, is_steady=False, iterations=iterations).misfit

    def _psf(self, **fitted: float) -> np.ndarray:
        return make_psf(self._settings.model_copy(update=fitted), self._shape, None, self._channel).values

    def _aberrating_depth(self) -> float:
        """Return the depth whose spherical aberration explains the stack best, or 0 if there is none.

        Aberration alone makes the cone above a point unlike that below it. The depth's sign says which is which.
        """
        rules = ABERRATION_FITTING
        deep = microscope_of(self._settings.model_copy(update={"effective_depth": 1.0}), self._channel)
        probe = rules.probe_waves * deep.emission / deep.objective.aberration_per_micron()
        if probe > rules.max_probe_depth_um:
            return 0.0

        def over_inverted(psf: np.ndarray, iterations: int) -> float:
            upright, inverted = map_parallel(partial(self.misfit, iterations=iterations), (psf, psf[::-1]))
            return (upright + 1e-20) / (inverted + 1e-20)

        ratio = over_inverted(self._psf(effective_depth=probe), rules.first_look_iterations)
        if min(ratio, 1 / ratio) > rules.max_misfit_ratio:
            return 0.0
        # Through too wide a cone, a specimen that is flat on one side looks aberrated too. Through a dimmed one not.
        probe = probe if ratio < 1 else -probe
        dimmed = self._psf(effective_depth=probe, **self._narrowed(1))
        if over_inverted(dimmed, BINNED_SOLVER.iterations) > rules.max_misfit_ratio:
            return 0.0
        misfit = cache(lambda depth: self.misfit(self._psf(effective_depth=depth)))
        depth = rounded(line_search(misfit, probe, rules.depth_factor, rules.max_steps))
        return depth if misfit(depth) < misfit(0.0) else 0.0

    def _narrowed(self, steps: float) -> dict[str, float]:
        """Return the settings of a cone that is narrower by so many steps."""
        assert self._settings.na
        further = max(steps - 1, 0)
        transmission = CONE_FITTING.first_transmission ** min(steps, 1) * CONE_FITTING.transmission_step_factor**further
        na = self._settings.na * CONE_FITTING.na_step_factor**further
        return {
            "rim_transmission": rounded(transmission),
            "effective_na": rounded(na) if further else self._settings.na,
        }

    def fit(self) -> tuple[dict[str, float], float]:
        """Return the settings of the cone that explains the stack best, and about its misfit.

        The steepest rays that an objective's NA stands for are largely lost in the specimen and at the coverslip.
        Through a cone that is too wide, or that lacks the specimen's aberration, the light above and below the specimen
        can only come from false layers there. The aberration is fitted first, unless the settings give it.
        """
        is_open = not (self._settings.sample_index or self._settings.depth)

        def cone(depth: float, steps: float) -> dict[str, float]:
            return self._narrowed(steps) | ({"effective_depth": depth} if is_open else {})

        misfit = cache(lambda depth, steps: self.misfit(self._psf(**cone(depth, steps))))
        if min(self._light.shape[1:]) < CONE_FITTING.min_bins_across:
            return cone(0.0, 0), misfit(0.0, 0)
        # Each trial is too small to keep two cores busy, so those that most stacks need are made together.
        trials: list[Callable[[], float]] = [self._aberrating_depth if is_open else lambda: 0.0]
        trials += [partial(misfit, 0.0, steps) for steps in range(3)]
        depth = map_parallel(lambda trial: trial(), trials)[0]

        def gain(step: int) -> float:
            """Return a number that is positive if this step is worth taking."""
            return CONE_FITTING.max_misfit_ratio - misfit(depth, step + 1) / (misfit(depth, step) + 1e-20)

        if last := next((step for step in range(CONE_FITTING.max_steps + 1) if gain(step) <= 0), None):
            steps = last - 0.5 + gain(last - 1) / (gain(last - 1) - gain(last))
            return cone(depth, CONE_FITTING.best_over_clear_steps * steps), misfit(depth, last)
        return cone(depth, 0), misfit(depth, 0)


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
    smooth = ndimage.uniform_filter1d(levels[:, is_empty], BACKGROUND.averaged_planes, axis=0)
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
