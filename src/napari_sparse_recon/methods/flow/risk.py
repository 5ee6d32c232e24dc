"""This module gives Stein's unbiased risk estimate (SURE) of a fit u to the data y: ‖u − y‖² + 2·cov(u, y).

The covariance comes from a random probe. Fits are tried cheaply on a mosaic: a small field that stands for a large one.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...numerics.reductions import dot
from .fields import NormalisedField
from .lattice import Lattice, fill_gaps
from .noise import FlowNoise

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
    perturbation_sigmas: float = 0.2
    """The probe moves the data by this share of the noise."""


SAMPLING = RiskSampling()


class TrialFit(NamedTuple):
    """This is a method's fit to a `RiskSample`, and how it responds when the probe is added to the data."""

    field: np.ndarray
    response: np.ndarray


class RiskSample:
    """This is part of a field, packed, with a probe that is correlated as its noise is, and as uneven.

    It is a `mosaic` of about so many `points`, in which holes are walls; or without `points`, all of the field.
    """

    def __init__(self, flow: NormalisedField, noise: FlowNoise, points: int | None = None) -> None:
        local = np.ones(flow.known.shape, np.float32) if noise.local is None else noise.local
        arrays = [flow.field, local, *([] if flow.jumps is None else [flow.jumps])]
        shares, field, local, *jumps = mosaic(flow.known, arrays, points) if points else (flow.known, *arrays)
        known = shares > 0
        self.lattice = Lattice(known if points else flow.inside, flow.spacing, jumps=jumps[0] if jumps else None)
        self.level, self.width = noise.level, len(noise.shares)
        self.ndim = sum(size > 1 for size in shares.shape[1:])
        self.shares, self.local = map(self.lattice.pack, (shares, local))
        self.data, self.probe = (
            fill_gaps(values, known, self.lattice) for values in (field, noise.sample(field.shape) * local)
        )
        self._epsilon = SAMPLING.perturbation_sigmas * self.level

    def perturbed(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the data, and the data moved a little along the probe, for a method that is not linear."""
        return self.data, self.data + self._epsilon * self.probe

    def fit_of(self, plain: np.ndarray, perturbed: np.ndarray) -> TrialFit:
        """Return the fit of a method that made these two fields of the `perturbed` data."""
        return TrialFit(plain, (perturbed - plain) / self._epsilon)

    def noise_left(self, fit: TrialFit) -> float:
        """Return cov(u, y). For a well tuned fit, that is about its squared error."""
        return self.level**2 * dot(self.shares * self.probe, fit.response)

    def risk(self, fit: TrialFit) -> float:
        """Return SURE, but for a constant that is the same for every fit."""
        residual = fit.field - self.data
        return dot(self.shares * residual, residual) + 2 * self.noise_left(fit)

    def standard_error(self, first: TrialFit, second: TrialFit) -> float:
        """Return the standard error of the difference between two risks, from both the noise and the probe."""
        fields, responses = (self.shares * self.local * (a - b) for a, b in zip(first, second, strict=True))
        variance = 4 * self.level**2 * dot(fields, fields) + 8 * self.level**4 * dot(responses, responses)
        return math.sqrt(variance * self.width**self.ndim)


def _spans(length: int, count: int) -> list[slice]:
    return [slice(start, start + length) for start in range(0, count * length, length)]


def mosaic(known: np.ndarray, arrays: Sequence[np.ndarray], budget: int) -> list[np.ndarray]:
    """Return tiles of about `budget` points with walls between them: of how many points of the whole each point stands
    for, and of the `arrays`, which are the field and whatever lies over it.

    A few busy tiles often hold most of what smoothing can spoil, so those are likelier to be taken and count less.
    """
    side = _TILE_SIDES.get(sum(size > 1 for size in known.shape[1:]), 1)
    counts = [
        max(1, round(size / most))
        for size, most in zip(known.shape, (SAMPLING.tile_frames, side, side, side), strict=True)
    ]
    shape = [size // count for size, count in zip(known.shape, counts, strict=True)]
    spans = map(_spans, shape, counts)
    tiles = [tile for tile in itertools.product(*spans) if known[tile].any()]
    if known.sum() <= SAMPLING.max_whole_ratio * budget or not tiles:
        return [known.astype(np.float32), *arrays]
    fluid = np.array([known[tile].sum() for tile in tiles])
    variance = np.array([arrays[0][:, *tile][:, known[tile]].var(1).sum() for tile in tiles], float)
    order = np.argsort(variance, kind="stable")
    activity = fluid * np.maximum(variance - variance[order[len(order) // SAMPLING.tiles_per_calm_tile]], 0)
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
    return [joined(shares), *(joined([array[..., *tile] for tile in taken]) for array in arrays)]
