"""This module chooses the weights that have the least estimated risk."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from ...numerics.peaks import line_search
from ...numerics.reductions import dot
from .fields import NormalisedField
from .incompressible import Curvature, Incompressible, lanczos_spectrum
from .noise import FlowNoise
from .risk import SAMPLING, RiskSample, TrialFit
from .total_variation import TotalVariation

_BENDING_WEIGHTS = np.geomspace(1e-3, 2e3, 340)
"""These weights of the curvature are tried. They smooth over a sixth of a vector up to seven, in steps of 4%."""


@dataclass(frozen=True)
class RiskSearch:
    """These set how the least risk is sought. All values are empirical."""

    divergence_weights: tuple[float, ...] = (8.0, 0.5, 0.03, 0.0)
    """These penalties on divergence are tried in turn, as multiples of the weight."""
    min_gain_fraction: float = 0.02
    """Incompressibility, or smoothness across jumps, is given up only for a gain in risk above this share of the
    noise that is left."""
    max_krylov_steps: int = 400
    """A Lanczos run, or a trial by conjugate gradients, ends after this many steps."""
    steps_per_root_condition: float = 1.8
    """Lanczos takes this many steps for each unit of the root of the condition number. With fewer, the quadrature's
    error decides close choices."""
    max_window_loss: float = 0.2
    """A window's effect is counted up to this share of the flow. Too little of finer flow shows above the noise."""
    tolerance_sigmas: float = 2e-3
    """A trial solve is done once its steps are smaller than this share of the noise."""
    min_tv_steps: int = 8
    """A trial solve of a total variation takes at least this many steps."""
    max_tv_steps: int = 60
    """It takes at most this many."""
    time_step_factor: float = 8
    """The search for the weight along time goes by this factor."""
    tv_step_factor: float = 1.4
    """The search for a total variation's weight goes by this factor."""
    max_tv_trials: int = 8
    """It does so at most this many times."""


_SEARCH = RiskSearch()


@dataclass(frozen=True)
class FlowWeights:
    """These are the weights of a solve, with None for one that is still to be chosen.

    `divergence` and `time` are multiples of the first.
    """

    weight: float | None
    divergence: float | None
    time: float | None
    follows_noise: bool | None = False
    """Whether each vector counts by the inverse of its local noise level.

    That of the variance is no better, and does more harm where the level is misjudged.
    """
    for_window: float = 1.0
    """The factor on the weight of least risk, if the window that correlated the noise has smoothed the flow too."""

    @property
    def are_chosen(self) -> bool:
        return None not in (self.weight, self.divergence, self.time)

    @property
    def values(self) -> tuple[float, float, float]:
        """Return the three weights as a solver takes them, once they are chosen."""
        assert self.weight is not None
        return self.weight, self.divergence or 0.0, self.time or 0.0


class _RiskMinimum(NamedTuple):
    """This is the least risk over all weights, with the weight that has it and the noise which that leaves."""

    risk: float
    weight: float
    noise_left: float
    for_window: float


def tune_curvature(flow: NormalisedField, noise: FlowNoise, given: FlowWeights) -> FlowWeights:
    """Return the weights of `Incompressible`, with those chosen that are not `given`.

    The two ratios matter little, so a few tiles decide them; the weight gets many more.
    """
    weights = _BENDING_WEIGHTS if given.weight is None else np.array([given.weight])
    trial = RiskSample(flow, noise, SAMPLING.few_points)
    best = cache(partial(_best_weight, trial, weights))
    time = 1.0 if given.time is None else given.time
    divergence = _best_divergence(lambda value: best(value, time)) if given.divergence is None else given.divergence
    if given.time is None:
        time = line_search(
            lambda time: best(divergence, time).risk, time, _SEARCH.time_step_factor, steps=3, refine=False
        )
    if given.weight is None and (total := int(flow.known.sum())) > SAMPLING.max_whole_ratio * SAMPLING.few_points:
        trial = RiskSample(
            flow, noise, min(max(total // 4, SAMPLING.min_curvature_points), SAMPLING.max_curvature_points)
        )
        best = cache(partial(_best_weight, trial, weights))
    even = best(divergence, time)
    weight, follows_noise = even.weight, bool(given.follows_noise)
    if noise.local is not None and given.follows_noise is not False:
        risk = cache(lambda weight: trial.risk(curvature_fit(trial, FlowWeights(weight, divergence, time, True))))
        found = given.weight or line_search(risk, weight, 2, steps=4)
        # Where the noisy parts are also those with the finest flow, as in a jet, smoothing them more does harm.
        if follows_noise or risk(found) < even.risk:
            weight, follows_noise = found, True
    return FlowWeights(weight, divergence, time, follows_noise, even.for_window)


def gains_by_jumps(flow: NormalisedField, noise: FlowNoise) -> bool:
    """Return whether a smooth fit has less risk if it keeps the `jumps` of the field than if it does not."""
    with_jumps, without = (
        RiskSample(each, noise, SAMPLING.min_curvature_points) for each in (flow, replace(flow, jumps=None))
    )
    usual = _best_weight(without, _BENDING_WEIGHTS, 0.0, 0.0)
    return reaches_risk(with_jumps, usual.risk - _SEARCH.min_gain_fraction * usual.noise_left, 0.0, 0.0)


def reaches_risk(trial: RiskSample, risk: float, divergence: float, time: float) -> bool:
    """Return whether a smooth fit has less than this `risk` at some weight.

    A yes is much quicker than the search for the best weight, since small weights need few Lanczos steps.
    """
    curves = _risk_curves(trial, _BENDING_WEIGHTS, divergence, time)
    return any((curve.risks[curve.has_converged] < risk).any() for curve in curves)


def _best_divergence(best: Callable[[float], _RiskMinimum]) -> float:
    """Return the largest penalty whose risk is not clearly above the least. It is interpolated, so that it cannot
    jump."""
    optima = [best(divergence) for divergence in _SEARCH.divergence_weights[:2]]
    for divergence in _SEARCH.divergence_weights[2:]:
        if optima[-1].risk >= optima[-2].risk:
            break
        optima.append(best(divergence))
    least = min(optima)
    allowed = least.risk + _SEARCH.min_gain_fraction * least.noise_left
    place = next(place for place, optimum in enumerate(optima) if optimum.risk <= allowed)
    if not place:
        return _SEARCH.divergence_weights[0]
    higher, lower = _SEARCH.divergence_weights[place - 1 : place + 1]
    share = (allowed - optima[place].risk) / (optima[place - 1].risk - optima[place].risk)
    return lower * (higher / lower) ** share if lower else higher * share


class _RiskCurve(NamedTuple):
    """This is the risk of a smooth fit at each of some weights, as far as the Lanczos steps so far tell it."""

    risks: np.ndarray
    noise_left: np.ndarray
    window_terms: np.ndarray
    """This adds to the risk if the window that correlated the noise has smoothed the flow too."""
    has_converged: np.ndarray


def _risk_curves(trial: RiskSample, weights: np.ndarray, divergence: float, time: float) -> Iterator[_RiskCurve]:
    """Yield ever surer curves, until the least risk is known. They take a Lanczos run on the data and on the probe."""
    operator = Curvature(trial.lattice, 1, divergence, time)
    spectra = (lanczos_spectrum(operator, array * np.sqrt(trial.shares)) for array in (trial.data, trial.probe))
    for (values, energies), (probe_values, probe_energies) in zip(*spectra, strict=True):
        lost, probe_lost = (1 - 1 / (1 + np.outer(weights, nodes)) for nodes in (values, probe_values))
        left = trial.level**2 * (1 - probe_lost) @ probe_energies
        risks = lost**2 @ energies + 2 * left
        taken, probe_taken = (_taken_by_window(nodes, trial.width) for nodes in (values, probe_values))
        # What smoothing takes from the flow adds to what the window took, and the error has their product.
        shared = lost @ (taken * energies) - trial.level**2 * probe_lost @ (probe_taken * probe_energies)
        needed = np.minimum(_SEARCH.steps_per_root_condition * np.sqrt(weights * values[-1]), _SEARCH.max_krylov_steps)
        has_converged = len(values) > needed
        yield _RiskCurve(risks, left, 2 * np.maximum.accumulate(np.maximum(shared, 0)), has_converged)
        if has_converged[risks.argmin()]:
            return


def _taken_by_window(eigenvalues: np.ndarray, width: int) -> np.ndarray:
    """Return the share of the flow at each eigenvalue of the curvature that a mean over `width` vectors has taken.

    That mean has a variance of (w² − 1)/12, and takes half of that times k² from a wave. An eigenvalue is about k⁴.
    """
    return np.minimum((width**2 - 1) * np.sqrt(eigenvalues) / 24, _SEARCH.max_window_loss)


def _best_weight(trial: RiskSample, weights: np.ndarray, divergence: float, time: float) -> _RiskMinimum:
    """Return the one of the `weights` that has the least risk."""
    *_, curve = _risk_curves(trial, weights, divergence, time)
    best = curve.risks.argmin()
    for_window = weights[np.argmin(curve.risks + curve.window_terms)] / weights[best]
    return _RiskMinimum(*map(float, (curve.risks[best], weights[best], curve.noise_left[best], for_window)))


def curvature_fit(trial: RiskSample, weights: FlowWeights) -> TrialFit:
    """Return the fit of `Incompressible`. It is linear, so that takes a solve of the data and one of the probe."""
    lattice, solved = trial.lattice, []
    levels = np.where(trial.local > 0, trial.local, np.float32(1)) if weights.follows_noise else np.float32(1)
    for array, settled in (
        (trial.data, _SEARCH.tolerance_sigmas * trial.level),
        (trial.probe, _SEARCH.tolerance_sigmas),
    ):
        solver = Incompressible(lattice, array, lattice.view((trial.shares > 0) / levels))
        for count, change in enumerate(solver.solve(*weights.values)):
            if change < settled or count > _SEARCH.max_krylov_steps:
                break
        solved.append(solver.field)
    return TrialFit(*solved)


class TotalVariationTrial:
    """This makes short solves of a sample's data and of a perturbed copy, each started from the last."""

    def __init__(self, trial: RiskSample, method: str) -> None:
        self._trial, self._solvers = trial, [TotalVariation(trial.lattice, data, method) for data in trial.perturbed()]
        noise_share = trial.level * math.sqrt(dot(trial.probe, trial.probe) / (dot(trial.data, trial.data) or 1))
        self._settled = _SEARCH.tolerance_sigmas * noise_share

    def fit(self, weights: FlowWeights) -> TrialFit:
        """Return the fit at these weights, which the next call overwrites."""
        plain, perturbed = (solver.solve(*weights.values) for solver in self._solvers)
        for count, change, _ in zip(range(_SEARCH.max_tv_steps), plain, perturbed, strict=False):
            if count >= _SEARCH.min_tv_steps and change < self._settled:
                break
        return self._trial.fit_of(*(solver.field for solver in self._solvers))


def tune_total_variation(flow: NormalisedField, noise: FlowNoise, given: FlowWeights, method: str) -> FlowWeights:
    """Return the weights of a `TotalVariation`, with those chosen that are not `given`."""
    points = min(max(int(flow.known.sum()) // SAMPLING.tv_thinning, SAMPLING.few_points), SAMPLING.max_tv_points)
    trial = RiskSample(flow, noise, points)
    solves = TotalVariationTrial(trial, method)
    risk = cache(lambda weights: trial.risk(solves.fit(weights)))
    divergence, time = (1.0 if ratio is None else ratio for ratio in (given.divergence, given.time))
    now = FlowWeights(given.weight or trial.level, divergence, time)

    def with_value(name: str, value: Any) -> FlowWeights:
        return replace(now, **{name: value})

    others = [name for name in ("divergence", "time") if getattr(given, name) is None]
    for name in ["weight", *others, *(["weight"] if others else [])]:
        if getattr(given, name) is None:
            factor, steps = (_SEARCH.tv_step_factor, _SEARCH.max_tv_trials) if name == "weight" else (2, 2)
            found = line_search(lambda value: risk(with_value(name, value)), getattr(now, name), factor, steps)
            now = with_value(name, found)
    return now
