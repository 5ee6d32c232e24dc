"""The iterations of each method, from the linear pilot estimate to the refined phase."""

from collections import deque
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import count

import numpy as np

from ...core.messages import Remark
from ...core.method import Step
from ...numerics.arrays import Array, copy_of, filled, namespace, to_numpy
from ...numerics.binning import nearest_samples
from ...numerics.diagonal_tv import diagonal_tv, steepness
from ...numerics.reductions import dot, median, relative_change
from ...numerics.transforms import resample
from .background import absorbed, level
from .checks import check_frame
from .problem import Model, Spectra
from .propagation import Propagation
from .refinement import Reduced, refine, specimen_of
from .tuning import local_weights

_PENALTY = 3
"""ADMM's, in weights per mean slope."""
_STAGE_TOLERANCE, _STAGE_LENGTHS = 2e-3, (4, 30)
"""A stage before the last ends at this change, within these fewest and most iterations."""
_STALL, _STALL_ITERATIONS = 4e-3, 4
"""Refinement ends when this many iterations lower the objective by less than this fraction."""
_NM_PER_MICRON = 1e3


@dataclass(frozen=True)
class _Estimate:
    """On the camera's grid. Each is built only if someone looks."""

    phase: Callable[[], Array]
    transmitted: Callable[[], Array]
    residuals: Callable[[], Array]
    is_refined: bool = False


class Solver:
    def __init__(self, spectra: Spectra, wave_optics: Model, slope: float, pair_distance: float | None) -> None:
        self._spectra, self._wave_optics, self._slope = spectra, wave_optics, slope
        self._settings, self._basis = spectra.settings, spectra.basis
        self._model = wave_optics if pair_distance is None else wave_optics.by_transport(pair_distance, self._settings)
        self._sign = -1 if self._settings.sign == "flip" else 1
        self._curvature = spectra.rings(self._model.term.curvature)
        self._target, self._hidden = spectra.target(self._model)

    def steps(self, start: np.ndarray | None) -> Iterator[Step]:
        settings, weight = self._settings, np.float32(self._settings.effective_weight)
        if settings.method.endswith("tikhonov"):
            restrained = self._curvature + 2 * weight * self._basis.laplacian(like=self._target)
            phase = self._basis.inverse(self._target / namespace(restrained).where(restrained > 0, restrained, np.inf))
            yield replace(self._step(self._linear(phase), 0.0), final=True)
            return
        pilot = self._basis.inverse(self._model.pilot(self._target, self._spectra.rings))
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
        penalty = _PENALTY * float(median(weights[::4, ::4])) / self._slope
        iterates = diagonal_tv(self._basis, self._curvature, self._target, weights, penalty, phase)
        for iteration in count(1):
            previous, phase = phase, next(iterates)
            change, begun = relative_change(phase, previous), iteration >= _STAGE_LENGTHS[0]
            step = self._step(self._linear(phase), change)
            yield replace(step, objective=lambda: self._linear_objective(phase, weights), may_stop=last and begun)
            if not last and begun and (change < _STAGE_TOLERANCE or iteration == _STAGE_LENGTHS[1]):
                break
        return phase

    def _refine(self, start: Array, weights: Array) -> Iterator[Step]:
        """On a reduced grid. What is too fine for that stays as the linear model has it."""
        reduced, linear, periodic = Reduced(self._spectra), self._linear(start), self._basis.periodic
        optics = Propagation(reduced.images, self._model.defocus, self._model.microscope)
        frame, transmitted = (slice(None), *optics.frame), linear.transmitted()
        first = specimen_of(reduced.shrunk(start), (reduced.shrunk(transmitted) - 1) / 2)

        def corrected(fine: Array, coarse: Array) -> Array:
            return fine + resample(coarse - reduced.shrunk(fine), start.shape, periodic=periodic)

        values: deque[float] = deque(maxlen=_STALL_ITERATIONS + 1)
        changes: deque[float] = deque(maxlen=3)  # one quasi-Newton step may be short by chance
        phase = first[0]
        weights = nearest_samples(weights, reduced.rings.basis.shape)
        for specimen, value, last in refine(optics, self._model.powers, weights, first):
            previous, (phase, logarithm) = phase, copy_of(specimen[frame])
            changes.append(relative_change(phase, previous))
            if last:
                values.append(value)
            settled = len(values) == values.maxlen
            stalled = settled and values[0] - value <= _STALL * value
            estimate = _Estimate(
                cache(lambda: start + resample(phase - first[0], start.shape, periodic=periodic)),
                lambda: corrected(transmitted, namespace(start).exp(2 * logarithm)),
                lambda: corrected(linear.residuals(), -optics.residuals(specimen)[frame]),
                is_refined=True,
            )
            step = self._step(estimate, max(changes))
            yield replace(step, objective=lambda: value, may_stop=settled, final=stalled and bool(self._settings.tol))

    def _linear(self, phase: Array) -> _Estimate:
        basis, model, data = self._basis, self._model, (self._spectra.values, self._spectra.rings)

        def seen() -> Array:
            return basis.forward(phase) - self._hidden

        return _Estimate(
            lambda: phase,
            lambda: 1 + 2 * basis.inverse(self._wave_optics.absorption(seen(), *data)),
            lambda: basis.inverse(model.residuals(seen(), *data)),
        )

    def _step(self, estimate: _Estimate, change: float) -> Step:
        def warnings() -> Iterator[Remark]:
            return check_frame(
                self._spectra, self._wave_optics, to_numpy(estimate.phase()), refined=estimate.is_refined
            )

        return Step(change, lambda: self._outputs(estimate), warnings=warnings)

    def _outputs(self, estimate: _Estimate) -> dict[str, np.ndarray]:
        settings, planes = self._settings, self._spectra.planes
        untilt = settings.remove_tilt and not self._basis.periodic
        built = {"data": self._sign * level(to_numpy(estimate.phase()), planes.field, remove_tilt=untilt)}
        if settings.optical_path:
            built["optical_path"] = built["data"] * np.float32(_NM_PER_MICRON * settings.wavelength / (2 * np.pi))
        if settings.absorption:
            built["absorption"] = absorbed(to_numpy(estimate.transmitted()), planes.field)
        if settings.residual:
            residuals = to_numpy(estimate.residuals()) * (True if planes.measured is None else planes.measured)
            places = np.array(planes.left_out, int) - np.arange(len(planes.left_out))
            built["residual"] = np.insert(residuals, places, 0, axis=0)
        return built

    def _linear_objective(self, phase: Array, weights: Array) -> float:
        """Up to a constant."""
        pull = self._basis.inverse(0.5 * self._curvature * self._basis.forward(phase) - self._target)
        return dot(phase, pull) + dot(weights, steepness(phase, self._basis.periodic))
