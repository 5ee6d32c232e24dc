"""The fit of a widefield PSF to the cone of out-of-focus light that the stack itself shows.

No objective is as its label says. Its steepest rays are partly lost, the specimen adds spherical aberration, and a tilt
or a place off the axis adds coma. Through a cone that lacks these, the light above and below the specimen can only come
from false layers there, or from negative light. A trial allows neither, so a misfit is left, and the cone that leaves
least is taken. Each trial is a `BinnedSolution`, which is cheap.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy import optimize

from ...core.messages import Remark
from ...core.settings import rounded
from ...measuring.excerpt import busiest_box
from ...numerics.binning import binned, smoothed
from ...numerics.parallel import map_parallel
from ...numerics.smoothing import gaussian_taps
from . import messages
from .camera import Camera, noise_variance
from .focus import FocusedDetail
from .optics import FluorescenceMicroscope, binned_optical_psf
from .psf import microscope_in_middle
from .psf_fitting import Fitted
from .settings import DeconvolutionSettings
from .widefield import BinnedSolution

_Solver = Callable[[FluorescenceMicroscope], BinnedSolution]
_SPHERICAL = 4
"""The faults of a pupil are five numbers, all 0 in a perfect one: the logarithms of the share of the NA that is left
and of the rim's transmission, the coma along y and x in waves, and at this place the spherical aberration in waves."""


@dataclass(frozen=True)
class ConeSampling:
    """These decide how much of the stack `ConeTrial` uses, and how finely. All are empirical."""

    bins_in_cone: float = 8.0
    """So many bins span the radius of the cone at the stack's ends. Fewer are faster and less noisy, but blur it."""
    bin_px: tuple[int, int] = (4, 18)
    """This bounds their side."""
    small_field_bin_px: int = 8
    """In a small field they are narrowed as far as this, so that enough of them span it."""
    bins_across: int = 15
    """The crop is so many bins wide. A larger one shows more of the specimen, and takes longer."""
    max_bin_height_over_width: float = 0.8
    min_bins_deep: int = 13
    """Planes are binned too, up to that height, as long as so many are left. That only saves time."""
    iterations: int = 30
    """Each trial has so many. Fewer are faster, and favour a narrow cone."""


@dataclass(frozen=True)
class PupilFitting:
    """These steer the Gauss-Newton fit of the pupil's five faults. All are empirical.

    The error is the square of the misfit, less the noise's.
    """

    probes: tuple[float, ...] = (-0.05, -0.5, -0.05, -0.05, 0.12)
    """Each one's slope is measured over this step, which is about half of its usual size."""
    least_probes: float = 0.3
    """A fault of fewer such steps is taken to be 0."""
    min_coma_waves: float = 0.025
    """Less coma than this hardly changes the result, and is left out because a PSF with it takes longer to make."""
    lowest: tuple[float, ...] = (math.log(0.8), math.log(0.03), -0.25, -0.25, -0.6)
    highest: tuple[float, ...] = (0.0, 0.0, 0.25, 0.25, 0.6)
    """Beyond these, a cone comes from a wrong voxel size or kind of microscope, which is warned of instead."""
    unlikely: tuple[float, ...] = (0.2, 2.0, 1.0, 1.0, 10.0)
    """A fault of this size costs as much as the whole error. Lower keeps a cone that the stack hardly shows nearer to
    the objective's own, and finds less of a real fault."""
    max_depth_um_per_wave: float = 700.0
    """An objective that needs more depth for a wave of spherical aberration is taken to have none."""
    min_error_share: float = 0.16
    """The error counts as this fraction of the squared misfit at least. Lower fits the noise of a dim stack."""
    sigma_bins: float = 1.0
    """The residual is smoothed sideways by this. Less lets in what lies within a bin, which no cone explains."""
    first_gain_columns: float = 36.0
    """The first round must promise as much of the error as so many columns of bins hold, which in a small field is
    most of it. Fewer also fit the specimen's own shape."""
    later_gain: float = 0.05
    """A later one must promise this fraction of it. Lower takes more rounds."""
    settled_probes: tuple[float, ...] = (0.5, 0.8, 0.6, 0.6, 0.5)
    """The fit also ends with a round that moves no fault by so many steps."""
    max_rounds: int = 5
    """It ends after so many in any case."""
    max_misfit_over_free: float = 1.5
    """If the fit leaves so many times the misfit of the objective's own cone with light in every plane, it is made
    again with light in every plane. Higher takes a smooth part of the specimen for a fault."""


CONE_SAMPLING = ConeSampling()
PUPIL_FITTING = PupilFitting()


class ConeTrial:
    """It tries cones on the busiest part of a widefield stack."""

    def __init__(self, stack: np.ndarray, camera: Camera, settings: DeconvolutionSettings, channel: int) -> None:
        assert settings.pixel_size
        assert settings.z_step
        self._settings, self._channel, self._planes = settings, channel, len(stack)
        rules, middle = CONE_SAMPLING, np.nan_to_num(stack[len(stack) // 2], nan=camera.black)
        reach = self._microscope({}).extent(len(stack) * settings.z_step / 2)[1] / settings.pixel_size
        widest = min(reach / rules.bins_in_cone, max(min(middle.shape) / rules.bins_across, rules.small_field_bin_px))
        width = int(np.clip(widest, *rules.bin_px))
        part = stack[:, *busiest_box(middle, (rules.bins_across * width) ** 2)]
        part = np.where(part >= (settings.saturation or np.inf), np.float32(np.nan), part)
        tallest = int(rules.max_bin_height_over_width * width * settings.pixel_size / settings.z_step)
        height = max(min(tallest, len(stack) // rules.min_bins_deep), 1)
        part = part[: len(part) // height * height]
        levels = binned(part, (height, width, width))
        self._light = levels - np.float32(camera.black)
        variance = camera.level**2 * noise_variance(camera.scaled(levels), camera.snr) / (height * width**2)
        self._noise = float(np.nansum(variance) / (np.nansum(self._light**2) + 1e-20))
        psf_width = self._microscope({}).lateral_width / settings.pixel_size
        self._layers = FocusedDetail.of(camera.scaled(part), camera.snr, psf_width, height).by_plane()
        self._psf_of = partial(
            binned_optical_psf, pixel_size=settings.pixel_size, z_step=height * settings.z_step, size=width
        )
        self._from_layers = self._solver(self._layers, self._layers)

    def _microscope(self, fitted: Fitted) -> FluorescenceMicroscope:
        return microscope_in_middle(self._settings.model_copy(update=fitted), self._channel, self._planes)

    def _solver(self, layers: np.ndarray, start: np.ndarray) -> _Solver:
        """Return a solver for a scene within these `layers`, from this `start`. It solves once for each microscope."""
        filled = np.flatnonzero(layers)
        farthest = int(max(filled[-1], len(layers) - 1 - filled[0]))  # no light travels more planes than this
        psf_of = partial(self._psf_of, shape=(farthest + 1, *self._light.shape[1:]))
        solve = partial(BinnedSolution.solve, iterations=CONE_SAMPLING.iterations, start=start, is_steady=False)
        return cache(lambda microscope: solve(self._light, 1, psf_of(microscope)))

    def misfit(self, fitted: Fitted) -> float:
        """Return the fraction of the light that the specimen's layers cannot explain, with these settings added."""
        return float(np.linalg.norm(self._from_layers(self._microscope(fitted)).relative_residual))

    def fit(self) -> tuple[Fitted, tuple[Remark, ...]]:
        """Return the settings of the cone that explains the stack best, and a warning if none within bounds does.

        Spherical aberration is given as the depth that would make it, unless the settings have a depth of their own.
        """
        deep, nominal = self._microscope({"effective_depth": 1.0}), self._settings.na or 0
        depth_per_wave = deep.emission / (deep.objective.aberration_per_micron() + 1e-20)
        depth_per_wave *= depth_per_wave < PUPIL_FITTING.max_depth_um_per_wave
        is_given = self._settings.sample_index or self._settings.depth

        def cone(faults: np.ndarray) -> Fitted:
            log_na, log_rim, coma_y, coma_x, spherical = faults.tolist()
            depth = {} if is_given else {"effective_depth": rounded(spherical * depth_per_wave) or 0.0}
            aperture = self._microscope(depth).objective.aperture  # a specimen of low index cuts the cone by itself
            return depth | {
                "effective_na": rounded(aperture * math.exp(log_na)) if log_na else nominal,
                "rim_transmission": rounded(math.exp(log_rim)),
                "coma_y": round(coma_y, 3) or 0.0,
                "coma_x": round(coma_x, 3) or 0.0,
            }

        def microscope_of(faults: np.ndarray) -> FluorescenceMicroscope:
            return self._microscope(cone(faults))

        faults, solution = self._fit_pupil(microscope_of, self._layers, self._from_layers)
        if faults.any() and not self._layers.all():
            # A smooth part of the specimen, such as the top of a shell, has light where no detail is in focus.
            anywhere = np.ones(len(self._layers))
            solve = self._solver(anywhere, anywhere)
            within, free = (np.linalg.norm(_coarse_residual(each)) for each in (solution, solve(self._microscope({}))))
            if within > PUPIL_FITTING.max_misfit_over_free * free:
                faults, _ = self._fit_pupil(microscope_of, anywhere, solve)
        faults[2:4] *= math.hypot(*faults[2:4]) > PUPIL_FITTING.min_coma_waves
        is_at_bound = np.isclose(np.abs(faults), np.abs(PUPIL_FITTING.lowest)).any()
        return cone(faults), (messages.UNLIKELY_CONE(),) if is_at_bound else ()

    def _fit_pupil(
        self, microscope_of: Callable[[np.ndarray], FluorescenceMicroscope], layers: np.ndarray, solve: _Solver
    ) -> tuple[np.ndarray, BinnedSolution]:
        """Return the faults that leave the least residual with light only in these `layers`, and their solution.

        A few iterations favour a narrow cone, whose scene is smoother. So each round goes on from the last one's scene.
        """
        rules, faults = PUPIL_FITTING, np.zeros(5)
        noise = self._noise * float(np.sum(gaussian_taps(rules.sigma_bins) ** 2)) ** 2
        min_gain = rules.first_gain_columns / self._light[0].size

        def residual_of(faults: np.ndarray) -> np.ndarray:
            return _coarse_residual(solve(microscope_of(faults)))

        for _ in range(rules.max_rounds):
            if (better := _better_faults(faults, residual_of, noise, min_gain)) is None:
                break
            moved, faults = np.abs((better - faults) / rules.probes), better
            if all(moved < rules.settled_probes):
                break
            solve, min_gain = self._solver(layers, solve(microscope_of(faults)).scene), rules.later_gain
        return faults, solve(microscope_of(faults))


def _coarse_residual(solution: BinnedSolution) -> np.ndarray:
    return smoothed(solution.relative_residual, (0, PUPIL_FITTING.sigma_bins, PUPIL_FITTING.sigma_bins)).ravel()


def _better_faults(
    faults: np.ndarray, residual_of: Callable[[np.ndarray], np.ndarray], noise: float, min_gain: float
) -> np.ndarray | None:
    """Return the `faults` after one step of the Gauss-Newton method, or None if that cannot gain enough of the error.

    The squares of the residual's `noise` add up to so much.
    """
    rules = PUPIL_FITTING

    def cost(faults: np.ndarray) -> float:
        return float(np.sum(residual_of(faults) ** 2))

    # Spherical aberration of either sign spreads the light, so its slope is measured to the side where it lies.
    steps = np.diag(rules.probes)
    sides = np.outer(np.sign(faults[_SPHERICAL]) or (1, -1), steps[_SPHERICAL])
    residual, *_ = map_parallel(residual_of, [faults, *(faults + steps[:_SPHERICAL]), *(faults + sides)])
    steps[_SPHERICAL] = min(sides, key=lambda side: cost(faults + side))
    slopes = np.transpose([(residual_of(faults + step) - residual) / step.sum() for step in steps])
    error = max(cost(faults) - noise, rules.min_error_share * cost(faults), 1e-20)
    best, enough = _best_faults(faults, residual, slopes, error), cost(faults) - min_gain * error
    if np.sum((residual + slopes @ (best - faults)) ** 2) > enough:
        return None
    # The step in spherical aberration falls short, as that is far from linear. And a probe itself may do better.
    further = best + (best - faults) * np.eye(len(faults))[_SPHERICAL]
    tries = np.unique(np.clip([best, further, *(faults + steps)], rules.lowest, rules.highest), axis=0)
    best = tries[np.argmin(map_parallel(cost, list(tries)))]
    return best if cost(best) < (cost(faults) + enough) / 2 else None  # half of the gain must come true


def _best_faults(faults: np.ndarray, residual: np.ndarray, slopes: np.ndarray, error: float) -> np.ndarray:
    """Return the faults that are best if the `residual` changes with these `slopes`. Slight ones are 0."""
    rules = PUPIL_FITTING
    system = np.vstack([slopes, np.diag(math.sqrt(error) / np.array(rules.unlikely))])
    target = np.pad(slopes @ faults - residual, (0, len(faults)))
    best = optimize.lsq_linear(system, target, (rules.lowest, rules.highest), "bvls").x
    is_kept = np.abs(best / rules.probes) > rules.least_probes
    # Any depth at all puts the specimen in another medium, which cuts the cone. To drop it again would widen that.
    is_kept[_SPHERICAL] |= bool(faults[_SPHERICAL])
    return np.where(is_kept, best, 0)
