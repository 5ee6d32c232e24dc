"""This module joins repeated B-scans into one that is sampled more finely.

The eye moves between repeats, so each samples the tissue at other places. With Aₖ the motion and the sampling of frame
k, wₖ how well each of its pixels matches, and x₀ the estimate from the middle frame alone, the finer scan is x₀ + δ with

    δ = argmin Σₖ‖yₖ − Aₖ(x₀ + δ)‖²_wₖ + λ‖∇δ‖²

Where the frames say nothing, it is therefore x₀.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from ...numerics.conjugate_gradients import solve_linear
from ...numerics.parallel import checkpoint
from ...numerics.smoothing import smooth
from ..despeckle.filters import match_weights
from ..despeckle.restoration import SpeckledScan
from ..oct.motion import shifts_onto, sideways_shift
from ..oct.speckle import measure_speckle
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
    min_sideways_gain: float = 0.02
    """A long step sideways must lower the misfit by this share, since level layers fit at any."""
    smoothness: float = 0.1
    """This is λ for each frame. Lower resolves more, and leaves more speckle for the later steps."""
    cg_steps: int = 12
    """The fit takes at most this many steps of conjugate gradients."""


FUSION = RepeatFusion()


class MovedSampling:
    """This is the operator Aₖ: what a frame records of a finer scan, once the eye has moved.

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

    def __call__(self, finer: np.ndarray) -> np.ndarray:
        checkpoint()
        return (self._down @ (self._across @ finer.T).ravel()).reshape(self.inside.shape[::-1]).T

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
    taps = sum(np.pad(cubic, ((0, 0), (step, width - 1 - step))) for step in range(width)) / width
    places = np.floor(starts).astype(int)[..., None] + factor * np.arange(count)[:, None] + np.arange(-1, width + 2)
    places = np.clip(places, 0, factor * count - 1) + factor * count * np.arange(lines)[:, None, None]
    values = np.broadcast_to(np.float32(taps)[:, None], places.shape).ravel()
    pointers = np.arange(0, places.size + 1, width + 3)
    return sparse.csr_array((values, places.ravel(), pointers), shape=(centres.size, centres.size * factor))


def find_motion(frame: np.ndarray, valid: np.ndarray, template: np.ndarray, sampling: ScanSampling) -> MovedSampling:
    """Return how a `frame` has sampled the finer `template`, to a fraction of a pixel."""
    still = sampling(template)
    slopes = [factor * np.gradient(template, axis=axis) for axis, factor in enumerate(sampling.factors)]

    def refined(across: float) -> tuple[float, MovedSampling]:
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
        return float(np.square(misfit).sum() / counted.sum()) if counted.any() else np.inf, moved

    near, far = refined(0.0), sideways_shift(still, frame)
    if abs(far) > 1 and (other := refined(far))[0] < (1 - FUSION.min_sideways_gain) * near[0]:
        return other[1]
    return near[1]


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
    pixel_size: tuple[int, int],
) -> tuple[SpeckledScan | None, float]:
    """Return the scan that fits all frames on the grid of the `estimate`, and the share of the neighbours that matched.

    There is no scan if hardly any did. `sampling` takes that grid to the frames', each neighbour comes with the mask of
    its valid pixels, and `pixel_size` is as for `match_weights`.
    """
    shape = own.values.shape
    if min(shape) < 4:
        return None, 0.0
    still = MovedSampling(sampling, shape, np.zeros(shape[1]), 0.0)
    samplings, weights, misfits = [still], [valid.astype(np.float32)], [own.values - still(estimate)]
    # This has all that the middle frame holds, so a lesion that only it shows is not averaged away.
    as_seen = estimate + sampling.enlarge(misfits[0] * valid)
    for frame, frame_valid in neighbors:
        moved = find_motion(frame, frame_valid, estimate, sampling)
        level = moved(estimate)
        weight, offset = match_weights(frame - moved(as_seen), moved.inside & frame_valid, level, own, pixel_size)
        samplings.append(moved), weights.append(weight), misfits.append(frame - offset - level)
    share = float(np.mean(weights[1:]))
    if share < 0.02:
        return None, share
    fused = estimate + _least_squares(samplings, weights, misfits)
    DEBUG.update(locals())
    speckle = measure_speckle(fused, np.ones(fused.shape, bool), 1e-2 * float(own.speckle.deviations.min()))
    return SpeckledScan(fused, speckle.excess(fused), speckle), share


DEBUG = {}


def _least_squares(
    samplings: Sequence[MovedSampling], weights: Sequence[np.ndarray], misfits: Sequence[np.ndarray]
) -> np.ndarray:
    """Return δ."""

    def back_projected(frames: Iterable[np.ndarray]) -> np.ndarray:
        parts = (each.adjoint(weight * frame) for each, weight, frame in zip(samplings, weights, frames, strict=True))
        return np.ascontiguousarray(sum(parts), np.float32)

    smoothness = np.float32(FUSION.smoothness)

    def normal(x: np.ndarray) -> np.ndarray:
        from scipy import ndimage

        return back_projected(each(x) for each in samplings) - smoothness * ndimage.laplace(x)

    return solve_linear(normal, back_projected(misfits), tol=0.01, max_iter=FUSION.cg_steps).x
