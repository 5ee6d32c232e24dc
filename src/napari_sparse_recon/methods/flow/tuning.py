"""Weights that minimise Stein's estimate of the error, ‖u − y‖² + 2·cov(u, y), with the covariance from a probe."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ...numerics.reductions import dot
from .curvature import Curvature
from .lattice import Lattice
from .measured import Measured
from .mosaic import mosaic
from .noise import Noise
from .spectrum import spectrum
from .total_variation import TotalVariation

_BENDING_WEIGHTS = np.geomspace(1e-3, 2e3, 85)
_DIVERGENCE_WEIGHTS = (8.0, 0.5, 0.03, 0.0)
_FEW_POINTS, _LANCZOS_STEPS = 12_000, 400
_CLEARLY = 0.05
"""Incompressibility is given up only for a gain in risk above this share of the noise that is left."""
_NUDGE = 0.2


@dataclass(frozen=True)
class Weights:
    """None is still to be chosen. The last two are multiples of the first."""

    weight: float | None
    divergence: float | None
    time: float | None


class _Trial:
    """The `mosaic` of a field, packed, with a probe that is correlated as its noise is."""

    def __init__(self, flow: Measured, noise: Noise, points: int) -> None:
        field, shares = mosaic(flow.field, flow.known, points)
        self.lattice, self.level = Lattice(shares > 0, flow.spacing), noise.level
        self.data, self.shares = self.lattice.pack(field), self.lattice.pack(shares)
        self.probe = self.lattice.pack(noise.sample(field.shape)) * self.lattice.own


class _Optimum(NamedTuple):
    risk: float
    weight: float
    noise_left: float


def tune_curvature(flow: Measured, noise: Noise, given: Weights) -> Weights:
    """The two ratios matter little, so a few tiles decide them; the weight gets many more."""
    weights = _BENDING_WEIGHTS if given.weight is None else np.array([given.weight])
    best = cache(partial(_best_weight, _Trial(flow, noise, _FEW_POINTS), weights))
    divergence, time = given.divergence, 1.0 if given.time is None else given.time
    if divergence is None:
        divergence = _DIVERGENCE_WEIGHTS[0]
        for lower in _DIVERGENCE_WEIGHTS[1:]:
            now = best(divergence, time)
            if best(lower, time).risk >= now.risk - _CLEARLY * now.noise_left:
                break
            divergence = lower
    if given.time is None:
        time = _descend(lambda time: best(divergence, time).risk, time, 8, steps=3, refine=False)
    if given.weight is None and (total := int(flow.known.sum())) > 1.5 * _FEW_POINTS:
        best = cache(partial(_best_weight, _Trial(flow, noise, min(max(total // 4, 50_000), 400_000)), weights))
    return Weights(given.weight or best(divergence, time).weight, divergence, time)


def _best_weight(trial: _Trial, weights: np.ndarray, divergence: float, time: float) -> _Optimum:
    """One Lanczos run on the data and one on the probe give the risk at every weight at once."""
    operator = Curvature(trial.lattice, 1, divergence, time)
    spectra = (spectrum(operator, array * np.sqrt(trial.shares)) for array in (trial.data, trial.probe))
    for (values, energies), (probe_values, probe_energies) in zip(*spectra, strict=True):
        left = trial.level**2 / (1 + np.outer(weights, probe_values)) @ probe_energies
        risks = (1 - 1 / (1 + np.outer(weights, values))) ** 2 @ energies + 2 * left
        best = np.argmin(risks)
        if len(values) > min(1.2 * math.sqrt(weights[best] * values[-1]), _LANCZOS_STEPS):  # it has converged there
            break
    return _Optimum(float(risks[best]), float(weights[best]), float(left[best]))


def tune_total_variation(flow: Measured, noise: Noise, given: Weights, method: str) -> Weights:
    """Short solves of the data and of a nudged copy, each started from the last."""
    trial = _Trial(flow, noise, min(max(int(flow.known.sum()) // 8, _FEW_POINTS), 200_000))
    lattice, data, probe, nudge = trial.lattice, trial.data, trial.probe, _NUDGE * trial.level
    plain, nudged = TotalVariation(lattice, data, method), TotalVariation(lattice, data + nudge * probe, method)
    settled = 2e-3 * trial.level * math.sqrt(dot(probe, probe) / (dot(data, data) or 1))

    @cache
    def risk(weights: Weights) -> float:
        values = (weights.weight, weights.divergence, weights.time)
        for count, change, _ in zip(range(60), plain.solve(*values), nudged.solve(*values), strict=False):  # type: ignore[arg-type]
            if count >= 8 and change < settled:
                break
        residual, response = plain.field - data, (nudged.field - plain.field) / nudge
        return dot(trial.shares * residual, residual) + 2 * trial.level**2 * dot(trial.shares * probe, response)

    now = Weights(given.weight or trial.level, *(1.0 if w is None else w for w in (given.divergence, given.time)))
    others = [name for name in ("divergence", "time") if getattr(given, name) is None]
    for name in ["weight", *others, *(["weight"] if others else [])]:
        if getattr(given, name) is None:
            factor, steps = (1.4, 8) if name == "weight" else (2, 2)
            found = _descend(lambda value: risk(replace(now, **{name: value})), getattr(now, name), factor, steps)
            now = replace(now, **{name: found})
    return now


def _descend(cost: Callable[[float], float], start: float, factor: float, steps: int, refine: bool = True) -> float:
    """Walk downhill by `factor`, at most `steps` times, and fit a parabola to the bottom."""

    def at(step: int) -> float:
        return cost(start * factor**step)

    step, direction = 0, 1 if at(0) > at(1) else -1
    while abs(step) < steps and at(step + direction) < at(step):
        step += direction
    if refine and abs(step) < steps and (curvature := at(step - 1) - 2 * at(step) + at(step + 1)) > 0:
        return start * factor ** (step + (at(step - 1) - at(step + 1)) / (2 * curvature))
    return start * factor**step
