"""A trial is a short refinement of the busiest part of a stack. It judges optics where the linear model cannot."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...measuring.excerpt import busiest_window
from ...numerics.diagonal_tv import steepness
from ...numerics.transforms import Basis
from .fitting import OpticsFit, evenly_spread_planes
from .likelihood import RingSample
from .linear import local_weights, tv_weight
from .optics import RadialLookup
from .problem import PhaseModel, StackSpectra
from .propagation import AngularSpectrumModel
from .refinement import ReducedStack, refine, specimen_of
from .strength import linear_range


@dataclass(frozen=True)
class PhaseTrialParameters:
    """Sets the size of a trial refinement, and what it must gain. All values are empirical.

    A larger or longer trial predicts the full refinement better, and delays the first result.
    """

    max_planes: int = 7
    """A trial uses at most this many planes."""
    window_px: int = 64
    """It uses a square of this side on the reduced grid."""
    thick_window_px: int = 112
    """That square has this side for a thick specimen, whose rays cross the whole of it."""
    rounds: tuple[int, ...] = (8, 4, 4, 4, 4, 4)
    """It measures the misfit after each of these rounds of `refine`."""
    min_gain_per_round: float = 0.1
    """A smaller change of the misfit counts as none, so a round that gains less is the last, and optics that fit
    this well are not refined. Lower makes trials longer, and lets chance differences decide."""
    min_refinement_gain: float = 1.0
    """Refinement is worth its time if it lowers the misfit by this much, which leaves about a third of the residual.
    Lower refines more stacks, for less benefit."""
    min_share_removed: float = 0.75
    """Where the misfit is small already, it is enough to remove this share of it, with the same trade-off."""
    max_contrast_factor: float = 40
    """A camera's offset may have lowered the contrast by up to this factor."""
    contrast_step_factor: float = 1.4
    """The factors that are tried first are so far apart. Larger is faster, and may step over the right one."""
    contrast_corrections: int = 2
    """For each factor that is tried, the linear estimate is corrected so often. Fewer overstate the factor."""
    max_cycles_per_sample: float = 0.45
    """The misfit is measured up to this frequency. Higher counts more detail, and more of the reduced grid's
    aliasing."""


TRIAL = PhaseTrialParameters()


@dataclass(frozen=True)
class TrialMisfits:
    """Holds log(residual power / camera noise), averaged over the informative bands, before and after refinement."""

    linear: float
    refined: float

    @property
    def least(self) -> float:
        return min(self.linear, self.refined)

    def improves_on(self, other: "TrialMisfits") -> bool:
        """Return whether this trial fits clearly better than the `other`, or as well as any can."""
        return self.least < max(other.least - TRIAL.min_gain_per_round, TRIAL.min_gain_per_round)

    @property
    def has_gained(self) -> bool:
        """Return whether refinement fits better than the linear model by more than chance."""
        return self.linear - self.refined > TRIAL.min_gain_per_round

    @property
    def favours_refinement(self) -> bool:
        """Return whether refinement gains enough. Where little is left, it need only remove nearly all of that."""
        return self.linear - self.refined > min(
            TRIAL.min_refinement_gain, max(TRIAL.min_share_removed * self.linear, 3 * TRIAL.min_gain_per_round)
        )


class PhaseTrial:
    """Refines the busiest small part of a stack for a few iterations, with any optics that are proposed.

    The specimen `is_thick` if it is a lens, or more than a turn high under the optics of the first `fit`.
    """

    def __init__(self, spectra: StackSpectra, fit: OpticsFit) -> None:
        reduced, planes = ReducedStack(spectra), evenly_spread_planes(spectra.planes.z, TRIAL.max_planes)
        self._evidence, self._fine = spectra.evidence.of_planes(planes), spectra.lookup
        self._spectra, self._lookup = reduced.spectra[planes], reduced.lookup
        images, density = reduced.images, reduced.lookup.density
        activity = images.values[planes].var(0) * images.measured
        self._window = busiest_window(activity, (TRIAL.thick_window_px,) * 2, core=0.5)
        self.is_thick = spectra.evidence.is_lens or bool(
            np.ptp(self._linear_estimate(PhaseModel.of(self._evidence, fit))[0][self._window]) > 2 * np.pi
        )
        if not self.is_thick:
            self._window = busiest_window(activity, (TRIAL.window_px,) * 2, core=0.5)
        self._images = images.part(planes, self._window)
        self._basis = Basis(self._images.light.shape, periodic=False)
        self._bands = RingSample(RadialLookup(self._basis, density), TRIAL.max_cycles_per_sample * min(density))
        # The window's edges say little about either model.
        self._taper = np.outer(*(np.minimum(2 * np.hanning(size + 2)[1:-1], 1) for size in self._basis.shape))
        self._taper = (self._taper * self._images.measured).astype(np.float32)

    def misfits(self, fit: OpticsFit) -> Iterator[float]:
        """Yield the misfit of the linear model with these optics, and that after each round while they still gain."""
        model = PhaseModel.of(self._evidence, fit)
        yield (linear := self._linear_misfit(model))
        if linear < TRIAL.min_gain_per_round:
            return
        optics, before = AngularSpectrumModel(self._images, model.defocus, fit.microscope), math.inf
        for iterate in refine(optics, model.powers, *self._start(model), TRIAL.rounds):
            if iterate.ends_round:
                yield (misfit := self._misfit(optics.residuals(iterate.tilted)[(slice(None), *optics.frame)]))
                if not TRIAL.min_gain_per_round < misfit < before - TRIAL.min_gain_per_round:
                    return
                before = misfit

    def _linear_misfit(self, model: PhaseModel) -> float:
        spectra, lookup = self._spectra, self._lookup
        residuals = lookup.basis.inverse(model.residuals(model.pilot_of(spectra, lookup), spectra, lookup))
        return self._misfit(residuals[(slice(None), *self._window)])

    def _linear_estimate(self, model: PhaseModel) -> np.ndarray:
        """Return the Wiener estimates of the phase and the absorption, over the whole field."""
        spectra, lookup = self._spectra, self._lookup
        pilot = model.pilot_of(spectra, lookup)
        return lookup.basis.inverse(np.stack([pilot, model.absorption(pilot, spectra, lookup)]))

    def _start(self, model: PhaseModel) -> tuple[np.ndarray, np.ndarray]:
        """Return the weights of the total variation in the window, and the specimen that a refinement starts from."""
        if self.is_thick:
            model = model.within(linear_range(self._evidence, model), self._evidence)
        specimen, periodic = specimen_of(*self._linear_estimate(model)), self._lookup.basis.periodic
        slope = max(float(steepness(specimen[0], periodic).mean()), 1e-9)
        weight = tv_weight(model.term, model.powers, self._fine, slope * min(self._lookup.density), adaptive=True)
        weights = np.float32(max(weight, 1e-20)) * local_weights(specimen[0], slope, periodic)[self._window]
        return weights, specimen[(slice(None), *self._window)].copy()

    def contrast_factor(self, fit: OpticsFit) -> tuple[float, float]:
        """Return the factor on the contrast with which full propagation fits best, and its gain in misfit over 1.

        A camera's offset scales all contrast down alike. But the part that is quadratic in the phase should fall with
        the square of the rest, so it shows the true scale of any specimen that is not weak.
        """
        from scipy import optimize  # slow to import

        model, basis = PhaseModel.of(self._evidence, fit), self._basis
        own, contrast = RadialLookup(basis, self._lookup.density), self._images.values - self._images.light
        linear = self._linear_estimate(model)[(slice(None), *self._window)]
        optics = AngularSpectrumModel(self._images, model.defocus, fit.microscope)

        def misfit(log_factor: float) -> float:
            factor = np.float32(math.exp(log_factor))
            specimen = factor * linear
            # The linear estimate of a strong specimen is too low, which would pass for an offset, so it is corrected.
            for _ in range(1 + TRIAL.contrast_corrections):
                predicted = optics.residuals(optics.continued(specimen_of(*specimen)))
                left = basis.forward((predicted[(slice(None), *optics.frame)] - (factor - 1) * contrast) * self._taper)
                excess = model.pilot_of(left, own)
                specimen[0] -= basis.inverse(excess)
            # Whatever a weak specimen could add says nothing of the scale.
            left = model.residuals(excess, left, own)
            return float(np.mean(np.log(self._bands.band_powers(left - left.mean(0)) / factor**2 + 1e-30)))

        # Far too large a factor scrambles the phase, and has minima of its own, so the search climbs from 1.
        step, misfits = math.log(TRIAL.contrast_step_factor), [misfit(0)]
        for index in range(1, math.ceil(math.log(TRIAL.max_contrast_factor) / step)):
            misfits.append(misfit(index * step))
            if misfits[-1] > min(misfits) + TRIAL.min_gain_per_round:
                break
        if not (nearest := step * int(np.argmin(misfits))):
            return 1.0, 0.0
        best = optimize.minimize_scalar(misfit, bounds=(nearest - step, nearest + step), options={"xatol": 0.05})
        return math.exp(best.x), misfits[0] - best.fun

    def _misfit(self, residuals: np.ndarray) -> float:
        """Return the mean logarithm of the residuals' power over the noise's, without what all planes share."""
        changing = (residuals - residuals.mean(0)) * self._taper
        white = self._evidence.white * math.prod(self._images.density) * max(float(np.mean(self._taper**2)), 1e-6)
        excess = np.maximum(self._bands.band_powers(self._basis.forward(changing)) / white, 1)
        return float(np.average(np.log(excess), weights=np.sqrt(self._bands.band_counts)))
