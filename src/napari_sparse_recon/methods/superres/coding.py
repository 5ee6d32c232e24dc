"""The sparse coding problem of one scan: its patches, their coefficients so far, and the fine scan that they make."""

from itertools import compress

import numpy as np

from ...numerics.parallel import map_parallel
from ...numerics.smoothing import smooth
from ..oct.speckle import Speckle
from .batched import Reweighting
from .bfgs import NONCONVEX_GAMMA, solve_by_bfgs
from .forward import PatchModel, interpolate
from .patches import PatchGrid
from .priors import Prior

TREND = 16.0
"""The σ, in pixels of the result, of the smooth part that is taken out before patches are cut."""
BATCH = 256
"""Patches that are solved together. Their coefficients fit a core's cache."""
# Beyond this ratio of signal to noise, the systems could not be solved in float32.
_HIGHEST_SNR = 100
# As a share of the speckle's deviation: far below anything that the scan could show.
_SEAM_HEIGHT = 0.07


def patch_noise(scan: np.ndarray, grid: PatchGrid, speckle: Speckle) -> np.ndarray:
    """The speckle's deviation in each patch."""
    return grid.cut(speckle.deviation(smooth(scan, 2.0)) * speckle.excess(scan)).mean(axis=0)


def _telling(means: np.ndarray, variances: np.ndarray, counts: tuple[int, ...]) -> np.ndarray:
    """How much of each patch's departure from the trend to keep: none where those around it are only speckle."""
    power = smooth((means**2 / variances).reshape(counts), 3.0).ravel()
    return np.clip(power - 1, 0, 1)


def _without_seams(image: np.ndarray, height: float) -> np.ndarray:
    """The median steps wherever a patch begins. Fine detail goes if it is no higher than those steps."""
    soft = smooth(image, 1.4)
    detail = image - soft
    power, faint = smooth(detail * detail, 2.0), np.float32(height**2)
    return soft + detail * (1 - faint / np.maximum(power, faint))


class Coding:
    """For each patch y, minimise ½‖y − Aa‖²/σ² + weight·Σφ(aᵢ/(scale·γ)), with γ the patch's mean of the γ-map."""

    def __init__(
        self,
        scan: np.ndarray,
        gamma: np.ndarray,
        model: PatchModel,
        speckle: Speckle,
        scale: float,
        prior: Prior,
        weight: float,
    ) -> None:
        self._shape, self._model, self._prior, self._weight = scan.shape, model, prior, weight
        # Patches only add to a smooth trend. Otherwise a gentle slope would come out as a staircase of their means.
        trend = smooth(scan, (TREND / model.grid.factors[0], TREND / model.grid.factors[1]))
        self._trend = interpolate(trend, model.grid.factors, 1)
        patches = model.grid.cut(scan - trend)
        self._means, measured = patches.mean(axis=0), model.measure @ patches
        self._gammas = model.grid.cut(gamma).mean(axis=0)
        self._units = np.float32(scale) * self._gammas
        strongest = np.maximum(np.abs(measured).max(axis=0), self._units * np.linalg.norm(model.operator[0]))
        noise = self._noise = np.maximum(patch_noise(scan, model.grid, speckle), strongest / _HIGHEST_SNR)
        self._targets, self._gains = measured / noise, self._units / noise
        self._means *= _telling(self._means, model.mean_noise * noise**2, model.grid.counts(scan.shape))
        self._seam_height = _SEAM_HEIGHT * float(speckle.deviations[speckle.tissue])
        self._reweighting = Reweighting(model.operator, prior, weight)
        self.batches = range(0, len(noise), BATCH)
        self._unsettled = list(self.batches)
        self._coefficients: dict[int, np.ndarray] = {}
        self.fit = np.zeros_like(measured)
        """The measurements as the coefficients explain them."""

    def reweight(self, tolerance: float) -> None:
        """One round of majorisation.

        A batch rests for good once no measurement moves by `tolerance` times its noise. Empty background soon does.
        """

        def improve(start: int) -> bool:
            batch, known = np.s_[start : start + BATCH], self._coefficients.get(start)
            before = self.fit[:, batch].copy()
            self._keep(start, self._reweighting.improve(self._targets[:, batch], self._gains[batch], known))
            return known is None or np.max(np.abs(self.fit[:, batch] - before) / self._noise[batch]) >= tolerance

        self._unsettled = list(compress(self._unsettled, map_parallel(improve, self._unsettled)))

    def minimise(self, batches: range, *, cautious: bool) -> None:
        """BFGS on some batches, from where `reweight` left them."""

        def solve(start: int) -> None:
            batch = np.s_[start : start + BATCH]
            normalised = (self._gammas[batch] <= NONCONVEX_GAMMA) & (not cautious)
            problem = (self._model.operator, self._targets[:, batch], self._gains[batch], self._weight)
            self._keep(start, solve_by_bfgs(*problem, self._coefficients[start], normalised, cautious))

        map_parallel(solve, batches)

    def objective(self) -> float:
        misfit = np.square(self._targets - self.fit / self._noise).sum(dtype=np.float64)
        penalty = sum(self._prior.penalty(b).sum(dtype=np.float64) for b in self._coefficients.values())
        return float(misfit / 2 + self._weight * penalty)

    def image(self) -> np.ndarray:
        fine = np.empty((len(self._model.atoms), len(self._means)), np.float32)

        def draw(start: int) -> None:
            batch = np.s_[start : start + BATCH]
            fine[:, batch] = self._model.atoms @ self._coefficients[start] * self._units[batch] + self._means[batch]

        map_parallel(draw, self.batches)
        return self._trend + _without_seams(self._model.grid.join(fine, self._shape), self._seam_height)

    def _keep(self, start: int, coefficients: np.ndarray) -> None:
        batch = np.s_[start : start + BATCH]
        self._coefficients[start] = coefficients
        self.fit[:, batch] = self._model.operator @ coefficients * self._units[batch]
