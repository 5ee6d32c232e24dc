"""Weights that minimise Stein's estimate of the error, ‖u − y‖² + 2·cov(u, y), with the covariance from a probe."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from ...numerics.peaks import peak_offset
from ...numerics.reductions import dot
from .curvature import Curvature
from .incompressible import Incompressible
from .lattice import Lattice
from .measured import Measured
from .mosaic import WORTH_CUTTING, mosaic
from .noise import Noise
from .spectrum import spectrum
from .total_variation import TotalVariation

_BENDING_WEIGHTS = np.geomspace(1e-3, 2e3, 340)
_DIVERGENCE_WEIGHTS = (8.0, 0.5, 0.03, 0.0)
_FEW_POINTS, _LANCZOS_STEPS = 12_000, 400
_CONVERGED = 1.8
"""Lanczos steps, over the root of the condition number. With fewer, the quadrature's error decides close choices."""
_CLEARLY = 0.02
"""Incompressibility is given up only for a gain in risk above this share of the noise that is left."""
_MOST_TAKEN = 0.2
"""The share of the flow up to which a window's effect is counted. Of finer flow, too little shows above the noise."""
_NUDGE = 0.2
"""Of the noise: how far the probe moves the data."""
_SETTLED = 2e-3
"""Of the noise: a trial solve whose steps are smaller is done."""
_MANY_POINTS, _MOST_POINTS = 50_000, 400_000
"""The weight of the curvature is tried on a quarter of the field, within these bounds. More is surer, and slower."""
_TV_THINNING, _MOST_TV_POINTS = 8, 200_000
"""That of a total variation is tried on one point in so many, up to this number."""
_FEWEST_TV_STEPS, _MOST_TV_STEPS = 8, 60
"""Of each trial solve."""
_TIME_FACTOR, _TV_FACTOR, _TV_TRIALS = 8, 1.4, 8
"""The searches go by these factors, and that for a total variation's weight at most so many times."""
_WINDOW_DIVISOR = 24
"""A mean over w vectors has a variance of (w² − 1)/12, and takes half of that times k² from a wave."""


@dataclass(frozen=True)
class Weights:
    """None is still to be chosen. `divergence` and `time` are multiples of the first."""

    weight: float | None
    divergence: float | None
    time: float | None
    follows_noise: bool | None = False
    """Whether each vector counts by the inverse of its local noise level.

    That of the variance is no better, and does more harm where the level is misjudged.
    """


class _Trial:
    """The `mosaic` of a field, packed, with a probe that is correlated as its noise is, and as uneven."""

    def __init__(self, flow: Measured, noise: Noise, points: int) -> None:
        local = np.ones(flow.known.shape, np.float32) if noise.local is None else noise.local
        field, shares, local = mosaic(flow.field, flow.known, local, points)
        self.lattice, self.level, self.width = Lattice(shares > 0, flow.spacing), noise.level, len(noise.shares)
        self.data, self.shares, self.local = map(self.lattice.pack, (field, shares, local))
        self.probe = self.lattice.pack(noise.sample(field.shape)) * self.lattice.own * self.local


class _Optimum(NamedTuple):
    risk: float
    weight: float
    noise_left: float
    for_window: float
    """The factor on the weight, if the window that correlated the noise has smoothed the flow too."""


def tune_curvature(flow: Measured, noise: Noise, given: Weights) -> Weights:
    """The two ratios matter little, so a few tiles decide them; the weight gets many more."""
    weights = _BENDING_WEIGHTS if given.weight is None else np.array([given.weight])
    trial = _Trial(flow, noise, _FEW_POINTS)
    best = cache(partial(_best_weight, trial, weights))
    time = 1.0 if given.time is None else given.time
    divergence = _best_divergence(lambda value: best(value, time)) if given.divergence is None else given.divergence
    if given.time is None:
        time = _descend(lambda time: best(divergence, time).risk, time, _TIME_FACTOR, steps=3, refine=False)
    if given.weight is None and (total := int(flow.known.sum())) > WORTH_CUTTING * _FEW_POINTS:
        trial = _Trial(flow, noise, min(max(total // 4, _MANY_POINTS), _MOST_POINTS))
        best = cache(partial(_best_weight, trial, weights))
    even = best(divergence, time)
    weight, follows_noise = even.weight, bool(given.follows_noise)
    if noise.local is not None and given.follows_noise is not False:
        risk = cache(lambda weight: _risk_of_following(trial, weight, divergence, time))
        found = given.weight or _descend(risk, weight, 2, steps=4)
        # Where the noisy parts are also those with the finest flow, as in a jet, smoothing them more does harm.
        if follows_noise or risk(found) < even.risk:
            weight, follows_noise = found, True
    return Weights(weight * even.for_window, divergence, time, follows_noise)


def _best_divergence(best: Callable[[float], _Optimum]) -> float:
    """The largest penalty whose risk is not clearly above the least. It is interpolated, so that it cannot jump."""
    optima = [best(divergence) for divergence in _DIVERGENCE_WEIGHTS[:2]]
    for divergence in _DIVERGENCE_WEIGHTS[2:]:
        if optima[-1].risk >= optima[-2].risk:
            break
        optima.append(best(divergence))
    least = min(optima)
    allowed = least.risk + _CLEARLY * least.noise_left
    place = next(place for place, optimum in enumerate(optima) if optimum.risk <= allowed)
    if not place:
        return _DIVERGENCE_WEIGHTS[0]
    higher, lower = _DIVERGENCE_WEIGHTS[place - 1 : place + 1]
    share = (allowed - optima[place].risk) / (optima[place - 1].risk - optima[place].risk)
    return lower * (higher / lower) ** share if lower else higher * share


def _best_weight(trial: _Trial, weights: np.ndarray, divergence: float, time: float) -> _Optimum:
    """One Lanczos run on the data and one on the probe give the risk at every weight at once."""
    operator = Curvature(trial.lattice, 1, divergence, time)
    spectra = (spectrum(operator, array * np.sqrt(trial.shares)) for array in (trial.data, trial.probe))
    for (values, energies), (probe_values, probe_energies) in zip(*spectra, strict=True):
        lost, probe_lost = (1 - 1 / (1 + np.outer(weights, nodes)) for nodes in (values, probe_values))
        left = trial.level**2 * (1 - probe_lost) @ probe_energies
        risks = lost**2 @ energies + 2 * left
        best = np.argmin(risks)
        if len(values) > min(_CONVERGED * math.sqrt(weights[best] * values[-1]), _LANCZOS_STEPS):
            break
    # A mean over w vectors has already taken (w² − 1)k²/24 from the flow at the wavenumber k, and an eigenvalue is
    # about k⁴. What smoothing takes adds to that, and the error has their product.
    taken, probe_taken = (
        np.minimum((trial.width**2 - 1) * np.sqrt(nodes) / _WINDOW_DIVISOR, _MOST_TAKEN)
        for nodes in (values, probe_values)
    )
    shared = lost @ (taken * energies) - trial.level**2 * probe_lost @ (probe_taken * probe_energies)
    for_window = weights[np.argmin(risks + 2 * np.maximum.accumulate(np.maximum(shared, 0)))] / weights[best]
    return _Optimum(float(risks[best]), float(weights[best]), float(left[best]), float(for_window))


def _risk_of_following(trial: _Trial, weight: float, divergence: float, time: float) -> float:
    """That of a fit that follows the noise, which takes a solve of the data and one of the probe."""
    lattice, solved = trial.lattice, []
    trust = lattice.view(lattice.own / np.where(trial.local > 0, trial.local, np.float32(1)))
    for array, settled in ((trial.data, _SETTLED * trial.level), (trial.probe, _SETTLED)):
        solver = Incompressible(lattice, array, trust)
        for count, change in enumerate(solver.solve(weight, divergence, time)):
            if change < settled or count > _LANCZOS_STEPS:
                break
        solved.append(solver.field)
    residual = solved[0] - trial.data
    return dot(trial.shares * residual, residual) + 2 * trial.level**2 * dot(trial.shares * trial.probe, solved[1])


def tune_total_variation(flow: Measured, noise: Noise, given: Weights, method: str) -> Weights:
    """Short solves of the data and of a nudged copy, each started from the last."""
    trial = _Trial(flow, noise, min(max(int(flow.known.sum()) // _TV_THINNING, _FEW_POINTS), _MOST_TV_POINTS))
    lattice, data, probe, nudge = trial.lattice, trial.data, trial.probe, _NUDGE * trial.level
    plain, nudged = TotalVariation(lattice, data, method), TotalVariation(lattice, data + nudge * probe, method)
    settled = _SETTLED * trial.level * math.sqrt(dot(probe, probe) / (dot(data, data) or 1))

    @cache
    def risk(weights: Weights) -> float:
        values = (weights.weight, weights.divergence, weights.time)
        for count, change, _ in zip(range(_MOST_TV_STEPS), plain.solve(*values), nudged.solve(*values), strict=False):  # type: ignore[arg-type]
            if count >= _FEWEST_TV_STEPS and change < settled:
                break
        residual, response = plain.field - data, (nudged.field - plain.field) / nudge
        return dot(trial.shares * residual, residual) + 2 * trial.level**2 * dot(trial.shares * probe, response)

    divergence, time = (1.0 if ratio is None else ratio for ratio in (given.divergence, given.time))
    now = Weights(given.weight or trial.level, divergence, time)

    def with_value(name: str, value: Any) -> Weights:
        return replace(now, **{name: value})

    others = [name for name in ("divergence", "time") if getattr(given, name) is None]
    for name in ["weight", *others, *(["weight"] if others else [])]:
        if getattr(given, name) is None:
            factor, steps = (_TV_FACTOR, _TV_TRIALS) if name == "weight" else (2, 2)
            found = _descend(lambda value: risk(with_value(name, value)), getattr(now, name), factor, steps)
            now = with_value(name, found)
    return now


def _descend(cost: Callable[[float], float], start: float, factor: float, steps: int, refine: bool = True) -> float:
    """Walk downhill by `factor`, at most `steps` times, and fit a parabola to the bottom."""

    def at(step: int) -> float:
        return cost(start * factor**step)

    step, direction = 0, 1 if at(0) > at(1) else -1
    while abs(step) < steps and at(step + direction) < at(step):
        step += direction
    if refine and abs(step) < steps:
        return start * factor ** (step + float(peak_offset(-at(step - 1), -at(step), -at(step + 1))))
    return start * factor**step
