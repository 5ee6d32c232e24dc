"""The fit of a widefield PSF to the cone of out-of-focus light that the stack itself shows.

No objective is as its label says. Its steepest rays are partly lost, the specimen adds spherical aberration, and a tilt
or a place off the axis adds coma. Through a cone that lacks these, the light above and below the specimen can only come
from false layers there, or from negative light. No scene has negative light, so a misfit is left, and the cone that
leaves least is taken. Each trial is a `BinnedSolution`, which is cheap.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import optimize

from ...core.settings import rounded
from ...measuring.excerpt import busiest_box
from ...numerics.binning import binned
from ...numerics.parallel import map_parallel
from ...numerics.peaks import line_search
from .camera import Camera
from .optics import FluorescenceMicroscope, binned_optical_psf
from .psf import microscope_in_middle
from .psf_fitting import Fitted
from .settings import DeconvolutionSettings
from .widefield import BinnedSolution

_CHOICES: tuple[list[int], ...] = ([], [0, 1], [2, 3], [0, 1, 2, 3])
"""The faults of a pupil are four numbers, all 0 in a perfect one: the logarithms of the share of the NA that is left
and of the rim's transmission, and the coma along y and x in waves. A fit takes neither pair, one, or both."""


@dataclass(frozen=True)
class ConeSampling:
    """These decide how much of the stack `ConeTrial` uses, and how finely. All are empirical."""

    max_plane_pixels: int = 256**2
    """The crop has planes of this area. A larger one shows more of the cone, and takes longer."""
    min_bin_px: int = 8
    """Bins are at least so wide. Wider ones are faster and less noisy, but blur the cone."""
    bins_across: int = 14
    """They are widened until about so many span the crop."""
    min_bins_across: int = 6
    """A narrower stack shows too little of the cone, and keeps its PSF."""
    max_bin_height_over_width: float = 0.6
    min_bins_deep: int = 14
    """Planes are binned too, up to that height, as long as so many are left. That only saves time."""


@dataclass(frozen=True)
class PupilFitting:
    """These steer the Gauss-Newton fit of the pupil's four faults. All are empirical."""

    probes: tuple[float, ...] = (-0.05, -0.5, -0.05, -0.05)
    """Each one's slope is measured over this step, which is about half of its usual size."""
    lowest: tuple[float, ...] = (math.log(0.8), math.log(0.03), -0.25, -0.25)
    highest: tuple[float, ...] = (0.0, 0.0, 0.25, 0.25)
    """Beyond these, a cone comes from a wrong voxel size or kind of microscope, which is warned of instead."""
    shrinkage: float = 0.05
    """A fault of a probe's size counts as this fraction of the misfit. Higher keeps a cone that the stack hardly shows
    nearer to the objective's own, and finds less of a real fault."""
    min_gain: float = 1.03
    """Each pair of faults must cut the misfit by this factor. Lower also fits the specimen's own shape."""
    settled_gain: float = 1.1
    """The fit ends with the round that gains less than this factor."""
    max_rounds: int = 4
    """It ends after so many in any case."""


@dataclass(frozen=True)
class AberrationFitting:
    """These decide when `ConeTrial` finds spherical aberration, and how finely. All are empirical."""

    probe_waves: float = 0.14
    """A PSF with this root mean square aberration is tried both ways up. More tells the two apart better, but fits
    slight aberration worse."""
    max_probe_depth_um: float = 100.0
    """An objective that has less even at this depth is taken to have none."""
    max_misfit_ratio: float = 0.87
    """One way up must leave at most this fraction of the other's misfit. Higher also fits the specimen's own shape."""
    dimmed_rim: float = 0.3
    """So it must with the rim's transmission lowered to this. Lower also hides real aberration."""
    depth_factor: float = 1.4
    """The depth is then sought in steps of this factor. Nearer to 1 takes more trials."""
    max_steps: int = 6
    """It ends within so many steps of the probe's."""


CONE_SAMPLING = ConeSampling()
PUPIL_FITTING = PupilFitting()
ABERRATION_FITTING = AberrationFitting()


class ConeTrial:
    """It tries cones on the busiest part of a widefield stack."""

    def __init__(self, stack: np.ndarray, camera: Camera, settings: DeconvolutionSettings, channel: int) -> None:
        assert settings.pixel_size
        assert settings.z_step
        rules, middle = CONE_SAMPLING, np.nan_to_num(stack[len(stack) // 2], nan=camera.black)
        part = stack[:, *busiest_box(middle, rules.max_plane_pixels)]
        part = np.where(part >= (settings.saturation or np.inf), np.float32(np.nan), part)
        width = max(rules.min_bin_px, min(part.shape[1:]) // rules.bins_across)
        tallest = int(rules.max_bin_height_over_width * width * settings.pixel_size / settings.z_step)
        height = max(min(tallest, len(stack) // rules.min_bins_deep), 1)
        self._light = binned(part[: len(part) // height * height], (height, width, width)) - np.float32(camera.black)
        self._psf_of = partial(
            binned_optical_psf,
            pixel_size=settings.pixel_size,
            z_step=height * settings.z_step,
            size=width,
            shape=self._light.shape,
        )
        self._settings, self._channel, self._planes = settings, channel, len(stack)
        self._residuals: dict[FluorescenceMicroscope, np.ndarray] = {}

    def _microscope(self, fitted: Fitted) -> FluorescenceMicroscope:
        return microscope_in_middle(self._settings.model_copy(update=fitted), self._channel, self._planes)

    def _residual(self, fitted: Fitted) -> np.ndarray:
        if (microscope := self._microscope(fitted)) not in self._residuals:
            solution = BinnedSolution.solve(self._light, 1, self._psf_of(microscope), is_steady=False)
            self._residuals[microscope] = solution.relative_residual
        return self._residuals[microscope]

    def misfit(self, fitted: Fitted) -> float:
        """Return the fraction of the light that no scene explains, with these settings added."""
        return float(np.linalg.norm(self._residual(fitted)))

    def fit(self) -> Fitted:
        """Return the settings of the cone that explains the stack best.

        Spherical aberration comes first, unless the settings give it, because a narrower cone can pass for it.
        """
        is_wide = min(self._light.shape[1:]) >= CONE_SAMPLING.min_bins_across
        is_given = self._settings.sample_index or self._settings.depth
        depth = {} if is_given else {"effective_depth": self._aberrating_depth() if is_wide else 0.0}
        # A specimen of low index cuts the cone by itself.
        aperture, nominal = self._microscope(depth).objective.aperture, self._settings.na or 0

        def cone(faults: np.ndarray) -> Fitted:
            log_na, log_rim, coma_y, coma_x = faults.tolist()
            return depth | {
                "effective_na": rounded(aperture * math.exp(log_na)) if log_na else nominal,
                "rim_transmission": rounded(math.exp(log_rim)),
                "coma_y": round(coma_y, 3),
                "coma_x": round(coma_x, 3),
            }

        return cone(_fit_pupil(lambda faults: self._residual(cone(faults))) if is_wide else np.zeros(4))

    def _aberrating_depth(self) -> float:
        """Return the depth whose spherical aberration explains the stack best, or 0 if there is none.

        Aberration alone makes the cone above a point unlike that below it. The depth's sign says which is which.
        """
        rules, deep = ABERRATION_FITTING, self._microscope({"effective_depth": 1.0})
        probe = rules.probe_waves * deep.emission / deep.objective.aberration_per_micron()
        if probe > rules.max_probe_depth_um:
            return 0.0

        def misfit(depth: float, rim: float = 1.0) -> float:
            return self.misfit({"effective_depth": depth, "rim_transmission": rim}) + 1e-20

        def over_inverted(depth: float, rim: float) -> float:
            upright, inverted = map_parallel(partial(misfit, rim=rim), (depth, -depth))
            return upright / inverted

        probe = probe if over_inverted(probe, 1.0) < 1 else -probe
        # Through too wide a cone, a specimen that is flat on one side looks aberrated too. Through a dimmed one not.
        if any(over_inverted(probe, rim) > rules.max_misfit_ratio for rim in (1.0, rules.dimmed_rim)):
            return 0.0
        depth = rounded(line_search(misfit, probe, rules.depth_factor, rules.max_steps))
        return depth if misfit(depth) < misfit(0.0) else 0.0


def _fit_pupil(residual_of: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Return the faults that leave the least residual, by the Gauss-Newton method."""
    rules, faults = PUPIL_FITTING, np.zeros(4)
    for _ in range(rules.max_rounds):
        residual, *probed = map_parallel(residual_of, [faults, *(faults + np.diag(rules.probes))])
        better = _best_faults(faults, residual, (np.array(probed) - residual).T / np.array(rules.probes))
        gain = np.linalg.norm(residual) / (np.linalg.norm(residual_of(better)) + 1e-20)
        if gain > 1:
            faults = better
        if gain < rules.settled_gain:
            break
    return faults


def _best_faults(faults: np.ndarray, residual: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Return the faults that are best if the `residual` changes with these `slopes`. Pairs that do not pay are 0."""
    rules, target = PUPIL_FITTING, slopes @ faults - residual
    system = np.vstack([slopes, np.diag(rules.shrinkage * np.linalg.norm(residual) / np.array(rules.probes))])
    bounds = np.array([rules.lowest, rules.highest])
    fits = np.zeros((len(_CHOICES), 4))
    for fit, free in zip(fits[1:], _CHOICES[1:], strict=True):
        fit[free] = optimize.lsq_linear(system[:, free], np.pad(target, (0, 4)), bounds[:, free], "bvls").x
    pairs = np.array([len(free) // 2 for free in _CHOICES])
    return fits[np.argmin(np.linalg.norm(fits @ slopes.T - target, axis=1) * rules.min_gain**pairs)]
