"""The solver takes one frame from its Wiener estimate, through total variation, to the refined phase."""

from collections import deque
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import count

import numpy as np

from ...core.messages import Remark
from ...core.method import Step
from ...measuring.residual import check_alternation, check_residual
from ...numerics.arrays import Array, copy_of, filled, namespace, to_numpy
from ...numerics.binning import nearest_samples
from ...numerics.diagonal_tv import diagonal_tv, steepness
from ...numerics.reductions import dot, median, relative_change
from ...numerics.transforms import resample
from .background import absorbed_fraction, level
from .checks import LIMITS, RefinedFit, check_frame
from .fitting import OpticsFit
from .linear import local_weights
from .problem import PhaseModel, StackSpectra
from .propagation import AngularSpectrumModel
from .refinement import ReducedStack, refine, specimen_of
from .strength import height_gain

_NM_PER_MICRON = 1e3
"""The optical path is given in nm, and the wavelength in µm."""


@dataclass(frozen=True)
class PhaseIteration:
    """Sets how fast the stages converge and when they end. All values are empirical.

    Ending a stage sooner saves time, and leaves it further from its minimum.
    """

    admm_penalty: float = 3
    """ADMM's penalty ρ is this many median weights per mean slope. It changes the speed and not the minimum: higher is
    slow to fit the data, and lower to flatten the background."""
    stage_tolerance: float = 2e-3
    """A stage before the last ends at this relative change."""
    stage_iteration_range: tuple[int, int] = (4, 30)
    """Such a stage takes at least the first and at most the second number of iterations."""


ITERATION = PhaseIteration()


@dataclass(frozen=True)
class _PhaseEstimate:
    """Holds an iterate's images on the camera's grid. Each is built only if someone looks."""

    phase: Callable[[], Array]
    transmitted: Callable[[], Array]
    residuals: Callable[[], Array]
    refined: Callable[[], RefinedFit] | None = None
    """This is None if no refinement was tried."""


class PhaseSolver:
    """Minimises ½ φᵀAφ − φᵀb + R(φ), where A is the data term's curvature and b its right-hand side.

    With Tikhonov's R = weight·‖∇φ‖², that is one division in the frequency domain. With total variation, R = Σ
    weights·|∇φ|, it is solved by ADMM. transfer-tv does so twice, with weights from the estimate before, and may go on
    to the nonlinear refinement.
    """

    def __init__(
        self, spectra: StackSpectra, wave_optics: PhaseModel, slope: float, pair_distance: float | None
    ) -> None:
        self._spectra, self._wave_optics, self._slope = spectra, wave_optics, slope
        self._settings, self._basis = spectra.settings, spectra.basis
        self._model = wave_optics if pair_distance is None else wave_optics.by_transport(pair_distance, self._settings)
        self._sign = -1 if self._settings.sign == "flip" else 1
        self._curvature = spectra.lookup(self._model.term.curvature)
        self._rhs, self._hidden = spectra.rhs(self._model)

    def steps(self, start: np.ndarray | None) -> Iterator[Step]:
        """Yield the iterates, from the phase `start` if there is one."""
        settings, weight = self._settings, np.float32(self._settings.effective_weight)
        if settings.method.endswith("tikhonov"):
            regularized = self._curvature + 2 * weight * self._basis.laplacian(like=self._rhs)
            phase = self._basis.inverse(self._rhs / namespace(regularized).where(regularized > 0, regularized, np.inf))
            yield replace(self._step(self._linear(phase), 0.0), final=True)
            return
        pilot = self._basis.inverse(self._model.pilot(self._rhs, self._spectra.lookup))
        phase = pilot if start is None else self._spectra.device.put(self._sign * start)
        yield replace(self._step(self._linear(phase), 0.0), counts=False)
        if settings.method != "transfer-tv":
            yield from self._total_variation(phase, filled(phase.shape, float(weight), phase), last=True)
            return
        weights = weight * local_weights(pilot, self._slope, self._basis.periodic)
        phase = yield from self._total_variation(phase, weights, last=False)
        weights = weight * local_weights(phase, self._slope, self._basis.periodic)
        phase = yield from self._total_variation(phase, weights, last=settings.refine == "never")
        yield from self._refine(phase, weights)

    def _total_variation(self, phase: Array, weights: Array, *, last: bool) -> Generator[Step, None, Array]:
        """Iterate on the linear model: for ever if this is the `last` stage, and otherwise until it roughly settles."""
        penalty = ITERATION.admm_penalty * float(median(weights[::4, ::4])) / self._slope
        iterates = diagonal_tv(self._basis, self._curvature, self._rhs, weights, penalty, phase)
        for iteration in count(1):
            previous, phase = phase, next(iterates)
            change, begun = relative_change(phase, previous), iteration >= ITERATION.stage_iteration_range[0]
            step = self._step(self._linear(phase), change)
            yield replace(step, objective=lambda: self._linear_objective(phase, weights), may_stop=last and begun)
            if (
                not last
                and begun
                and (change < ITERATION.stage_tolerance or iteration == ITERATION.stage_iteration_range[1])
            ):
                break
        return phase

    def _refine(self, start: Array, weights: Array) -> Iterator[Step]:
        """Iterate on the nonlinear model on a reduced grid. Finer detail stays as the linear model has it."""
        reduced, linear, periodic = ReducedStack(self._spectra), self._linear(start), self._basis.periodic
        optics = AngularSpectrumModel(reduced.images, self._model.defocus, self._model.microscope)
        frame, transmitted = (slice(None), *optics.frame), linear.transmitted()
        first = specimen_of(reduced.shrunk(start), (reduced.shrunk(transmitted) - 1) / 2)

        def corrected(fine: Array, coarse: Array) -> Array:
            """Return `fine` with its low frequencies replaced by `coarse`."""
            return fine + resample(coarse - reduced.shrunk(fine), start.shape, periodic=periodic)

        changes: deque[float] = deque(maxlen=3)  # one quasi-Newton step may be short by chance
        phase = first[0]
        weights = nearest_samples(weights, reduced.lookup.basis.shape)
        powers = self._spectra.model(OpticsFit(self._model.microscope, self._model.focus)).powers  # of all planes
        tol, most = self._settings.tol or 0, self._settings.max_iter or 0
        for iteration, (specimen, tilted, value, ends_round, settled) in enumerate(
            refine(optics, powers, weights, first)
        ):
            # The planes cannot tell the light's tilt from the specimen's.
            previous, (phase, logarithm) = phase, copy_of((specimen if self._settings.remove_tilt else tilted)[frame])
            changes.append(relative_change(phase, previous))
            stalled = settled and ends_round
            # A steep cell sags on its way to the minimum, so its height is judged only towards the end.
            may_end = stalled or (settled and (max(changes) <= tol or 2 * iteration > most))
            fit = cache(
                lambda: RefinedFit(height_gain(*map(to_numpy, (phase, first[0]))), optics.residual_share(tilted))
            )
            if tol and may_end and fit().has_slipped:
                step = self._step(replace(linear, refined=fit), 0.0)
                yield replace(step, final=True, notes=("refinement lost height, and was undone",))
                return
            estimate = _PhaseEstimate(
                cache(lambda: start + resample(phase - first[0], start.shape, periodic=periodic)),
                lambda: corrected(transmitted, namespace(start).exp(2 * logarithm)),
                lambda: corrected(linear.residuals(), -optics.residuals(tilted)[frame]),
                fit,
            )
            step = self._step(estimate, max(changes))
            yield replace(step, objective=lambda: value, may_stop=settled, final=stalled and bool(tol))

    def _linear(self, phase: Array) -> _PhaseEstimate:
        """Return the estimate in which absorption and residuals follow from `phase` by the linear model."""
        basis, model, data = self._basis, self._model, (self._spectra.values, self._spectra.lookup)

        def seen() -> Array:
            return basis.forward(phase) - self._hidden

        return _PhaseEstimate(
            lambda: phase,
            lambda: 1 + 2 * basis.inverse(self._wave_optics.absorption(seen(), *data)),
            lambda: basis.inverse(model.residuals(seen(), *data)),
        )

    def _step(self, estimate: _PhaseEstimate, change: float) -> Step:
        def warnings() -> Iterator[Remark]:
            refined = estimate.refined() if estimate.refined else None
            found = list(check_frame(self._spectra, self._wave_optics, to_numpy(estimate.phase()), refined))
            return iter(found) if found else self._check_residual(estimate)

        return Step(change, lambda: self._outputs(estimate), warnings=warnings)

    def _check_residual(self, estimate: _PhaseEstimate) -> Iterator[Remark]:
        """Warn of a part of the stack that the estimate does not explain, where it was fitted to all of it."""
        planes, noise = self._spectra.planes, np.float32(self._wave_optics.powers.white**0.5)
        yield from check_alternation(planes.contrast)
        if self._settings.method == "transfer-tv":
            residuals, used = to_numpy(estimate.residuals()), self._model.is_near | bool(estimate.refined)
            residuals -= np.tensordot(np.float32(used / used.sum()), residuals, 1)  # dust is in all planes
            residuals /= noise
            residuals[~used] = np.nan
            if planes.measured is not None:
                np.copyto(residuals, np.nan, where=~planes.measured)
            residuals, contrast = planes.as_in_input(residuals), planes.as_in_input(planes.contrast / noise)
            yield from check_residual(residuals, contrast, max_share=LIMITS.max_unexplained_share**0.5)

    def _outputs(self, estimate: _PhaseEstimate) -> dict[str, np.ndarray]:
        """Return the images that the settings ask for, with the background at zero."""
        settings, planes = self._settings, self._spectra.planes
        untilt = settings.remove_tilt and not self._basis.periodic
        built = {"data": self._sign * level(to_numpy(estimate.phase()), planes.field, remove_tilt=untilt)}
        if settings.optical_path:
            built["optical_path"] = built["data"] * np.float32(_NM_PER_MICRON * settings.wavelength / (2 * np.pi))
        if settings.absorption:
            built["absorption"] = absorbed_fraction(to_numpy(estimate.transmitted()), planes.field)
        if settings.residual:
            residuals = to_numpy(estimate.residuals()) * (True if planes.measured is None else planes.measured)
            built["residual"] = planes.as_in_input(residuals)
        if planes.used is not None:
            built["data_weights"] = planes.data_weights()
        return built

    def _linear_objective(self, phase: Array, weights: Array) -> float:
        """Return ½ φᵀAφ − φᵀb + Σ weights·|∇φ|, which is the objective up to a constant."""
        factor = self._basis.inverse(0.5 * self._curvature * self._basis.forward(phase) - self._rhs)
        return dot(phase, factor) + dot(weights, steepness(phase, self._basis.periodic))
