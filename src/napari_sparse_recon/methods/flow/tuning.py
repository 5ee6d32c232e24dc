"""This module chooses the weights that minimise Stein's unbiased risk estimate (SURE), ‖u − y‖² + 2·cov(u, y).

The covariance comes from a random probe. Weights are tried cheaply on a mosaic: a small field that stands for a large
one.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from ...numerics.peaks import peak_offset
from ...numerics.reductions import dot
from .fields import NormalisedField
from .incompressible import Curvature, Incompressible, lanczos_spectrum
from .lattice import Lattice
from .noise import FlowNoise
from .total_variation import TotalVariation

_BENDING_WEIGHTS = np.geomspace(1e-3, 2e3, 340)
_TILE_SIDES = {1: 4096, 2: 48, 3: 24}
"""A tile has about this side, by the number of space axes."""


@dataclass(frozen=True)
class RiskSampling:
    """These set on how much of a field the risk is estimated. More is surer, and slower. All values are empirical."""

    few_points: int = 12_000
    """The ratios between weights are tried on this many points, and no weight on fewer."""
    min_curvature_points: int = 50_000
    """The weight of the curvature is tried on a quarter of the field, but on at least this many points."""
    max_curvature_points: int = 400_000
    """It is tried on at most this many."""
    tv_thinning: int = 8
    """The weight of a total variation is tried on one point in so many."""
    max_tv_points: int = 200_000
    """It is tried on at most this many."""
    max_whole_ratio: float = 1.5
    """A field up to this many times the budget is tried whole."""
    tile_frames: int = 8
    """A tile of the mosaic has about this many frames."""
    tiles_per_calm_tile: int = 10
    """One tile in this many is taken to hold only noise."""


_SAMPLING = RiskSampling()


@dataclass(frozen=True)
class RiskSearch:
    """These set how the least risk is sought. All values are empirical."""

    divergence_weights: tuple[float, ...] = (8.0, 0.5, 0.03, 0.0)
    """These penalties on divergence are tried in turn, as multiples of the weight."""
    min_gain_fraction: float = 0.02
    """Incompressibility is given up only for a gain in risk above this share of the noise that is left."""
    max_krylov_steps: int = 400
    """A Lanczos run, or a trial by conjugate gradients, ends after this many steps."""
    steps_per_root_condition: float = 1.8
    """Lanczos takes this many steps for each unit of the root of the condition number. With fewer, the quadrature's
    error decides close choices."""
    max_window_loss: float = 0.2
    """A window's effect is counted up to this share of the flow. Too little of finer flow shows above the noise."""
    perturbation_sigmas: float = 0.2
    """The probe moves the data by this share of the noise."""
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


class _RiskSample:
    """This is the `mosaic` of a field, packed, with a probe that is correlated as its noise is, and as uneven."""

    def __init__(self, flow: NormalisedField, noise: FlowNoise, points: int) -> None:
        local = np.ones(flow.known.shape, np.float32) if noise.local is None else noise.local
        field, shares, local = mosaic(flow.field, flow.known, local, points)
        self.lattice, self.level, self.width = Lattice(shares > 0, flow.spacing), noise.level, len(noise.shares)
        self.data, self.shares, self.local = map(self.lattice.pack, (field, shares, local))
        self.probe = self.lattice.pack(noise.sample(field.shape)) * self.lattice.own * self.local


class _RiskMinimum(NamedTuple):
    """This is the least risk over all weights, with the weight that has it and the noise which that leaves."""

    risk: float
    weight: float
    noise_left: float
    for_window: float
    """The factor on the weight, if the window that correlated the noise has smoothed the flow too."""


def tune_curvature(flow: NormalisedField, noise: FlowNoise, given: FlowWeights) -> FlowWeights:
    """Return the weights of `Incompressible`, with those chosen that are not `given`.

    The two ratios matter little, so a few tiles decide them; the weight gets many more.
    """
    weights = _BENDING_WEIGHTS if given.weight is None else np.array([given.weight])
    trial = _RiskSample(flow, noise, _SAMPLING.few_points)
    best = cache(partial(_best_weight, trial, weights))
    time = 1.0 if given.time is None else given.time
    divergence = _best_divergence(lambda value: best(value, time)) if given.divergence is None else given.divergence
    if given.time is None:
        time = _line_search(
            lambda time: best(divergence, time).risk, time, _SEARCH.time_step_factor, steps=3, refine=False
        )
    if given.weight is None and (total := int(flow.known.sum())) > _SAMPLING.max_whole_ratio * _SAMPLING.few_points:
        trial = _RiskSample(
            flow, noise, min(max(total // 4, _SAMPLING.min_curvature_points), _SAMPLING.max_curvature_points)
        )
        best = cache(partial(_best_weight, trial, weights))
    even = best(divergence, time)
    weight, follows_noise = even.weight, bool(given.follows_noise)
    if noise.local is not None and given.follows_noise is not False:
        risk = cache(lambda weight: _risk_of_following(trial, weight, divergence, time))
        found = given.weight or _line_search(risk, weight, 2, steps=4)
        # Where the noisy parts are also those with the finest flow, as in a jet, smoothing them more does harm.
        if follows_noise or risk(found) < even.risk:
            weight, follows_noise = found, True
    return FlowWeights(weight * even.for_window, divergence, time, follows_noise)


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


def _best_weight(trial: _RiskSample, weights: np.ndarray, divergence: float, time: float) -> _RiskMinimum:
    """Return the best of the `weights`. One Lanczos run on the data and one on the probe give the risk at them all."""
    operator = Curvature(trial.lattice, 1, divergence, time)
    spectra = (lanczos_spectrum(operator, array * np.sqrt(trial.shares)) for array in (trial.data, trial.probe))
    for (values, energies), (probe_values, probe_energies) in zip(*spectra, strict=True):
        lost, probe_lost = (1 - 1 / (1 + np.outer(weights, nodes)) for nodes in (values, probe_values))
        left = trial.level**2 * (1 - probe_lost) @ probe_energies
        risks = lost**2 @ energies + 2 * left
        best = np.argmin(risks)
        if len(values) > min(
            _SEARCH.steps_per_root_condition * math.sqrt(weights[best] * values[-1]), _SEARCH.max_krylov_steps
        ):
            break
    # A mean over w vectors has a variance of (w² − 1)/12, and takes half of that times k² from a wave.
    # So it has already taken (w² − 1)k²/24 from the flow at the wavenumber k, and an eigenvalue is
    # about k⁴. What smoothing takes adds to that, and the error has their product.
    taken, probe_taken = (
        np.minimum((trial.width**2 - 1) * np.sqrt(nodes) / 24, _SEARCH.max_window_loss)
        for nodes in (values, probe_values)
    )
    shared = lost @ (taken * energies) - trial.level**2 * probe_lost @ (probe_taken * probe_energies)
    for_window = weights[np.argmin(risks + 2 * np.maximum.accumulate(np.maximum(shared, 0)))] / weights[best]
    return _RiskMinimum(float(risks[best]), float(weights[best]), float(left[best]), float(for_window))


def _risk_of_following(trial: _RiskSample, weight: float, divergence: float, time: float) -> float:
    """Return the risk of a fit that follows the local noise, which takes a solve of the data and one of the probe."""
    lattice, solved = trial.lattice, []
    data_weights = lattice.view(lattice.own / np.where(trial.local > 0, trial.local, np.float32(1)))
    for array, settled in (
        (trial.data, _SEARCH.tolerance_sigmas * trial.level),
        (trial.probe, _SEARCH.tolerance_sigmas),
    ):
        solver = Incompressible(lattice, array, data_weights)
        for count, change in enumerate(solver.solve(weight, divergence, time)):
            if change < settled or count > _SEARCH.max_krylov_steps:
                break
        solved.append(solver.field)
    residual = solved[0] - trial.data
    return dot(trial.shares * residual, residual) + 2 * trial.level**2 * dot(trial.shares * trial.probe, solved[1])


def tune_total_variation(flow: NormalisedField, noise: FlowNoise, given: FlowWeights, method: str) -> FlowWeights:
    """Return the weights of a `TotalVariation`, with those chosen that are not `given`.

    The risk comes from short solves of the data and of a perturbed copy, each started from the last.
    """
    trial = _RiskSample(
        flow,
        noise,
        min(max(int(flow.known.sum()) // _SAMPLING.tv_thinning, _SAMPLING.few_points), _SAMPLING.max_tv_points),
    )
    lattice, data, probe, epsilon = trial.lattice, trial.data, trial.probe, _SEARCH.perturbation_sigmas * trial.level
    plain, perturbed = TotalVariation(lattice, data, method), TotalVariation(lattice, data + epsilon * probe, method)
    settled = _SEARCH.tolerance_sigmas * trial.level * math.sqrt(dot(probe, probe) / (dot(data, data) or 1))

    @cache
    def risk(weights: FlowWeights) -> float:
        values = (weights.weight, weights.divergence, weights.time)
        solves = plain.solve(*values), perturbed.solve(*values)  # type: ignore[arg-type]
        for count, change, _ in zip(range(_SEARCH.max_tv_steps), *solves, strict=False):
            if count >= _SEARCH.min_tv_steps and change < settled:
                break
        residual, response = plain.field - data, (perturbed.field - plain.field) / epsilon
        return dot(trial.shares * residual, residual) + 2 * trial.level**2 * dot(trial.shares * probe, response)

    divergence, time = (1.0 if ratio is None else ratio for ratio in (given.divergence, given.time))
    now = FlowWeights(given.weight or trial.level, divergence, time)

    def with_value(name: str, value: Any) -> FlowWeights:
        return replace(now, **{name: value})

    others = [name for name in ("divergence", "time") if getattr(given, name) is None]
    for name in ["weight", *others, *(["weight"] if others else [])]:
        if getattr(given, name) is None:
            factor, steps = (_SEARCH.tv_step_factor, _SEARCH.max_tv_trials) if name == "weight" else (2, 2)
            found = _line_search(lambda value: risk(with_value(name, value)), getattr(now, name), factor, steps)
            now = with_value(name, found)
    return now


def _line_search(cost: Callable[[float], float], start: float, factor: float, steps: int, refine: bool = True) -> float:
    """Walk downhill by `factor`, at most `steps` times, and fit a parabola to the bottom."""

    def at(step: int) -> float:
        return cost(start * factor**step)

    step, direction = 0, 1 if at(0) > at(1) else -1
    while abs(step) < steps and at(step + direction) < at(step):
        step += direction
    if refine and abs(step) < steps:
        return start * factor ** (step + float(peak_offset(-at(step - 1), -at(step), -at(step + 1))))
    return start * factor**step


def _spans(length: int, count: int) -> list[slice]:
    return [slice(start, start + length) for start in range(0, count * length, length)]


def mosaic(field: np.ndarray, known: np.ndarray, levels: np.ndarray, budget: int) -> tuple[np.ndarray, ...]:
    """Return tiles of about `budget` points with walls between them: of the field, of how many points of the whole each
    point stands for, and of the noise `levels`.

    A few busy tiles often hold most of what smoothing can spoil, so those are likelier to be taken and count less.
    """
    side = _TILE_SIDES.get(sum(size > 1 for size in known.shape[1:]), 1)
    counts = [
        max(1, round(size / most))
        for size, most in zip(known.shape, (_SAMPLING.tile_frames, side, side, side), strict=True)
    ]
    shape = [size // count for size, count in zip(known.shape, counts, strict=True)]
    spans = map(_spans, shape, counts)
    tiles = [tile for tile in itertools.product(*spans) if known[tile].any()]
    if known.sum() <= _SAMPLING.max_whole_ratio * budget or not tiles:
        return field, known.astype(np.float32), levels
    fluid = np.array([known[tile].sum() for tile in tiles])
    variance = np.array([field[:, *tile][:, known[tile]].var(1).sum() for tile in tiles], float)
    order = np.argsort(variance, kind="stable")
    activity = fluid * np.maximum(variance - variance[order[len(order) // _SAMPLING.tiles_per_calm_tile]], 0)
    chance = fluid / fluid.sum() + activity / (activity.sum() or 1)
    chance /= chance.sum()
    draws = max(3, round(budget / (chance @ fluid)))
    drawn = order[np.searchsorted(np.cumsum(chance[order]), (np.arange(draws) + 0.5) / draws)]
    picks, repeats = np.unique(drawn, return_counts=True)
    axis = next(axis for axis in (-3, -2, -1) if known.shape[axis] > 1 or axis == -1)

    def joined(parts: list[np.ndarray]) -> np.ndarray:
        wall = np.zeros_like(np.take(parts[0], [0], axis))
        return np.concatenate([piece for part in parts for piece in (wall, part)][1:], axis)

    taken = [tiles[pick] for pick in picks]
    stands_for = (repeats / (draws * chance[picks])).astype(np.float32)
    shares = [known[tile] * factor for tile, factor in zip(taken, stands_for, strict=True)]
    return joined([field[:, *tile] for tile in taken]), joined(shares), joined([levels[tile] for tile in taken])
