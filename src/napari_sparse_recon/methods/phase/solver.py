"""The iterations of each method, from the linear pilot estimate to the refined phase."""

from collections import deque
from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from itertools import count

import numpy as np

from ...core.method import Step
from ...numerics.diagonal_tv import diagonal_tv, steepness
from ...numerics.reductions import dot, relative_change
from .background import level
from .problem import Model, Spectra
from .propagation import Propagation
from .refinement import refine
from .tuning import local_weights

_PENALTY = 3
"""ADMM's, in weights per mean slope."""
_STAGE_TOLERANCE, _STAGE_LENGTHS = 2e-3, (4, 30)
_STALL, _STALL_ITERATIONS = 3e-3, 6
"""Refinement ends when this many iterations lower the objective by less than this fraction."""


class Solver:
    def __init__(self, spectra: Spectra, model: Model, slope: float) -> None:
        self._spectra, self._model, self._slope = spectra, model, slope
        self._settings, self._basis = spectra.settings, spectra.basis
        self._sign = -1 if self._settings.sign == "flip" else 1
        self._curvature, self._target = spectra.rings(model.term.curvature), spectra.target(model)

    def steps(self, start: np.ndarray | None) -> Iterator[Step]:
        settings, weight = self._settings, np.float32(self._settings.effective_weight)
        if settings.method.endswith("tikhonov"):
            restrained = self._curvature + 2 * weight * self._basis.laplacian()
            phase = self._basis.inverse(self._target / np.where(restrained > 0, restrained, np.inf))
            yield replace(self._step(phase, 0.0), final=True)
            return
        pilot = self._spectra.pilot(self._target, self._model)
        phase = pilot if start is None else self._sign * start
        yield replace(self._step(phase, 0.0), counts=False)
        if settings.method != "transfer-tv":
            yield from self._total_variation(phase, np.full(phase.shape, weight), last=True)
            return
        weights = weight * local_weights(pilot, self._slope, self._basis.periodic)
        phase = yield from self._total_variation(phase, weights, last=False)
        weights = weight * local_weights(phase, self._slope, self._basis.periodic)
        phase = yield from self._total_variation(phase, weights, last=settings.refine == "never")
        yield from self._refine(phase, weights)

    def _total_variation(
        self, phase: np.ndarray, weights: np.ndarray, *, last: bool
    ) -> Generator[Step, None, np.ndarray]:
        """Iterate on the linear model: for ever if this is the `last` stage, and otherwise until it roughly settles."""
        penalty = _PENALTY * float(np.median(weights[::4, ::4])) / self._slope
        iterates = diagonal_tv(self._basis, self._curvature, self._target, weights, penalty, phase)
        for iteration in count(1):
            previous, phase = phase, next(iterates)
            change, begun = relative_change(phase, previous), iteration >= _STAGE_LENGTHS[0]
            step = self._step(phase, change)
            yield replace(step, objective=lambda: self._linear_objective(phase, weights), may_stop=last and begun)
            if not last and begun and (change < _STAGE_TOLERANCE or iteration == _STAGE_LENGTHS[1]):
                break
        return phase

    def _refine(self, phase: np.ndarray, weights: np.ndarray) -> Iterator[Step]:
        spectra, model, (height, width) = self._spectra, self._model, phase.shape
        optics = Propagation(spectra.planes, model.defocus, self._settings)
        contrast = 2 * self._basis.inverse(spectra.absorption(self._basis.forward(phase), model))
        start = np.stack([phase, 0.5 * np.log(np.maximum(1 + contrast, 0.2))])
        values: deque[float] = deque(maxlen=_STALL_ITERATIONS + 1)
        changes: deque[float] = deque(maxlen=3)  # one quasi-Newton step may be short by chance
        for specimen, value, last in refine(optics, spectra.rings, model.transfer, model.powers, weights, start):
            changes.append(relative_change(specimen[0], phase))
            phase = specimen[0]
            values.extend([value] * last)
            settled = len(values) == values.maxlen
            stalled = settled and values[0] - value <= _STALL * value
            step = self._step(phase, max(changes), lambda: -optics.residuals(specimen)[:, :height, :width])
            yield replace(step, objective=lambda: value, may_stop=settled, final=stalled and bool(self._settings.tol))

    def _step(self, phase: np.ndarray, change: float, residuals: Callable[[], np.ndarray] | None = None) -> Step:
        def outputs() -> dict[str, np.ndarray]:
            untilt = self._settings.remove_tilt and not self._basis.periodic
            built = {"data": self._sign * level(phase, self._spectra.planes.field, remove_tilt=untilt)}
            if self._settings.residual:
                built["residual"] = residuals() if residuals else self._spectra.residuals(phase, self._model)
            return built

        return Step(change, outputs)

    def _linear_objective(self, phase: np.ndarray, weights: np.ndarray) -> float:
        """Up to a constant."""
        pull = self._basis.inverse(0.5 * self._curvature * self._basis.forward(phase) - self._target)
        return dot(phase, pull) + dot(weights, steepness(phase, self._basis.periodic))
