"""Weights that minimise Stein's estimate of the error, ‖u − y‖² + 2·cov(u, y), with the covariance from a probe."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.linalg import eigh_tridiagonal

from ...numerics.reductions import dot
from .curvature import Curvature
from .lattice import Lattice
from .mosaic import mosaic
from .noise import Noise
from .total_variation import TotalVariation

_BENDING_WEIGHTS = np.geomspace(1e-3, 2e3, 85)
_DIVERGENCE_WEIGHTS = (8.0, 0.5, 0.03, 0.0)
_LANCZOS_ROUND, _LANCZOS_ROUNDS = 16, 24
_CLEARLY = 0.05
"""Incompressibility is given up only for a gain in risk above this share of the noise that is left."""
_NUDGE = 0.2


@dataclass(frozen=True)
class Weights:
    """None is still to be chosen. The last two are multiples of the first."""

    weight: float | None
    divergence: float | None
    time: float | None


class Trial:
    """The `mosaic` of a field, packed, with a probe that is correlated as its noise is."""

    def __init__(self, field: np.ndarray, known: np.ndarray, spacing: tuple[float, ...], noise: Noise) -> None:
        field, shares = mosaic(field, known)
        self.lattice, self.level = Lattice(shares > 0, spacing), noise.level
        self.data, self.shares = self.lattice.pack(field), self.lattice.pack(shares)
        self.probe = self.lattice.pack(noise.sample(field.shape)) * self.lattice.own


def tune_curvature(trial: Trial, given: Weights) -> Weights:
    """One Lanczos run on the data and one on the probe give the risk at every weight at once."""
    weights = _BENDING_WEIGHTS if given.weight is None else np.array([given.weight])
    data, probe = (array * np.sqrt(trial.shares) for array in (trial.data, trial.probe))

    @cache
    def best(divergence: float, time: float) -> tuple[float, float, float]:
        """The least risk, its weight, and the part of it that is noise left in the result."""
        operator = Curvature(trial.lattice, 1, divergence, time)
        rounds = zip(range(1, _LANCZOS_ROUNDS + 1), _spectrum(operator, data), _spectrum(operator, probe), strict=False)
        for count, (values, energies), (probe_values, probe_energies) in rounds:
            removed = 1 - 1 / (1 + np.outer(weights, values))
            left = trial.level**2 / (1 + np.outer(weights, probe_values)) @ probe_energies
            risks = removed**2 @ energies + 2 * left
            weight = weights[np.argmin(risks)]
            if count * _LANCZOS_ROUND > 1.5 * math.sqrt(weight * values[-1]):  # the quadrature has converged there
                break
        return float(risks.min()), float(weight), float(left[np.argmin(risks)])

    divergence, time = given.divergence, 1.0 if given.time is None else given.time
    if divergence is None:
        divergence = _DIVERGENCE_WEIGHTS[0]
        for lower in _DIVERGENCE_WEIGHTS[1:]:
            risk, _, left = best(divergence, time)
            if best(lower, time)[0] >= risk - _CLEARLY * left:
                break
            divergence = lower
    if given.time is None:
        time = _descend(lambda time: best(divergence, time)[0], time, 8, steps=3, refine=False)
    return Weights(best(divergence, time)[1], divergence, time)


def tune_total_variation(trial: Trial, given: Weights, method: str) -> Weights:
    """Short solves of the data and of a nudged copy, each started from the last."""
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


def _spectrum(operator: Curvature, start: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Ever finer Gauss quadratures of the energy of `start` over the eigenvalues of `operator`."""
    energy = dot(start, start)
    vector, previous, image = start / np.float32(math.sqrt(energy) or 1), np.zeros_like(start), np.zeros_like(start)
    diagonal: list[float] = []
    beside = [0.0]
    while True:
        for _ in range(_LANCZOS_ROUND):
            diagonal.append(dot(operator.apply(vector, image), vector))
            previous *= -beside[-1]
            previous += image
            previous -= diagonal[-1] * vector
            beside.append(math.sqrt(dot(previous, previous)))
            previous *= 1 / beside[-1] if beside[-1] > 1e-6 else 0
            vector, previous = previous, vector
        values, vectors = eigh_tridiagonal(diagonal, beside[1:-1])
        yield np.maximum(values, 0), energy * vectors[0] ** 2
