"""This module joins repeated B-scans into one on the fine grid.

The eye moves between repeats, so each samples the tissue at other places. With Aₖ the motion and the sampling of frame
k, wₖ how well each of its pixels matches, and x₀ the estimate from the middle frame alone, the fine scan is x₀ + δ:

    δ = argmin Σₖ‖yₖ − Aₖ(x₀ + δ)‖²_wₖ + λ‖∇δ‖²

Where the frames say nothing, it is therefore x₀.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from ...numerics.conjugate_gradients import solve_linear
from ...numerics.parallel import checkpoint
from ...numerics.smoothing import gaussian_taps, smooth
from ..despeckle.filters import match_weights
from ..despeckle.restoration import SpeckledScan
from ..oct.motion import shifts_onto, sideways_shift
from ..oct.speckle import FilteredSpeckle
from .forward import ScanSampling


@dataclass(frozen=True)
class RepeatFusion:
    """These set how repeats are registered and joined. Lengths are in coarse pixels, and all values are empirical."""

    registration_sigma_pixels: float = 0.9
    """Frames are compared after this blur. What is finer is aliased, and differs from frame to frame."""
    registration_steps: int = 4
    """The motion is refined by so many Gauss-Newton steps."""
    stiffness_columns: float = 8.0
    """The shift in depth may bend over this many columns. Shorter follows more motion, and more speckle."""
    min_sideways_gain: float = 0.05
    """A long step sideways must lower the misfit by this share, since level layers fit at any."""
    smoothness: float = 0.1
    """This is λ sideways. Lower resolves more, and leaves more speckle for the later steps."""
    min_depth_smoothness: float = 0.006
    """In depth λ is this where the frames are true repeats. Layers are long, so their speckle averages out sideways."""
    max_repeat_power: float = 1.5
    """True repeats differ by at most this many times the power of their speckle. Beyond, λ in depth rises with the
    fourth power of the excess, up to the sideways one."""
    layer_sigmas_pixels: tuple[float, float] = (1.0, 3.0)
    """That power is taken after a blur with these σ in depth and sideways, which removes aliases."""
    pooling_sigmas_pixels: tuple[float, float] = (3.0, 6.0)
    """It is gathered over these."""
    min_matched_fraction: float = 0.02
    """If a smaller share of the neighbours' pixels match, the B-scan is solved alone."""


FUSION = RepeatFusion()


class MovedSampling:
    """This is the operator Aₖ: what a frame records of a fine scan, once the eye has moved.

    The frame's pixel (i, j) shows the tissue that the middle frame has at (i + down[j], j + across).
    """

    def __init__(self, sampling: ScanSampling, shape: tuple[int, ...], down: np.ndarray, across: float) -> None:
        (height, width), (deep, wide) = shape, sampling.factors
        rows, columns = np.arange(height) + down[:, None], np.arange(width) + across
        self.inside = (np.abs(rows.T - (height - 1) / 2) <= height / 2) & (
            np.abs(columns - (width - 1) / 2) <= width / 2
        )
        """This is where the frame shows the same part of the eye."""
        self._across = _block_means(columns[None], wide, 1 if sampling.skipped else wide)
        self._down = _block_means(rows, deep, deep)

    def __call__(self, fine: np.ndarray) -> np.ndarray:
        checkpoint()
        return (self._down @ (self._across @ fine.T).ravel()).reshape(self.inside.shape[::-1]).T

    def adjoint(self, frame: np.ndarray) -> np.ndarray:
        return (self._across.T @ (self._down.T @ frame.T.ravel()).reshape(frame.shape[1], -1)).T


def _block_means(centres: np.ndarray, factor: int, width: int) -> sparse.csr_array:
    """Return the matrix that takes means of `width` fine pixels around these coarse places, by cubic interpolation.

    Each row of `centres` is a line of its own, whose places all lie the same fraction of a pixel off the grid.
    """
    lines, count = centres.shape
    starts = (centres[:, :1] + 0.5) * factor - width / 2
    t = starts - np.floor(starts)
    s = 1 - t
    cubic = np.hstack([-t * s * s / 2, s * (1 + t - 1.5 * t * t), t * (1 + s - 1.5 * s * s), -s * t * t / 2])
    taps = np.mean([np.pad(cubic, ((0, 0), (step, width - 1 - step))) for step in range(width)], axis=0)
    places = np.floor(starts).astype(int)[..., None] + factor * np.arange(count)[:, None] + np.arange(-1, width + 2)
    places = np.clip(places, 0, factor * count - 1) + factor * count * np.arange(lines)[:, None, None]
    values = np.broadcast_to(taps.astype(np.float32)[:, None], places.shape).ravel()
    pointers = np.arange(0, places.size + 1, width + 3)
    return sparse.csr_array((values, places.ravel(), pointers), shape=(centres.size, centres.size * factor))


def find_motion(frame: np.ndarray, valid: np.ndarray, template: np.ndarray, sampling: ScanSampling) -> MovedSampling:
    """Return how a `frame` has sampled the fine `template`, to a fraction of a pixel."""
    still = sampling(template)
    slopes = [factor * np.gradient(template, axis=axis) for axis, factor in enumerate(sampling.factors)]

    def refined(across: float) -> tuple[MovedSampling, np.ndarray]:
        taken = np.clip(np.arange(frame.shape[1]) + round(across), 0, frame.shape[1] - 1)
        down = shifts_onto(still[:, taken], frame)
        for step in range(FUSION.registration_steps + 1):
            moved = MovedSampling(sampling, frame.shape, down, across)
            counted = moved.inside & valid
            misfit = frame - moved(template)
            misfit = smooth(
                (misfit - misfit[counted].sum() / max(counted.sum(), 1)) * counted, FUSION.registration_sigma_pixels
            )
            if step < FUSION.registration_steps:
                deep, wide = (smooth(moved(slope) * counted, FUSION.registration_sigma_pixels) for slope in slopes)
                down, across = _gauss_newton(misfit, deep, wide, down, across)
        return moved, np.square(misfit)

    near, near_misfit = refined(0.0)
    if abs(across := sideways_shift(still, frame)) <= 1:
        return near
    far, far_misfit = refined(across)
    both = near.inside & far.inside
    return far if far_misfit[both].sum() < (1 - FUSION.min_sideways_gain) * near_misfit[both].sum() else near


def _gauss_newton(
    misfit: np.ndarray, deep: np.ndarray, wide: np.ndarray, down: np.ndarray, across: float
) -> tuple[np.ndarray, float]:
    """Return the motion after one step on ‖misfit − deep·Δdown − wide·Δacross‖² plus the bending of `down`."""
    deeps, mixed, pulls = (np.sum(deep * other, axis=0, dtype=np.float64) for other in (deep, wide, misfit))
    if not deeps.any():
        return down, across
    bending = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(len(down) - 2, len(down)))
    stiffness = deeps.mean() * FUSION.stiffness_columns**4 * (bending.T @ bending)
    system = stiffness + sparse.diags_array(deeps + 1e-3 * deeps.mean())
    diagonals = [np.pad(system.diagonal(offset), (offset, 0)) for offset in (2, 1, 0)]
    alone, coupled = linalg.solveh_banded(diagonals, np.stack([pulls - stiffness @ down, mixed], axis=1)).T
    # On sloping layers a step sideways looks like one in depth, so only what that cannot explain counts for it.
    wides = np.vdot(wide, wide)
    step = (np.vdot(wide, misfit) - mixed @ alone) / (1.001 * wides - mixed @ coupled) if wides else 0.0
    step = float(np.clip(step, -1, 1))
    return down + np.clip(alone - step * coupled, -2, 2), across + step


def fuse_repeats(
    own: SpeckledScan,
    valid: np.ndarray,
    neighbors: Iterable[tuple[np.ndarray, np.ndarray]],
    estimate: np.ndarray,
    sampling: ScanSampling,
) -> tuple[SpeckledScan | None, float]:
    """Return the scan that fits all frames on the grid of the `estimate`, and the share of the neighbours that matched.

    There is no scan if hardly any did. `sampling` takes that grid to the frames', and each neighbour comes with the
    mask of its valid pixels.
    """
    shape = own.values.shape
    if min(shape) < 4:
        return None, 0.0
    still = MovedSampling(sampling, shape, np.zeros(shape[1]), 0.0)
    samplings, weights, misfits = [still], [valid.astype(np.float32)], [own.values - still(estimate)]
    # This has all that the middle frame holds, so a lesion that only it shows is not averaged away.
    as_seen, unlike = estimate + sampling.enlarge(misfits[0] * valid), np.zeros_like(estimate)
    counted = np.zeros_like(estimate)
    for frame, frame_valid in neighbors:
        moved = find_motion(frame, frame_valid, estimate, sampling)
        level, difference = moved(estimate), frame - moved(as_seen)
        weight, offset = match_weights(difference, moved.inside & frame_valid, level, own, sampling.factors)
        samplings.append(moved)
        weights.append(weight)
        misfits.append(frame - offset - level)
        counted += moved.adjoint(weight)
        unlike += moved.adjoint(weight * _power_along_layers((difference - offset) * (weight > 0), level, own))
    share = float(np.mean(weights[1:]))
    if share < FUSION.min_matched_fraction:
        return None, share

    # Frames that are only nearby differ along whole layers, which the fit would magnify into thin false ones.
    deep, wide = np.multiply(FUSION.pooling_sigmas_pixels, sampling.factors)
    excess = smooth(unlike, (deep, wide)) / (smooth(counted, (deep, wide)) + 1e-4) / FUSION.max_repeat_power
    depth_smoothness = np.minimum(FUSION.min_depth_smoothness * np.maximum(excess[1:], 1) ** 4, FUSION.smoothness)
    fit = _LeastSquares(samplings, weights, depth_smoothness)
    fused = estimate + fit(misfits)
    # The fit is linear, so what it makes of simulated speckle tells what it has left of the real one.
    rng = np.random.default_rng(0)
    noise = fit([own.speckle.sample(shape, rng) for _ in samplings])
    speckle = FilteredSpeckle.of(own.speckle, noise)
    # Fewer frames leave more of it. So do frames that share their speckle, which `excess` notices.
    total, squares = (smooth(fit.back_projected(frames), 2.0) for frames in (np.ones(len(weights)), weights))
    left = np.sqrt(np.maximum(squares, 1e-6)) / np.maximum(total, 1e-3)
    return SpeckledScan(fused, np.maximum(left / np.median(left), speckle.excess(fused)), speckle), share


def _power_along_layers(difference: np.ndarray, level: np.ndarray, own: SpeckledScan) -> np.ndarray:
    """Return the power of two frames' difference over that of their speckle, after a blur that removes aliases."""
    passed = own.speckle.response(*(gaussian_taps(sigma)[None] for sigma in FUSION.layer_sigmas_pixels)).ravel()
    return np.square(smooth(difference, FUSION.layer_sigmas_pixels) / own.speckle.lookup(passed, level)) / 2


@dataclass(frozen=True, eq=False)
class _LeastSquares:
    """This gives δ from each frame's misfit yₖ − Aₖx₀."""

    samplings: Sequence[MovedSampling]
    weights: Sequence[np.ndarray]
    depth_smoothness: np.ndarray
    """This is λ in depth, between each row and the next."""

    def __call__(self, misfits: Iterable[np.ndarray]) -> np.ndarray:
        return solve_linear(self._normal, self.back_projected(misfits), tol=0.002, max_iter=30).x

    def back_projected(self, frames: Iterable[np.ndarray]) -> np.ndarray:
        """Return ΣAₖᵀwₖyₖ."""
        parts = zip(self.samplings, self.weights, frames, strict=True)
        return np.ascontiguousarray(sum(each.adjoint(weight * frame) for each, weight, frame in parts), np.float32)

    def _normal(self, x: np.ndarray) -> np.ndarray:
        out = self.back_projected(each(x) for each in self.samplings)
        down, across = self.depth_smoothness * np.diff(x, axis=0), FUSION.smoothness * np.diff(x, axis=1)
        out -= np.diff(down, axis=0, prepend=0, append=0) + np.diff(across, axis=1, prepend=0, append=0)
        return out
